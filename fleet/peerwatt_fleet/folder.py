"""A community's folder. Its community.toml says which key each home should have."""

import fcntl
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import tomli_w

from peerwatt_chain.deploying.settings import CommunitySettings, vacancy
from peerwatt_chain.moving.successor import in_force
from peerwatt_fleet.authority import Authority
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import files, keyfile, settings
from peerwatt_runtime.errors import PeerwattError

ARBITER_KEY = "keys/arbiter.key"

_GATEWAY_SETTING = re.compile(r"""(?P<key>\bgateway["']?\s*=\s*["'])(?P<address>0x\w{40})""")
_HOME_HEADER = re.compile(r"^([ \t]*\[\[ *homes *\]\].*\n)", re.MULTILINE)


class CommunityFolder:
    """A community's settings and its certificate authority, as its operator keeps them."""

    def __init__(self, path: Path) -> None:
        self.path, self.settings = path, in_force(path / "community.toml")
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

    def with_home_setting(self, home: int, name: str, value: object) -> str:
        """Returns the text of the settings with one setting of a home changed or added, for `rewrite`."""
        self.gateway(home)  # Raises if there is no such home.
        parts = _HOME_HEADER.split(files.read_text(self.settings))  # What comes first, then each header and its table.
        if len(parts) != 2 * len(self.community.homes) + 1:
            raise PeerwattError(f"{self.settings} must list its homes as [[homes]] tables")
        line = tomli_w.dumps({name: value}).strip()
        table, found = re.subn(
            rf"^[ \t]*{name}[ \t]*=[ \t]*[^\s#]+", line, parts[2 * home], count=1, flags=re.MULTILINE
        )
        parts[2 * home] = table if found else f"{line}\n{table}"
        return "".join(parts)

    def arbiter_key(self) -> Key | None:
        """Returns the arbiter's key, if it has not been handed over and is still in the folder."""
        path = self.path / ARBITER_KEY
        return keyfile.read(path) if path.exists() else None

    def rewrite(self, text: str) -> None:
        """Replaces the settings, if the new ones are valid."""
        draft = self.settings.with_suffix(".new")
        draft.unlink(missing_ok=True)
        try:
            settings.parse(text)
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
