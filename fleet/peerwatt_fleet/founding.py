"""Turns a list of members into a community's keys, settings, authority and inventory."""

import hashlib
import logging
import secrets
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
import tomli_w

from peerwatt_chain.deploying.settings import NEW_SHARED_TERMS, NEW_TERMS, vacancy
from peerwatt_files.members import ListedMember, Note
from peerwatt_fleet import authority, inventory
from peerwatt_fleet.folder import ARBITER_KEY, CommunityFolder
from peerwatt_fleet.matching import match_members
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.terms import Scope
from peerwatt_runtime import files, keyfile, settings
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger(__name__)

_NOTICE = """\
# The terms under [market] are fixed once the contracts are deployed. Without a `token`, the money is play money.
# `peerwatt community` keeps each home's `gateway`. While a home has none, that is the home's own number.
"""
_RETAILER_FLOAT_A_HOME = 100
_RPC_PORT = 8546


@dataclass(frozen=True)
class ServerPlan:
    """Where and how a new community runs. Without `validators`, the chain is the embedded node on the server.

    Without the address of an `arbiter`, a key is made for one.
    """

    server: str
    timezone: str
    currency: str = "EUR"
    validators: Sequence[str] = ()
    scope: Scope = Scope.SUPPLY
    arbiter: str | None = None


def create(path: Path, members: Sequence[ListedMember], plan: ServerPlan) -> list[int]:
    """Makes a community's folder, whole or not at all. Returns the homes' numbers."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise PeerwattError(f"{path} is not an empty folder; `peerwatt community add` adds members to a community")
    authority.alternative_name(plan.server)  # Refuses a name that no certificate could hold.
    path = path.resolve()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=f".{path.name}-", dir=path.parent))
        try:
            homes = _write_community(draft, members, plan)
            draft.replace(path)
        except PeerwattError as error:
            raise PeerwattError(str(error).replace(f"{draft}/community.toml: ", "")) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise PeerwattError(f"cannot create {path}: {error.strerror}") from None
    return homes


def add(folder: CommunityFolder, members: Sequence[ListedMember], note: Note = log.warning) -> list[int]:
    """Adds those of `members` who are new, and brings the others' names up to date. Returns the new homes' numbers."""
    accounts = {home: each.member for home, each in enumerate(folder.community.homes, 1)}
    known = [
        replace(each, keys={**each.keys, "address": accounts.get(each.home, "")})
        for each in inventory.known_members(folder.path)
    ]
    matches = list(zip(members, match_members(members, known, note), strict=True))
    homes = dict(enumerate((member for member, match in matches if not match), len(accounts) + 1))
    updates = inventory.updates(folder.path, {match.home: member for member, match in matches if match})
    entries, keys = inventory.entries(folder.path, homes), _member_keys(homes)
    if homes:
        folder.rewrite(files.read_text(folder.settings) + _homes_as_toml(homes, keys))
        _write_home_files(folder.path, entries, keys)
    for file, text in updates.items():
        files.overwrite(file, text.encode())
    return list(homes)


def pass_on(folder: CommunityFolder, home: int, member: ListedMember) -> int:
    """Adds a membership for whoever follows that of `home`, from the day after its last. Returns the new number.

    It has the same zone, static key, generator, host and meter. Called again, it changes nothing.
    """
    leaving = folder.community.homes[home - 1]
    if leaving.last_day is None:
        raise PeerwattError(f"the membership of home {home} has no last day")
    if (number := successor_of(folder, home, member)) is not None:
        return number
    number = len(folder.community.homes) + 1
    homes = {number: replace(member, zone=leaving.zone)}
    entry, keys = inventory.successor_entry(folder.path, home, number, member), _member_keys(homes)
    more = {"first_day": leaving.last_day + timedelta(1), "share": leaving.share}
    text = _homes_as_toml(homes, keys) + tomli_w.dumps(more)
    if leaving.generator:
        text += "[homes.generator]\n" + tomli_w.dumps(msgspec.to_builtins(leaving.generator))
    folder.rewrite(files.read_text(folder.settings) + text)
    _write_home_files(folder.path, entry, keys)
    return number


def successor_of(folder: CommunityFolder, home: int, member: ListedMember) -> int | None:
    """Returns the number under which `member` already follows `home`, if so. Raises if it cannot follow it."""
    folder.gateway(home)  # Raises if there is no such home.
    if found := inventory.successor(folder.path, home):
        number, name = found
        if name.casefold() != member.name.casefold():
            raise PeerwattError(f"home {home} already passes to {name}, as home {number}")
        return number
    inventory.successor_entry(folder.path, home, 0, member)
    return None


def _write_community(path: Path, members: Sequence[ListedMember], plan: ServerPlan) -> list[int]:
    def new_key(name: str) -> str:
        return keyfile.create(path / "keys" / f"{name}.key").address

    homes = dict(enumerate(members, 1))
    entries, keys = inventory.entries(path, homes), _member_keys(homes)
    rpc_secret = secrets.token_hex(32)
    password = hashlib.sha256(f"{rpc_secret}:operator".encode()).hexdigest()  # As the proxy role derives it.
    server = f"[{plan.server}]" if ":" in plan.server else plan.server
    for name in ("operator", "aggregator"):
        new_key(name)
    table: dict[str, object] = {
        "version": settings.VERSION,
        "rpc_url": f"https://operator:{password}@{server}:{_RPC_PORT}",
        "operator_key": "keys/operator.key",
        "deployment": "deployment.toml",
        "validators": list(plan.validators) or [new_key(f"validator-{number}") for number in range(1, 5)],
        "arbiter": plan.arbiter or keyfile.create(path / ARBITER_KEY).address,
    }
    market = {"timezone": plan.timezone, "slot_minutes": 30, "mechanism": "uniform", "scope": plan.scope, **NEW_TERMS}
    publisher = {"tariff_publisher": new_key("tariff")}
    if plan.scope is Scope.SHARED:
        table |= publisher | {"market": market | NEW_SHARED_TERMS}
    else:
        retailer = {"account": new_key("retailer"), **publisher, "deposit": _RETAILER_FLOAT_A_HOME * len(homes)}
        table |= {"market": market, "retailer": retailer}
    files.create(path / "community.toml", _NOTICE + tomli_w.dumps(table) + _homes_as_toml(homes, keys), private=True)
    authority.create(path / "authority", datetime.now(UTC))
    inventory.create(path, plan.server, plan.currency, rpc_secret, besu=bool(plan.validators))
    _write_home_files(path, entries, keys)
    CommunityFolder(path)  # Refuses what `peerwatt chain deploy` would.
    return list(homes)


def _member_keys(homes: dict[int, ListedMember]) -> dict[int, Key]:
    return {home: Key() for home, member in homes.items() if member.address is None}


def _homes_as_toml(homes: dict[int, ListedMember], keys: dict[int, Key]) -> str:
    text = ""
    for home, member in homes.items():
        table = {
            "member": member.address or keys[home].address,
            "gateway": vacancy(home),
            "zone": 1 if member.zone is None else member.zone,
            "deposit": str(member.deposit or 0),
        }
        text += f"\n[[homes]]  # {home}\n{tomli_w.dumps(table)}"
    return text


def _write_home_files(path: Path, entries: dict[Path, str], keys: dict[int, Key]) -> None:
    for home, key in keys.items():
        files.create(path / "keys" / f"member-{home}.key", key.secret.hex() + "\n", private=True)
    for file, text in entries.items():
        files.create(file, text)
