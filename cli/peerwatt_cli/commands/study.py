"""`peerwatt study`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output

if TYPE_CHECKING:
    from peerwatt_simulator.study.results import StudyResults


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt study` and its arguments."""
    summary = "compare markets over weeks or a year, and write CSV files and a report"
    parser = arguments.command(commands, "study", summary, "peerwatt study examples/guo-10.toml", _run)
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.toml", help="the homes, prices and markets")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="for the results (default: ./SCENARIO-study)")
    arguments.add_json(parser)


def _run(given: Namespace) -> None:
    from peerwatt_runtime import settings
    from peerwatt_simulator.study import cases, inputs, results
    from peerwatt_simulator.study.report import output as report
    from peerwatt_simulator.study.scenario import Scenario

    scenario = settings.load(given.scenario, Scenario)
    folder = given.out or Path(f"{given.scenario.stem}-study")
    with output.progress() as progress:
        retailers, notes = inputs.gather(scenario, progress)
        report.prepare(folder)
        found = results.compute(retailers, cases.run(retailers, progress), notes)
        progress("Writing the report")
        report.write(found, folder)
    if given.json:
        output.print_json(report.summary(found) | {"report": folder / report.PAGE})
    else:
        _print(found)
        print(f"\nThe report is {folder / report.PAGE}, with CSV files beside it.")


def _print(found: "StudyResults") -> None:
    print(f"{found.scenario.name}: {len(found.homes)} homes, {found.dates[0]} to {found.dates[-1]}")
    print(*found.notes, "", sep="\n")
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
