"""`peerwatt operator`."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_broker.records.connection import Database
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_market.protocol.crypto import Key


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt operator`, with the commands that use the operator's key."""
    usage = "peerwatt operator held community.toml --records aggregator.db"
    group = arguments.group(commands, "operator", "look after keys, held readings and emergencies", usage)

    def add(name: str, summary: str, rest: str, run: arguments.Run, *, home: bool = False) -> arguments.Parser:
        parser = arguments.command(group, name, summary, f"peerwatt operator {name} community.toml {rest}".strip(), run)
        parser.add_argument("settings", type=Path, metavar="COMMUNITY.toml", help="it names the operator's key")
        if home:
            parser.add_argument("home", type=arguments.whole_number(1, 2**32 - 1), metavar="HOME")
        # A command takes the options that its example shows.
        if "--records" in rest:
            parser.add_argument("--records", type=Path, required=True, metavar="FILE", help="the aggregator's database")
        if "--reason" in rest:
            parser.add_argument("--reason", required=True, metavar="TEXT", help="goes on the chain: leave names out")
        return parser

    address, review = "0x" + "ab" * 20, "--records aggregator.db --reason 'checked the display'"
    add("revoke", "leave a home without a gateway key; its zone stops waiting for it", "3", _revoke, home=True)
    parser = add("replace-key", "give a home a new gateway key", f"3 {address}", _replace_key, home=True)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    arguments.add_json(add("held", "list the settled readings that wait for review", "--records aggregator.db", _held))
    parser = add("release", "bill a held reading as it was read", f"3 2026-04-15T12:30 {review}", _release, home=True)
    parser.add_argument("start", type=_time, metavar="TIME", help="the slot's start, local unless it has an offset")
    parser = add(
        "amend", "bill a settled slot at another energy", f"3 2026-04-15T12:30 0.42 {review}", _amend, home=True
    )
    parser.add_argument("start", type=_time, metavar="TIME", help="the slot's start, local unless it has an offset")
    parser.add_argument("energy", type=arguments.energy, metavar="KWH", help="import minus export")
    summary = "amend a home's settled slots to the grid operator's meter export"
    parser = add("official", summary, f"3 export.csv {review}", _official, home=True)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser = add("issue", "make community credit for a member, against money paid in", f"{address} 50", _issue)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    parser.add_argument("amount", type=arguments.money, metavar="AMOUNT")
    add("pause", "stop orders and settlement for up to seven days; withdrawals go on", "", _pause)
    add("resume", "end a pause", "", _resume)
    parser = add("hand-over", "offer control to another key, which then runs `take-over`", address, _hand_over)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    taking = add("take-over", "accept control that was offered", "", _take_over)
    for each in (parser, taking):
        each.add_argument(
            "--role", choices=("operator", "retailer", "tariff"), default="operator", help="(default: operator)"
        )
        each.add_argument("--key", type=Path, metavar="FILE", help="in place of the operator's key")


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a time like 2026-04-15T12:30") from None


def _open(given: Namespace) -> tuple["Contracts", "Key"]:
    from peerwatt_chain.client.connection import journal_beside
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_runtime import keyfile, settings

    community = settings.load(given.settings, CommunitySettings)
    contracts = Contracts.open(community.rpc_url, community.deployment, journal_beside(community.deployment))
    return contracts, keyfile.read(getattr(given, "key", None) or community.operator_key)


@contextmanager
def _reviewing(given: Namespace) -> Iterator[tuple["Database", "Contracts", "Key"]]:
    from peerwatt_broker.records.schema import SCHEMA
    from peerwatt_runtime import database

    with database.reading(given.records, SCHEMA) as db:
        yield db, *_open(given)


def _slot(contracts: "Contracts", start: datetime) -> int:
    from zoneinfo import ZoneInfo

    calendar = contracts.deployment.calendar
    if start.tzinfo is None:
        start = start.replace(tzinfo=ZoneInfo(calendar.timezone))
        if start.utcoffset() != start.replace(fold=1).utcoffset():
            raise PeerwattError(f"the clocks change at {start:%Y-%m-%d %H:%M}; add the offset, as in {start:%z}")
    if start.timestamp() % calendar.slot_seconds:
        raise PeerwattError(f"no slot starts at {start:%H:%M}")
    return calendar.slot_at(start.timestamp())


