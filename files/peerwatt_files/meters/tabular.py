"""Reads one meter's history from the tables of a CSV, Excel or JSON export."""

from dataclasses import replace

import numpy as np

from peerwatt_files.formats.directions import Direction, named_direction
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import listing, quote
from peerwatt_files.meters.choice import chosen_meter
from peerwatt_files.meters.energy import ColumnEnergy, read_energies
from peerwatt_files.meters.flows import home_flows, parts_of_flow
from peerwatt_files.meters.marks import Marks, read_marks, with_substitutes
from peerwatt_files.meters.placeholders import without_placeholders
from peerwatt_files.meters.readings import MeterHistory
from peerwatt_files.meters.roles import assign_roles
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.titles import stated_meter
from peerwatt_files.time.series import merge_spans, overlaps, usual_step
from peerwatt_files.time.stamps import DAY


def read_tabular(document: Document, tables: list[list[Column]]) -> MeterHistory:
    """Reads the history in the columns of a file's tables."""
    columns = [column for table in tables for column in table]
    if meter := chosen_meter(document, [column.meter for column in columns]):
        columns = [column for column in columns if column.meter == meter]
    columns = [column for column in with_substitutes(columns) if not column.is_blank]
    if not columns:
        raise document.error("it has times but no readings")
    roles = assign_roles(document, _without_summaries(document, columns))
    by_role: dict[Direction, list[ColumnEnergy]] = {}
    for energy in read_energies(list(roles)):
        by_role.setdefault(roles[energy.column], []).append(energy)
    parts = {role: parts_of_flow(document, role, found) for role, found in by_role.items()}
    marks = {energy.column: read_marks(energy.timeline) for found in parts.values() for energy in found}
    parts = {role: read for role, found in parts.items() if (read := _without_unread(found, marks))}
    if not parts:
        raise document.error("it has only zeros, which it marks as not read; if they were, give --zeros real")
    flows, sources = home_flows(document, parts)
    used = [energy for found in parts.values() for energy in found]
    _note_unused(document, columns, used)
    main = max(used, key=lambda energy: len(energy.wh.values))
    timeline = main.timeline
    history = MeterHistory(
        document.name,
        "Excel" if document.is_zip else "text" if main.column.layout.sheet.separator else "JSON",
        flows,
        sources,
        ", ".join(dict.fromkeys(energy.unit.name for energy in used)),
        timeline.step,
        "cumulative" if main.is_counter else (timeline.lengths is not None and main.column.axis.stamp) or timeline.edge,
        timeline.zone,
        document.notes,
        [energy.blind for energy in used if energy.blind],
        _meter(parts, columns),
        estimated=merge_spans(span for energy in used for span in marks[energy.column].estimated),
        placeholders=merge_spans(span for energy in used for span in marks[energy.column].unread),
        measured=merge_spans(span for energy in used for span in marks[energy.column].measured),
    )
    return without_placeholders(document, history)


def _without_summaries(document: Document, columns: list[Column]) -> list[Column]:
    """Beside readings within the day, a table or a register of days or months only sums them up."""

    fine = [column for column in columns if _is_within_day(column)]
    named = {named_direction(column.description) for column in fine}
    for column in columns if fine else ():
        if column not in fine and named_direction(column.description) == "export" and "export" not in named:
            document.note(f"{quote(column.name)} is given only by the day or longer, so this export was not read.")
    return fine or columns


def _is_within_day(column: Column) -> bool:
    axis = column.axis
    filled = axis.wall[np.fromiter(map(bool, column.cells), np.bool_)]
    if len(filled) > 1 and not np.ptp(filled % DAY):
        return False  # It has a value once a day, whatever its rows cover.
    seconds = usual_step(axis.wall) if axis.lengths is None else np.median(axis.lengths)
    return bool(0 < seconds < DAY - 3600)


def _without_unread(found: list[ColumnEnergy], marks: dict[Column, Marks]) -> list[ColumnEnergy]:
    """The same columns without the zeros that their file marks as not read."""
    kept = []
    for energy in found:
        wh = energy.wh.where(~overlaps(marks[energy.column].unread, energy.wh.starts, energy.wh.ends))
        if len(wh.values):
            kept.append(replace(energy, wh=wh))
        else:
            energy.column.document.note(f"{quote(energy.column.name)} is marked as not read throughout.")
    return kept


def _note_unused(document: Document, columns: list[Column], used: list[ColumnEnergy]) -> None:
    read = {energy.column.name for energy in used}
    if unused := list(dict.fromkeys(column.name for column in columns if column.name not in read)):
        document.note(f"Not used: {listing(unused)}." if len(unused) < 7 else f"Not used: {len(unused)} other columns.")


def _meter(parts: dict[Direction, list[ColumnEnergy]], columns: list[Column]) -> str | None:
    """The id that the import was last read under, or else another flow's. A sum of several meters has none."""
    energies = parts.get("import") or parts.get("load") or next(iter(parts.values()))
    column = max(energies, key=lambda energy: int(energy.wh.ends[-1])).column
    if column.meter or any(other.meter for other in columns):
        return column.meter or None
    return stated_meter(column.layout.titles) or None
