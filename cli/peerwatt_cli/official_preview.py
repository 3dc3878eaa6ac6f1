"""What `peerwatt operator official` shows, and asks, before it amends a bill."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from contextlib import redirect_stdout
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_broker.records.connection import Database
    from peerwatt_broker.settlement.official import OfficialComparison, SlotChange
    from peerwatt_market.slots import Calendar

_MOST_SLOTS = 24  # More changes of one home are listed by the day.
_ZEROS = "look like placeholders for readings not yet made"
_Comparisons = Mapping[int, "OfficialComparison"]


def add_to(parser: arguments.Parser) -> None:
    """Adds the flags for the preview, and for reading the exports."""
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--dry-run", action="store_true", help="show what would change, and amend nothing")
    either.add_argument("--yes", action="store_true", help="do not ask; only a terminal is ever asked")
    parser.add_argument("--timezone", metavar="ZONE", help="of the file's clock (default: the community's)")
    arguments.add_file_options(parser)


def preview(given: Namespace, db: "Database", calendar: "Calendar", exports: Mapping[int, Path]) -> _Comparisons:
    """Shows what each home's export would change, and returns that. Raises if the operator declines."""
    found, notes = _compare(given, db, calendar, exports)
    refused = sum(len(each.placeholders) for each in found.values())
    if refused and not any(each.compared for each in found.values()):
        raise PeerwattError(
            f"{given.file} has only zeros for {refused} settled slots, which {_ZEROS}; "
            "download it again later, or give --zeros real"
        )
    count = sum(len(each.changes) for each in found.values())
    with redirect_stdout(sys.stderr if given.json else sys.stdout):
        for note in notes:
            print(output.one_line(note))
        _show(found, calendar)
        if count and not (given.dry_run or given.yes or output.confirmed(f"Amend {count} slots?")):
            raise PeerwattError("nothing was amended")
    return found


def describe(found: _Comparisons) -> list[dict[str, float]]:
    """Returns what `--json` says of each home."""
    from peerwatt_market.units import currency, kwh

    return [
        {
            "home": home,
            "slots": len(each.changes),
            "change_kwh": kwh(sum(change.official_wh - change.billed_wh for change in each.changes)),
            "change_cost": currency(sum(change.cost for change in each.changes)),
            "placeholders": len(each.placeholders),
        }
        for home, each in found.items()
    ]


def _compare(
    given: Namespace, db: "Database", calendar: "Calendar", exports: Mapping[int, Path]
) -> tuple[_Comparisons, list[str]]:
    from peerwatt_broker.settlement.official import compare_official
    from peerwatt_files.meters.history import read_history

    given.timezone = given.timezone or calendar.timezone
    found, notes, options = {}, list[str](), arguments.file_options(given)
    with output.progress() as progress:
        for home, file in exports.items():
            if not given.home:
                progress(f"Reading the export of home {home}")
            history = read_history(file, options)
            found[home] = compare_official(db, home, history, calendar, believe_zeros=given.zeros == "real")
            point = [f"It is the export of the metering point {history.meter}."] if history.meter else []
            notes += [note if given.home else f"{file.name}: {note}" for note in (*point, *history.notes)]
    return found, notes


def _show(found: _Comparisons, calendar: "Calendar") -> None:
    changes = [change for each in found.values() for change in each.changes]
    rows = [_row(f"Home {home}", each.changes) for home, each in found.items() if each.changes]
    if len(rows) == 1:
        form = "%Y-%m-%d %H:%M" if len(changes) <= _MOST_SLOTS else "%Y-%m-%d"
        groups = groupby(changes, lambda change: f"{calendar.local(change.slot):{form}}")
        rows = [*(_row(name, list(group)) for name, group in groups), *rows]
    elif rows:
        rows.append(_row("All", changes))
    if rows:
        headings = "", "Slots", "Billed kWh", "Official kWh", "Change kWh", "Change in cost"
        output.print_table([headings, *rows], left=[0])
        print("Costs are at the retailer's prices in each slot, before any energy is shared again.")
    if estimated := sum(change.is_estimated for change in changes):
        print(f"{estimated} of these slots rest on the grid operator's estimates.")
    for home, each in found.items():
        if each.placeholders:
            first = f"{calendar.local(each.placeholders[0]):%Y-%m-%d %H:%M}"
            print(
                f"Refused: the zeros for {len(each.placeholders)} settled slots of home {home}, from {first}, "
                f"{_ZEROS}. These stay as billed, unless you give --zeros real."
            )


def _row(name: str, changes: "list[SlotChange]") -> list[object]:
    from peerwatt_market.units import currency, kwh

    billed, official = sum(each.billed_wh for each in changes), sum(each.official_wh for each in changes)
    energies = f"{kwh(billed):.3f}", f"{kwh(official):.3f}", f"{kwh(official - billed):+.3f}"
    return [name, len(changes), *energies, f"{currency(sum(each.cost for each in changes)):+.2f}"]
