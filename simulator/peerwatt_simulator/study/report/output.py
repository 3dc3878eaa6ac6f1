"""Writes a study's results: CSV files and one page that needs nothing else."""

from dataclasses import asdict, astuple, fields
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import jinja2

from peerwatt_files.formats.csv_output import to_csv
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.grid_results import GridResult, ViolationRow
from peerwatt_simulator.study.report import meeting, plots
from peerwatt_simulator.study.results import CaseResult, HomeResult, Indices, StudyResults

VERSION = 1
PAGE = "report.html"


def prepare(folder: Path) -> None:
    """Makes the folder and tries it. Call it before the study runs, so that a bad folder costs no time."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise PeerwattError(f"cannot write to the folder {folder}: {error.strerror}") from None


def write(results: StudyResults, folder: Path) -> None:
    """Writes the page and the CSV files, in place of those of an earlier run."""
    tables = {
        "cases.csv": _table([_case_row(case) for case in results.cases]),
        "homes.csv": _table([_home_row(home) for home in results.homes]),
        "days.csv": _table([_day_row(results, day) for day in range(len(results.dates))]),
        **_grid_tables(results.grid),
    }
    # With the byte order mark, Excel reads UTF-8.
    contents = {name: to_csv(rows).encode("utf-8-sig") for name, rows in tables.items()}
    contents[PAGE] = _page(results).encode()
    for name, content in contents.items():
        try:
            (folder / name).write_bytes(content)
        except OSError as error:
            raise PeerwattError(f"cannot write {folder / name}: {error.strerror}") from None


def summary(results: StudyResults) -> dict[str, Any]:
    """What `--json` prints, rounded to six places."""
    retailer_profit = None
    if results.retailer_profit:
        expected, flat = results.retailer_profit
        retailer_profit = {"expected": expected, "at_a_flat_price": flat}
    figures = {
        "version": VERSION,
        "name": results.scenario.name,
        "homes": len(results.homes),
        "days": results.scenario.days,
        "first_day": results.scenario.first_day,
        "currency": results.scenario.currency or None,
        "inputs": results.notes,
        "warnings": results.provenance.warnings,
        "left_out": results.provenance.left_out,
        "certainty": meeting.for_meeting(results).certainty,
        "headline": results.headline,
        "savings": asdict(results.savings),
        "retailer_profit": retailer_profit,
        "cases": [asdict(case) for case in results.cases],
        "grid": {name: _grid_summary(result) for name, result in results.grid.items()},
        "by_home": [asdict(home) for home in results.homes],
    }
    return dict(_rounded(figures))


def _grid_summary(result: GridResult) -> dict[str, Any]:
    return {
        "import_kwh": result.import_kwh,
        "export_kwh": result.export_kwh,
        "carbon": asdict(result.carbon) if result.carbon else None,
        "feeder": asdict(result.feeder) if result.feeder else None,
        "violations": len(result.violations),
    }


def _table(rows: list[dict[str, Any]]) -> list[list[Any]]:
    """The headings, and then the rounded values."""
    return [list(rows[0]), *(_rounded(list(row.values())) for row in rows)]


def _case_row(case: CaseResult) -> dict[str, Any]:
    row = asdict(case)
    indices = row.pop("indices") or dict.fromkeys(field.name for field in fields(Indices))
    del row["welfare"]
    return row | {"worse_off": None if case.worse_off is None else len(case.worse_off)} | indices


def _home_row(home: HomeResult) -> dict[str, Any]:
    who = {"home": home.home, "name": home.name, "retailer": home.retailer, "zone": home.zone, "has": home.has}
    savings = {f"saved by {part}": amount for part, amount in asdict(home.savings).items()}
    costs = {f"cost: {case}": cost for case, cost in home.costs.items()}
    return who | savings | costs


def _day_row(results: StudyResults, day: int) -> dict[str, Any]:
    bills = {f"bills: {case}": float(by_day[day]) for case, by_day in results.daily_bills.items()}
    return {"date": results.dates[day], **bills}


def _grid_tables(grid: dict[str, GridResult]) -> dict[str, list[list[Any]]]:
    violations = [[name, *_rounded(list(astuple(each)))] for name, case in grid.items() for each in case.violations]
    parts = [[name, home, *_rounded(kg)] for name, case in grid.items() for home, kg in sorted(case.parts_kg.items())]
    tables = {}
    if grid:
        tables["violations.csv"] = [["case", *(field.name for field in fields(ViolationRow))], *violations]
    if parts:
        tables["carbon.csv"] = [["case", "home", "own_used_kg", "own_sent_kg", "from_others_kg"], *parts]
    return tables


def _rounded(value: Any) -> Any:
    """With every float in it to six places. Adding 0.0 turns -0.0 into 0.0."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return round(value, 6) + 0.0 if isinstance(value, float) else value


def _page(results: StudyResults) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("peerwatt_simulator.study.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["amount"] = lambda value, places=2: f"{round(value, places) + 0.0:,.{places}f}"
    environment.filters["percent"] = lambda share: "-" if share is None else f"{round(100 * share, 1) + 0.0:.1f} %"
    currency = results.scenario.currency
    environment.filters["money"] = lambda amount, places=2: meeting.money(amount, currency, places)
    environment.filters["price"] = lambda price: meeting.money(price, currency, 4).removesuffix("0").removesuffix("0")
    environment.filters["day"] = lambda day: f"{day.day} {day:%B %Y}"
    environment.filters["month"] = lambda day: f"{day:%B %Y}"
    headline = next(case for case in results.cases if case.case == results.headline)
    page = environment.get_template(PAGE)
    return page.render(r=results, m=meeting.for_meeting(results), headline=headline, plots=plots.draw(results))
