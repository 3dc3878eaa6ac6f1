"""Decides which columns of a meter export are import, export, load and generation."""

import re
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import listing, quote
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.meters.energy import ColumnEnergy, read_energies, stated_unit
from peerwatt_files.meters.placeholders import without_placeholders
from peerwatt_files.meters.readings import Flow, MeterHistory
from peerwatt_files.tables.columns import Column, columns_named
from peerwatt_files.time.series import Series, most_common, steps_between, sum_series
from peerwatt_runtime.errors import PeerwattError

_Role = Flow | Literal["net"]


class SeveralMetersError(PeerwattError):
    """A file holds several meters for the same times, and none was chosen."""

    def __init__(self, document: Document, meters: list[str]) -> None:
        super().__init__(f"{document.name}: it holds the meters {listing(meters)}; choose one with --meter")
        self.meters = meters


def chosen_meter(document: Document, meters: list[str]) -> str | None:
    """The one that the user chose, if any."""
    wanted = document.options.meter
    if wanted is not None and wanted not in meters:
        held = f"only {listing(meters)}" if any(meters) else "and names none"
        raise document.error(f"it has no meter {quote(wanted)}, {held}")
    return wanted


def read_tabular(document: Document, sheets: list[list[Column]]) -> MeterHistory:
    """Reads the history in the columns of a file's sheets."""
    columns = [column for table in _sheets_to_read(document, sheets) for column in table]
    if meter := chosen_meter(document, [column.meter for column in columns]):
        columns = [column for column in columns if column.meter == meter]
    columns = [column for column in columns if not all(map(numbers.is_blank, set(column.cells)))]
    if not columns:
        raise document.error("it has times but no readings")
    roles = _roles(document, columns)
    energies = read_energies(list(roles))
    by_role: dict[_Role, list[ColumnEnergy]] = {}
    for energy in energies:
        by_role.setdefault(roles[energy.column], []).append(energy)
    chosen = {role: _parts(document, role, found) for role, found in by_role.items()}
    used = [energy for parts in chosen.values() for energy in parts]
    flows, sources = _flows(document, chosen)
    read = {energy.column.name for energy in used}
    if unused := [column.name for column in columns if column.name and column.name not in read]:
        document.note(f"Not used: {listing(unused)}." if len(unused) < 7 else f"Not used: {len(unused)} other columns.")
    main = max(used, key=lambda energy: len(energy.wh.values))
    history = MeterHistory(
        document.name,
        "Excel" if document.is_zip else "text" if main.column.layout.sheet.separator else "JSON",
        flows,
        sources,
        ", ".join(dict.fromkeys(energy.unit.name for energy in used)),
        main.timeline.step,
        "cumulative"
        if main.is_counter
        else (main.timeline.lengths is not None and main.column.axis.stamp) or main.timeline.edge,
        main.timeline.zone,
        document.notes,
        [energy.blind for energy in used if energy.blind],
        main.column.meter.lstrip("'") or None,
    )
    return without_placeholders(document, history, [])


def _sheets_to_read(document: Document, sheets: list[list[Column]]) -> list[list[Column]]:
    """Sheets at the interval of the longest, as for each month or direction. The others are summaries."""

    def step(sheet: list[Column]) -> int:
        steps = steps_between(sheet[0].axis.wall)
        return most_common(steps) if steps.size else 0

    kept = [sheet for sheet in sheets if step(sheet) == step(sheets[0])]
    if len(sheets) > 1:
        document.note(f"Sheets read: {listing(sheet[0].layout.sheet.title for sheet in kept)}.")
    return kept


def _role(text: str) -> _Role | None:
    if re.search(r"(?<!\w)(A ?-|-A|E-|P-)(?!\w| \w\w+ -)", text) and " - " not in text:
        return "export"
    if re.search(r"(?<!\w)([AEP] ?\+|\+A)(?!\w)", text):
        return "import"
    exports, imports = words.EXPORT(text), words.IMPORT(words.Words("*teruglevering").removed_from(text))
    if exports and imports and not words.EITHER_WAY(text):
        return "net"
    if exports or imports:
        return "import" if imports else "export"
    if words.NET(text) and not words.GENERATION(text):
        return "net"
    if words.LOAD(text) and not words.Words("gg")(text):
        return "load"
    return "generation" if words.GENERATION(text) else None