def _revoke(given: Namespace) -> None:
    contracts, key = _open(given)
    contracts.registry.send(key, "revokeGateway", given.home)
    print(f"Home {given.home} has no gateway key now. It keeps its balance and its statement.")


def _replace_key(given: Namespace) -> None:
    contracts, key = _open(given)
    contracts.registry.send(key, "replaceGateway", given.home, given.address)
    print(f"{given.address} signs for home {given.home} now.")


def _held(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews
    from peerwatt_market.units import kwh

    with _reviewing(given) as (db, contracts, _):
        local = contracts.deployment.calendar.local
        rows = [
            (home, local(slot).isoformat(timespec="minutes"), None if wh is None else kwh(wh))
            for home, slot, wh in reviews.held(db)
        ]
    if given.json:
        output.print_json({"held": [dict(zip(("home", "start", "kwh"), row, strict=True)) for row in rows]})
    elif rows:
        output.print_table([("Home", "Slot", "kWh"), *rows])
    else:
        print("No reading waits for review.")


def _release(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews

    with _reviewing(given) as (db, contracts, key):
        energy_wh = reviews.release(db, contracts, key, given.home, _slot(contracts, given.start), given.reason)
    print(f"Billed home {given.home} for {energy_wh / 1000:.3f} kWh.")


def _amend(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews

    with _reviewing(given) as (db, contracts, key):
        if not reviews.amend(
            db, contracts, key, given.home, {_slot(contracts, given.start): given.energy}, given.reason
        ):
            raise PeerwattError(f"that slot of home {given.home} is not settled yet, or is billed at that already")
    print(f"Billed home {given.home} for {given.energy / 1000:.3f} kWh in that slot.")


def _official(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews
    from peerwatt_files.meters.history import read_history
    from peerwatt_files.options import Options

    with _reviewing(given) as (db, contracts, key):
        calendar = contracts.deployment.calendar
        history = read_history(given.file, Options(timezone=calendar.timezone))
        if history.interval_minutes > calendar.slot_minutes:
            raise PeerwattError(f"{given.file} has intervals of {history.interval_minutes} minutes, longer than a slot")
        slots, billed = history.slots(calendar), reviews.billed_wh(db, given.home)
        official = {slot: wh for slot, wh in zip(slots, history.net_wh(calendar, slots), strict=True) if wh is not None}
        if history.export_kwh is None and any(billed.get(slot, 0) < 0 for slot in official):
            raise PeerwattError(f"{given.file} has no export, but home {given.home} exported in that time")
        if history.import_kwh is None:
            raise PeerwattError(f"{given.file} has no import")
        changed = reviews.amend(db, contracts, key, given.home, official, given.reason)
    print(
        *history.notes,
        f"{len(official.keys() & billed.keys())} settled slots are in the file; amended {changed}.",
        sep="\n",
    )


def _issue(given: Namespace) -> None:
    from peerwatt_chain.client.wallet import Wallet
    from peerwatt_market.units import currency

    Wallet(*_open(given)).issue_credit(given.address, given.amount)
    print(f"Issued {currency(given.amount):g} to {given.address}.")


def _pause(given: Namespace) -> None:
    contracts, key = _open(given)
    contracts.registry.send(key, "pause")
    print(f"Paused until {datetime.fromtimestamp(contracts.registry.read('pausedUntil'), UTC):%Y-%m-%d %H:%M} UTC.")


def _resume(given: Namespace) -> None:
    contracts, key = _open(given)
    contracts.registry.send(key, "unpause")
    print("The market is running.")


def _hand_over(given: Namespace) -> None:
    _control(given, "transferOwnership", given.address)
    print(f"{given.address} can now take over the {given.role} role. Until it does, nothing changes.")


def _take_over(given: Namespace) -> None:
    _control(given, "acceptOwnership")
    print(f"This key has the {given.role} role now.")


def _control(given: Namespace, function: str, *values: object) -> None:
    contracts, key = _open(given)
    owned = {"operator": contracts.registry, "retailer": contracts.settlement, "tariff": contracts.tariffs}
    owned[given.role].send(key, function, *values)
