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

_GATEWAY_SETTING = re.compile(r"""(?P<key>\bgateway["']?\s*=\s*["'])(?P<address>0x\w{40})""")


def vacancy(home: int) -> str:
    """Returns the address that stands in for the gateway of a home that has none. Nobody has the key to it."""
    return f"0x{home:040x}"


class CommunityFolder:
    """A community's settings and its certificate authority, as its operator keeps them."""

    def __init__(self, path: Path) -> None:
        self.path, self.settings = path, path / "community.toml"
        self.community = settings.load(self.settings, CommunitySettings)
        self.authority = Authority(path / "authority", datetime.now(UTC))

    def gateway(self, home: int) -> str | None:
        """Returns the address of a home's gateway, or None. Raises if there is no such home."""
        if not 1 <= home <= len(self.community.homes):
            raise PeerwattError(f"there is no home {home}; {self.settings} has {len(self.community.homes)}")
        address = self.community.homes[home - 1].gateway.lower()
        return None if address == vacancy(home) else address

    def set_gateways(self, addresses: Mapping[int, str | None]) -> None:
        """Writes these homes' gateways into the settings; None leaves a home without one.

        Nothing else in the file changes, so the operator's comments stay.
        """
        new_by_old = {}
        for home, address in addresses.items():
            new_by_old[self.gateway(home) or vacancy(home)] = address or vacancy(home)
        if all(old == new for old, new in new_by_old.items()):
            return

        def replace(setting: re.Match[str]) -> str:
            return setting["key"] + new_by_old.get(setting["address"].lower(), setting["address"])

        self.rewrite(_GATEWAY_SETTING.sub(replace, files.read_text(self.settings)))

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
    """Opens a community's folder for one command at a time, as Ansible starts one for each of many hosts."""
    try:
        lock = (path / "authority" / ".lock").open("w")
    except FileNotFoundError:
        raise PeerwattError(f"{path} is not a community's folder; `peerwatt community create` makes one") from None
    except OSError as error:
        raise PeerwattError(f"cannot write in {path}: {error.strerror}") from None
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield CommunityFolder(path)
