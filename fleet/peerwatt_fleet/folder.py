"""A community's folder. Its community.toml says which key each home should have."""

import fcntl
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_fleet.authority import Authority
from peerwatt_runtime import files, settings
from peerwatt_runtime.errors import PeerwattError


def vacancy(home: int) -> str:
    """Stands in for the gateway of a home that has none. Nobody has the key to it."""
    return f"0x{home:040x}"


class CommunityFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.settings = path, path / "community.toml"
        self.community = settings.load(self.settings, CommunitySettings)
        self.authority = Authority(path / "authority", datetime.now(UTC))

    def gateway(self, home: int) -> str | None:
        if not 1 <= home <= len(self.community.homes):
            raise PeerwattError(f"there is no home {home}; {self.settings} has {len(self.community.homes)}")
        address = self.community.homes[home - 1].gateway.lower()
        return None if address == vacancy(home) else address

    def set_gateways(self, addresses: Mapping[int, str | None]) -> None:
        """Changes nothing else in the file, so that the operator's comments stay."""
        new = {self.gateway(home) or vacancy(home): address or vacancy(home) for home, address in addresses.items()}
        if any(old != address for old, address in new.items()):
            pattern, text = r"""(\bgateway["']?\s*=\s*["'])(0x\w{40})""", files.read_text(self.settings)
            self.rewrite(re.sub(pattern, lambda found: found[1] + new.get(found[2].lower(), found[2]), text))

    def rewrite(self, text: str) -> None:
        """Replaces the settings, if the new ones are valid."""
        draft = self.settings.with_suffix(".new")
        draft.unlink(missing_ok=True)
        try:
            tomllib.loads(text)
            files.create(draft, text, private=True)
            self.community = settings.load(draft, CommunitySettings)
            draft.replace(self.settings)
        except tomllib.TOMLDecodeError:
            raise PeerwattError(f"{self.settings} must list its homes as [[homes]] tables") from None
        except PeerwattError as error:
            raise PeerwattError(str(error).replace(str(draft), str(self.settings))) from None
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def opened(path: Path) -> Iterator[CommunityFolder]:
    """One command at a time, as Ansible starts one for each of many hosts."""
    try:
        lock = (path / "authority" / ".lock").open("w")
    except FileNotFoundError:
        raise PeerwattError(f"{path} is not a community's folder; `peerwatt community create` makes one") from None
    except OSError as error:
        raise PeerwattError(f"cannot write in {path}: {error.strerror}") from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield CommunityFolder(path)
