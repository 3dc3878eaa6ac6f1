"""Writes a study's results: CSV files and one page that needs nothing else."""

from dataclasses import asdict, astuple, fields
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import jinja2

from peerwatt_files.formats.csv_output import to_csv
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study import plots
from peerwatt_simulator.study.grid_results import Breach, GridResult
from peerwatt_simulator.study.results import CaseResult, Indices, StudyResults

VERSION = 1
PAGE = "report.html"


def prepare(folder: Path) -> None:
    """Before the study runs, so that a folder that cannot be written to costs no time."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise PeerwattError(f"cannot write to the folder {folder}: {error.strerror}") from None


def write(results: StudyResults, folder: Path) -> None:
    """Replaces the files of an earlier run."""
    names = [case.case for case in results.cases]
    tables: dict[str, list[dict[str, Any]]] = {
        "cases": [_flat(case) for case in results.cases],
        "homes": [
            {"home": home.home, "name": home.name, "retailer": home.retailer, "zone": home.zone, "has": home.has}
            | {f"saved by {part}": amount for part, amount in asdict(home.savings).items()}
            | {f"cost: {name}": cost for name, cost in home.costs.items()}
            for home in results.homes
        ],
        "days": [
            {"date": day} | {f"bills: {name}": float(results.daily_bills[name][i]) for name in names}
            for i, day in enumerate(results.dates)
        ],
    }
    files = {
        f"{name}.csv": to_csv([rows[0], *(_rounded(row).values() for row in rows)]).encode("utf-8-sig")
        for name, rows in tables.items()
    }
    files |= {name: to_csv(rows).encode("utf-8-sig") for name, rows in _grid_tables(results.grid).items()}
    for name, content in (files | {PAGE: _page(results).encode()}).items():
        try:
            (folder / name).write_bytes(content)
        except OSError as error:
            raise PeerwattError(f"cannot write {folder / name}: {error.strerror}") from None


def summary(results: StudyResults) -> dict[str, Any]:
    expected, flat = results.retailer_profit or (None, None)
    figures = {
        "version": VERSION,
        "name": results.scenario.name,
        "homes": len(results.homes),
        "days": results.scenario.days,
        "inputs": results.notes,
        "headline": results.headline,
        "savings": asdict(results.savings),
        "retailer_profit": results.retailer_profit and {"expected": expected, "at_a_flat_price": flat},
        "cases": [asdict(case) for case in results.cases],
        "grid": {
            name: {"import_kwh": each.import_kwh, "export_kwh": each.export_kwh}
            | {"carbon": each.carbon and asdict(each.carbon), "feeder": each.feeder and asdict(each.feeder)}
            | {"violations": len(each.violations)}
            for name, each in results.grid.items()
        },
        "by_home": [asdict(home) for home in results.homes],
    }
    return dict(_rounded(figures))


def _grid_tables(grid: dict[str, GridResult]) -> dict[str, list[list[Any]]]:
    violations = [[name, *_rounded(list(astuple(each)))] for name, case in grid.items() for each in case.violations]
    parts = [[name, home, *_rounded(kg)] for name, case in grid.items() for home, kg in sorted(case.parts_kg.items())]
    tables = {"violations.csv": [["case", *(field.name for field in fields(Breach))], *violations]} if grid else {}
    if parts:
        tables["carbon.csv"] = [["case", "home", "own_used_kg", "own_sent_kg", "from_others_kg"], *parts]
    return tables


def _flat(case: CaseResult) -> dict[str, Any]:
    row = asdict(case)
    indices = row.pop("indices") or dict.fromkeys(field.name for field in fields(Indices))
    del row["welfare"]
    return row | {"worse_off": None if case.worse_off is None else len(case.worse_off)} | indices


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return round(value, 6) + 0.0 if isinstance(value, float) else value


def _page(results: StudyResults) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("peerwatt_simulator.study", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["amount"] = lambda value, places=2: f"{round(value, places) + 0.0:,.{places}f}"
    environment.filters["percent"] = lambda share: "-" if share is None else f"{round(100 * share, 1) + 0.0:.1f} %"
    headline = next(case for case in results.cases if case.case == results.headline)
    return environment.get_template(PAGE).render(r=results, headline=headline, plots=plots.draw(results))