def _roles(document: Document, columns: list[Column]) -> dict[Column, _Role]:
    options = document.options
    given: dict[Column, _Role] = {}
    if options.import_column:
        given |= dict.fromkeys(columns_named(columns, options.import_column, "--import-column"), "import")
    if options.export_column:
        given |= dict.fromkeys(columns_named(columns, options.export_column, "--export-column"), "export")
    if given:
        return given
    usable = [c for c in columns if energy_unit(c.name) or not words.STATUS(c.heading)]
    usable = [c for c in usable if not words.OTHER(re.sub(r"(?i)[0-9]+ ?min\b", "", c.name))]
    # Beside columns with a unit, one without is a count or a code; beside energy, power says the same again.
    usable = [c for c in usable if energy_unit(c.name)] or usable
    found = {c: role for c in usable if (role := _role(c.label) or _role(c.heading))}
    energy_roles = {role for c, role in found.items() if not _is_power(c)}
    found = {c: role for c, role in found.items() if not (_is_power(c) and role in energy_roles)}
    if set(found.values()) & {"import", "load", "net"}:
        return found
    rest = [column for column in usable if column not in found and not (_role(column.name))]
    rest = [c for c in rest if not _is_power(c)] or rest
    rest = [c for c in rest if words.ENERGY(c.name)] or rest
    if not rest and not found:
        raise document.error(
            f"none of {listing(column.name for column in columns)} is named as electricity; "
            "choose with --import-column or --export-column"
        )
    for column in rest:
        titled = {role for title in [*column.titles, column.layout.sheet.title] if (role := _role(title))}
        found[column] = titled.pop() if len(titled) == 1 and not found.keys() - rest else "import"
        if found[column] == "import":
            name = quote(column.name) if column.name else "The column of numbers"
            document.note(f"{name} was taken as import; --export-column says otherwise.")
    return found


def _is_power(column: Column) -> bool:
    unit = stated_unit(column)
    return unit is not None and unit.is_power


def _parts(document: Document, role: _Role, found: list[ColumnEnergy]) -> list[ColumnEnergy]:
    """Of the columns for one flow, those that add up to it."""
    if len({energy.column.meter for energy in found}) == 1:  # Registers that are not in use.
        found = [energy for energy in found if energy.wh.values.any()] or found[:1]
    found = [energy for energy in found if not energy.is_counter] or found
    if len(found) == 1:
        return found
    series = [energy.wh for energy in found]
    if int(sum_series(series).seconds.sum()) == sum(int(each.seconds.sum()) for each in series):
        return found  # They take turns, as tariff registers and replaced meters do.
    meters = list(dict.fromkeys(energy.column.meter for energy in found))
    if len(meters) > 1:
        raise SeveralMetersError(document, meters)
    names = [energy.column.name for energy in found]
    total = max(found, key=lambda energy: (round(abs(energy.wh.total)), words.TOTAL(energy.column.name)))
    others = sum(each.total for each in series) - total.wh.total
    alike = len({words.PART.removed_from(name) for name in names}) == 1
    if not alike and abs(total.wh.total - others) <= 0.002 * abs(others):
        return [total]
    if alike and len(set(names)) == len(names):
        return found
    option = "--export-column" if role in ("export", "generation") else "--import-column"
    if document.options.import_column or document.options.export_column:
        if len(set(names)) == len(names):
            return found  # The user named them all, and the result lists them.
        raise document.error(f"{quote(names[0])} comes twice for the same times; keep one of them")
    raise document.error(f"{listing(names)} could each be the {role}; choose with {option}")


def _flows(
    document: Document, chosen: dict[_Role, list[ColumnEnergy]]
) -> tuple[dict[Flow, Series], dict[Flow, list[str]]]:
    series = {role: sum_series([energy.wh for energy in parts]) for role, parts in chosen.items()}
    names = {role: list(dict.fromkeys(energy.column.name for energy in parts)) for role, parts in chosen.items()}

    def also(role: _Role, source: _Role, values: Series | None = None) -> None:
        series[role], names[role] = values or series[source], names[source]

    for role in ("export", "generation"):
        if role in series and series[role].total < 0:
            also(role, role, series[role].with_values(-series[role].values))
    if list(series) == ["export"] and not document.options.export_column and _is_misnamed(chosen["export"][0]):
        also("import", "export")
        del series["export"]
        document.note(
            f"{listing(names['import'])} could mean either way. It flows early and late and little at midday, "
            "unlike solar export, so it was taken as import; --export-column says otherwise."
        )
    if "net" in series and "import" not in series:
        also("import", "net")
    if "load" in series and "import" not in series:
        also("import", "load")
        if "generation" in series and "export" not in series:
            document.note("Use and generation are metered apart, so import is all use and export is all generation.")
        else:
            del series["load"]  # A utility's word for what it delivered.
    if (
        "export" not in series
        and "generation" in series
        and not ("net" in series or ("import" in chosen and "load" in chosen))
    ):
        also("export", "generation")
    if "import" in series and "export" not in series and ("net" in series or (series["import"].values < 0).any()):
        signed = series["import"]
        also("export", "import", signed.with_values(np.maximum(-signed.values, 0)))
        also("import", "import", signed.with_values(np.maximum(signed.values, 0)))
        document.note("Positive values were taken as import, and negative ones as export.")
    flows = {role: values for role, values in series.items() if role != "net"}
    return flows, {flow: names[flow] for flow in flows}


def _is_misnamed(energy: ColumnEnergy) -> bool:
    if not words.EITHER_WAY(energy.column.name):
        return False
    short = energy.wh.seconds <= 3600
    zone = energy.timeline.zone or UTC
    hours = np.array([datetime.fromtimestamp(time, zone).hour for time in energy.wh.starts[short].tolist()])
    by_hour = np.bincount(hours.astype(np.int64), energy.wh.values[short], minlength=24)
    return bool(np.count_nonzero(by_hour) > 14 and by_hour[10:15].sum() < by_hour.sum() / 4)
