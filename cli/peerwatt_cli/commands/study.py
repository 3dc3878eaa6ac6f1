"""`peerwatt study`."""

import sys
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_simulator.study.reading.exports import Exports
    from peerwatt_simulator.study.results import StudyResults

_MOST_HOMES_SHOWN = 30
_LONGEST_CURRENCY = 12


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt study` and its arguments."""
    summary = "work out what a community would save, from its meter exports or a scenario, and write a report"
    usage = "peerwatt study exports --retail 0.30 --export 0.08 --currency EUR --timezone Europe/Vienna"
    parser = arguments.command(commands, "study", summary, usage, _run)
    parser.add_argument(
        "source", type=Path, metavar="FOLDER|SCENARIO.toml", help="the homes' meter exports, or a scenario"
    )
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="for the results (default: ./NAME-study)")
    arguments.add_json(parser)
    add = parser.add_argument_group("for a folder").add_argument
    add("--retail", type=_price, metavar="PRICE", help="what a home pays its supplier for a kWh, such as 0.30")
    add("--export", type=_price, metavar="PRICE", help="what it gets for a kWh that it feeds in, such as 0.08")
    add("--currency", type=_currency, metavar="NAME", help="what the report calls the money, such as EUR or £")
    add("--timezone", metavar="ZONE", help="of the files' clock, where they do not state it")
    arguments.add_file_options(parser)


def _price(text: str) -> Decimal:
    from peerwatt_market.units import to_price

    try:
        to_price(price := Decimal(text.replace(",", ".")))
    except InvalidOperation:
        raise ArgumentTypeError(f"{text!r} is not a price for one kWh, like 0.30") from None
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None
    return price


def _currency(text: str) -> str:
    name = text.strip()
    if not (name.isprintable() and 0 < len(name) <= _LONGEST_CURRENCY):
        raise ArgumentTypeError(f"{text!r} is not a currency, like EUR")
    return name.upper() if len(name) == len("EUR") and name.isascii() and name.isalpha() else name


def _run(given: Namespace) -> None:
    from peerwatt_runtime import settings
    from peerwatt_simulator.study import cases, inputs, results
    from peerwatt_simulator.study.report import output as report
    from peerwatt_simulator.study.scenario import Scenario

    source: Path = given.source
    out = given.out or Path(f"{source.resolve().name if source.is_dir() else source.stem}-study")
    with output.progress() as progress:
        scenario_file, exports = (
            _from_folder(given, out, progress) if source.is_dir() else (_scenario_file(given), None)
        )
        scenario = settings.load(scenario_file, Scenario)
        retailers, provenance = inputs.gather(scenario, progress, exports)
        report.prepare(out)
        found = results.compute(retailers, cases.run(retailers, progress), provenance)
        progress("Writing the report")
        report.write(found, out)
    if given.json:
        output.print_json(report.summary(found) | {"report": out / report.PAGE, "scenario": scenario_file})
        for warning in provenance.warnings:
            print(f"Check: {warning}", file=sys.stderr)
        return
    homes = "1 home" if len(found.homes) == 1 else f"{len(found.homes)} homes"
    print(f"{scenario.name}: {homes}, {found.dates[0]} to {found.dates[-1]}")
    if exports:
        print(scenario.note, end="\n\n")
        _print_for_residents(found)
    else:
        print(*(note for note in found.notes if note not in provenance.warnings), "", sep="\n")
        _print_cases(found)
    if provenance.warnings:
        print("", *(f"Check: {warning}" for warning in provenance.warnings), sep="\n")
    print(f"\nThe report is {out / report.PAGE}, with CSV files{' and its scenario' if exports else ''} beside it.")


def _scenario_file(given: Namespace) -> Path:
    from peerwatt_files.formats.document import is_data_file

    source: Path = given.source
    if not source.exists():
        raise PeerwattError(f"{source} does not exist")
    if source.suffix != ".txt" and is_data_file(source.name):
        first = "unpack it, and" if source.suffix.lower() == ".zip" else "put all the homes' exports together, and"
        raise PeerwattError(f"{source} is neither a folder nor a scenario; {first} name the folder")
    for key in ("retail", "export", "currency", *arguments.file_options(given).__struct_fields__):
        if getattr(given, key, None) is not None:
            raise PeerwattError(f"--{key.replace('_', '-')} is for a folder; with a scenario, set it in {source}")
    return source


def _from_folder(given: Namespace, out: Path, progress: Callable[[str], None]) -> tuple[Path, "Exports"]:
    """Reads a folder and writes its scenario. Returns that file, and the exports so that none is read twice."""
    from peerwatt_simulator.study.reading import folder
    from peerwatt_simulator.study.report import output as report

    if out.resolve() == given.source.resolve():
        raise PeerwattError("the results would be taken for exports next time; give --out a folder of their own")
    options = arguments.file_options(given)
    request = folder.FolderRequest(given.source, options, given.retail, given.export, given.currency)
    exports = folder.read_folder(request, progress)
    report.prepare(out)
    return folder.write_scenario(request, exports, out), exports


def _print_for_residents(found: "StudyResults") -> None:
    from peerwatt_simulator.study.report import meeting

    def money(amount: float) -> str:
        return f"{round(amount, 2) + 0.0:,.2f}"

    figures, currency = meeting.for_meeting(found), found.scenario.currency
    rows = [
        (
            figures.labels[home.name],
            money(home.savings.trading),
            f"{home.bought_kwh:,.0f}",
            f"{home.sold_kwh:,.0f}",
            len(home.meters),
        )
        for home in found.homes[:_MOST_HOMES_SHOWN]
    ]
    headings = "Home", f"Would save {currency}".strip(), "From neighbours kWh", "To neighbours kWh", "Files"
    output.print_table([headings, *rows], left=[0])
    if len(found.homes) > len(rows):
        print(f"The report has the other {len(found.homes) - len(rows)}.")
    total = f"{currency}{' ' if currency.isalpha() else ''}{money(figures.saving)}"
    print(f"\nTogether they would have saved {total} by sharing. That is {figures.certainty}; the report says why.")
    if not figures.anyone_feeds_in:
        print("No home feeds in, so there is nothing to share. The scenario can give some of them solar panels.")
    if not currency:
        print("To name the currency in the report, add --currency.")


def _print_cases(found: "StudyResults") -> None:
    rows = [
        (
            case.case,
            f"{case.cost:,.2f}",
            f"{case.market_surplus:,.2f}",
            f"{case.traded_kwh:,.1f}",
            f"{case.self_sufficiency:.1%}",
            f"{case.peak_import_kw:,.1f}",
            "" if case.worse_off is None else len(case.worse_off),
        )
        for case in found.cases
    ]
    headings = "Case", "Cost", "Market kept", "Traded kWh", "Self-sufficiency", "Peak kW", "Worse off"
    output.print_table([headings, *rows], left=[0])
    if found.grid:
        grid_rows = [
            (
                name,
                f"{each.import_kwh - each.export_kwh:,.1f}",
                f"{each.carbon.generated_kg + each.carbon.imported_kg:,.1f}" if each.carbon else "",
                f"{each.feeder.lost_kwh:,.1f}" if each.feeder else "",
                len(each.violations),
            )
            for name, each in found.grid.items()
        ]
        print()
        output.print_table([("Case", "Net import kWh", "Emitted kg", "Lost kWh", "Violations"), *grid_rows], left=[0])
    saved = found.savings
    print(f"\nSaved by solar {saved.solar:,.2f}, by flexibility {saved.flexibility:,.2f}", end="")
    print(f", by trading {saved.trading:,.2f} ({found.headline}).")
