"""`peerwatt operator`."""

import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import amendment_text, arguments, chain_access, gateway_keys, move, official_preview, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_broker.records.connection import Database
    from peerwatt_chain.client.amendments import AmendmentJob
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_market.protocol.crypto import Key


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt operator`, with the commands that use the operator's key."""
    usage = "peerwatt operator held community.toml --records aggregator.db"
    group = arguments.group(commands, "operator", "look after keys, held readings, emergencies and moves", usage)

    def warning_after(run: arguments.Run) -> arguments.Run:
        def run_and_warn(given: Namespace) -> None:
            run(given)
            chain_access.warn_of_version_1(chain_access.deployment_of(given))

        return run_and_warn

    def add(name: str, summary: str, rest: str, run: arguments.Run, *, home: bool = False) -> arguments.Parser:
        example = f"peerwatt operator {name} community.toml {rest}".strip()
        parser = arguments.command(group, name, summary, example, warning_after(run))
        chain_access.add_to(parser, metavar="COMMUNITY.toml")
        if home:
            parser.add_argument("home", type=arguments.home, metavar="HOME")
        # A command takes the options that its example shows.
        if "--records" in rest:
            parser.add_argument("--records", type=Path, required=True, metavar="FILE", help="the aggregator's database")
        if "--reason" in rest:
            parser.add_argument("--reason", required=True, metavar="TEXT", help="goes on the chain: leave names out")
        return parser

    address, review = chain_access.EXAMPLE_ADDRESS, "--records aggregator.db --reason 'checked the display'"
    add(
        "revoke",
        "leave a home without a gateway key; its zone stops waiting for it",
        "3",
        gateway_keys.revoke,
        home=True,
    )
    summary = "name a home's new gateway key; from version 2 on, its member or the arbiter must name the same"
    parser = add("replace-key", summary, f"3 {address}", gateway_keys.replace, home=True)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    add("held", "list the settled readings that wait for review", "--records aggregator.db", _held)
    parser = add("release", "bill a held reading as it was read", f"3 2026-04-15T12:30 {review}", _release, home=True)
    parser.add_argument("start", type=_time, metavar="TIME", help="the slot's start, local unless it has an offset")
    parser = add(
        "amend", "bill a settled slot at another energy", f"3 2026-04-15T12:30 0.42 {review}", _amend, home=True
    )
    parser.add_argument("start", type=_time, metavar="TIME", help="the slot's start, local unless it has an offset")
    parser.add_argument("energy", type=arguments.energy, metavar="KWH", help="import minus export")
    summary = "amend the settled slots of a home, or of all, to the grid operator's meter exports"
    parser = add("official", summary, f"3 export.csv {review}", _official)
    parser.add_argument("home", type=_home_or_all, metavar="HOME", help="a number, or `all`")
    folder = "for `all`, a folder of exports that are named after their homes, as in 3.csv or home-3.xlsx"
    parser.add_argument("file", type=Path, metavar="FILE", help=folder)
    official_preview.add_to(parser)
    parser = add("issue", "make community credit for a member, against money paid in", f"{address} 50", _issue)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    parser.add_argument("amount", type=arguments.money, metavar="AMOUNT")
    for_stake = "after a move: make the credit that is staked, and not the one that is the market's money"
    parser.add_argument("--for-stake", action="store_true", help=for_stake)
    add("pause", "stop orders and settlement for up to seven days; withdrawals go on", "", _pause)
    add("resume", "end a pause", "", _resume)
    parser = add("hand-over", "offer control to another key, which then runs `take-over`", address, _hand_over)
    parser.add_argument("address", type=arguments.address, metavar="ADDRESS")
    taking = add("take-over", "accept control that was offered", "", _take_over)
    roles = "operator", "retailer", "tariff", "arbiter"
    for each in (parser, taking):
        each.add_argument("--role", choices=roles, default="operator", help="(default: operator)")
    move.register(group)


def _home_or_all(text: str) -> int | None:
    return None if text == "all" else arguments.home(text)


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a time like 2026-04-15T12:30") from None


@contextmanager
def _reviewing(given: Namespace) -> Iterator[tuple["Database", "Contracts", "Key"]]:
    from peerwatt_broker.records.schema import SCHEMA
    from peerwatt_runtime import database

    with database.reading(given.records, SCHEMA) as db:
        yield db, *chain_access.sending(given)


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
        slot = _slot(contracts, given.start)
        change = reviews.releasing(db, given.home, slot)
        jobs = reviews.send(db, contracts, key, [(slot, change)], given.reason)
    verb = "Filed to bill" if jobs else "Billed"
    _report(given, contracts, jobs, 1, f"{verb} home {given.home} for {change.energy_wh / 1000:.3f} kWh.")


def _amend(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews

    with _reviewing(given) as (db, contracts, key):
        if not (changes := reviews.amending(db, given.home, {_slot(contracts, given.start): given.energy})):
            raise PeerwattError(f"that slot of home {given.home} is not settled yet, or is billed at that already")
        jobs = reviews.send(db, contracts, key, changes, given.reason)
    verb = "Filed to bill" if jobs else "Billed"
    _report(given, contracts, jobs, 1, f"{verb} home {given.home} for {given.energy / 1000:.3f} kWh in that slot.")


def _official(given: Namespace) -> None:
    from peerwatt_broker.settlement import reviews

    exports = {given.home: given.file} if given.home else _exports_in(given.file)
    with _reviewing(given) as (db, contracts, key):
        for home in () if given.home else exports:
            contracts.registry.read("homeOf", home)  # Refuses a file that is named after no home.
        found = official_preview.preview(given, db, contracts.deployment.calendar, exports)
        changes = [change for home, each in found.items() for change in reviews.amending(db, home, each.official_wh)]
        with output.progress() as progress:
            jobs = [] if given.dry_run else reviews.send(db, contracts, key, changes, given.reason, progress)
    outcome = f"{len(changes)} differ" if jobs or given.dry_run else f"amended {len(changes)}"
    settled = sum(each.compared for each in found.values())
    summary = f"{settled} settled slots are in the {'file' if given.home else 'files'}; {outcome}."
    _report(
        given, contracts, jobs, 0 if given.dry_run else len(changes), summary, homes=official_preview.describe(found)
    )


def _exports_in(folder: Path) -> dict[int, Path]:
    if not folder.is_dir():
        raise PeerwattError(f"{folder} is not a folder; `all` takes one, with an export for each home")
    exports: dict[int, Path] = {}
    for file in sorted(folder.iterdir()):
        if file.name.startswith((".", "~$")) or file.name.lower() in ("thumbs.db", "desktop.ini"):
            continue
        if not (named := re.fullmatch(r"(?:home[-_ ]?)?0*([1-9][0-9]{0,8})", file.stem, re.IGNORECASE)):
            raise PeerwattError(f"{file} is not named after a home's number, as in 3.csv or home-3.xlsx")
        if (other := exports.setdefault(int(named[1]), file)) != file:
            raise PeerwattError(f"{other} and {file} are both for home {named[1]}")
    if not exports:
        raise PeerwattError(f"{folder} has no exports")
    return dict(sorted(exports.items()))


def _report(
    given: Namespace, contracts: "Contracts", jobs: list["AmendmentJob"], changed: int, line: str, **more: object
) -> None:
    result = {"changed": changed, "amendments": [amendment_text.describe(contracts, job) for job in jobs], **more}
    output.print_result(given, result, line, *(amendment_text.outlook(contracts, job) for job in jobs))


def _issue(given: Namespace) -> None:
    from peerwatt_chain.client.wallet import Wallet
    from peerwatt_market.units import currency

    Wallet(*chain_access.sending(given)).issue_credit(given.address, given.amount, for_stake=given.for_stake)
    amount = currency(given.amount)
    output.print_result(given, {"amount": amount}, f"Issued {amount:g} to {given.address}.")


def _pause(given: Namespace) -> None:
    contracts, key = chain_access.sending(given)
    contracts.registry.send(key, "pause")
    until = datetime.fromtimestamp(contracts.registry.read("pausedUntil"), UTC)
    output.print_result(given, {"paused_until": until.isoformat()}, f"Paused until {until:%Y-%m-%d %H:%M} UTC.")


def _resume(given: Namespace) -> None:
    contracts, key = chain_access.sending(given)
    contracts.registry.send(key, "unpause")
    output.print_result(given, {"paused_until": None}, "The market is running.")


def _hand_over(given: Namespace) -> None:
    _control(given, "offerArbiter" if given.role == "arbiter" else "transferOwnership", given.address)
    text = f"{given.address} can now take over the {given.role} role. Until it does, nothing changes."
    output.print_result(given, {"role": given.role, "offered_to": given.address}, text)


def _take_over(given: Namespace) -> None:
    _control(given, "acceptArbiter" if given.role == "arbiter" else "acceptOwnership")
    output.print_result(given, {"role": given.role}, f"This key has the {given.role} role now.")


def _control(given: Namespace, function: str, *values: object) -> None:
    contracts, key = chain_access.sending(given)
    if given.role == "arbiter":
        chain_access.require_version_2(contracts, "have an arbiter")
    owned = {"retailer": contracts.settlement, "tariff": contracts.tariffs}
    owned.get(given.role, contracts.registry).send(key, function, *values)
