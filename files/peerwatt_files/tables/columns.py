"""A file's tables of dated rows as named columns of numbers, one for each heading, label and meter."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.directions import named_direction
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import (
    NoTableError,
    Sheet,
    distinct_cells,
    in_each_sheet,
    listing,
    quote,
    read_sheets,
)
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.tables import titles
from peerwatt_files.tables.axis import TimeAxis, find_time_columns
from peerwatt_files.tables.grouping import group_rows
from peerwatt_files.tables.layout import Layout, find_layout, names_id
from peerwatt_files.tables.splitting import DatedSheet, split_tables
from peerwatt_files.time.series import Floats, Ints, distinct_times, usual_step
from peerwatt_files.time.stamps import DAY
from peerwatt_runtime.errors import PeerwattError

_MAX_SERIES = 20_000
_LARGEST = 1e13


@dataclass(eq=False)
class Column:
    """One series of a table: the cells under one heading, in the rows of one label, meter and block."""

    layout: Layout
    position: int | None  # In the sheet. None where a day runs across the columns.
    heading: str
    label: str  # What its rows say of themselves, where rows of several kinds share the column.
    block: str  # What tells its rows from others that have the same heading and label.
    meter: str
    own_titles: titles.Titles  # Those right above its rows.
    cells: list[str]
    rows: Ints  # Of the sheet.
    axis: TimeAxis
    table_span: tuple[int, int]  # The first and last time of the whole table.

    @property
    def name(self) -> str:
        """What messages and options call the column."""
        return " ".join(filter(None, (self.block, self.label, self.heading))) or self._place

    @property
    def _place(self) -> str:
        return "values" if self.position is None else f"column {self.position + 1}"

    @property
    def description(self) -> str:
        """What the column says of itself, which outranks any title."""
        return f"{self.label} {self.heading}".strip()

    @property
    def document(self) -> Document:
        """The file that the column is in."""
        return self.layout.sheet.document

    @property
    def titles(self) -> list[str]:
        """The cells of the titles above its table."""
        return [cell for row in self.layout.titles for cell in row if cell]

    @property
    def is_blank(self) -> bool:
        """Whether no cell has a value."""
        return all(map(numbers.is_blank, self.cells))

    @property
    def is_in_utc(self) -> bool:
        """Whether the file gives its times in UTC, wherever the home is."""
        return not self.axis.offsets.any() if self.axis.has_offsets else self.stated_zone is UTC

    def error(self, index: int, cause: str) -> PeerwattError:
        """An error to raise, which names the row of the cell at this index."""
        return self.layout.sheet.error(int(self.rows[index]), self.heading, cause)

    def row_number(self, index: int) -> int:
        """The row of the cell at this index, as an editor counts it."""
        return self.layout.sheet.numbers[int(self.rows[index])]

    @cached_property
    def values(self) -> Floats:
        """NaN where a cell is blank."""
        sheet, (distinct, places) = self.layout.sheet, distinct_cells(self.cells)
        nearby = (cell for row in self.layout.body[:500] for cell in sheet.rows[row])
        mark, found = numbers.decimal_mark(sheet, distinct, nearby), []
        for cell in distinct:
            try:
                found.append(numbers.parse_float(cell, mark))
                if abs(found[-1]) > _LARGEST:
                    raise ValueError(f"{quote(cell)} is too large to be a reading")
            except ValueError as error:
                raise self.error(self.cells.index(cell), str(error)) from None
        return np.array(found, dtype=np.float64)[places]

    @cached_property
    def stated_zone(self) -> tzinfo | None:
        """The zone that the heading of the times names, or a title about the zone."""
        return titles.stated_zone(self.axis.heading, self.layout.titles)


def read_columns(document: Document, sheets: list[Sheet]) -> list[list[Column]]:
    """The columns of each table of dated rows, longest first. A short table that makes no sense is left out."""
    tables = [table for found in in_each_sheet(document, sheets, split_tables) for table in found]
    tables.sort(key=lambda table: -len(table.sheet.rows))
    found, failures = [], []
    for table in tables:
        try:
            found.append(_columns(table))
        except NoTableError as failure:
            failures.append(failure)
        except PeerwattError as error:
            if not found or 10 * len(table.sheet.rows) > len(tables[0].sheet.rows):
                raise
            document.note(f"A short table was left out ({str(error).removeprefix(document.name).lstrip(':, ')}).")
    if not found:
        raise failures[0] if failures else document.error("no column holds dates, such as 2025-01-31 23:30")
    _tell_apart(found)
    return found


def main_columns(document: Document, sheets: list[Sheet] | None = None) -> list[Column]:
    """The columns that hold any number, of the longest table and of those that are about as long."""
    tables = read_columns(document, sheets or read_sheets(document))
    kept = [table for table in tables if 2 * len(table[0].layout.body) > len(tables[0][0].layout.body)]
    if len(kept) < len(tables):
        document.note(f"Shorter tables were not read: {len(tables) - len(kept)}.")
    columns = [column for table in kept for column in table if not column.is_blank]
    if not columns:
        raise document.error("it has times but no values")
    return columns


def sole_column(columns: list[Column], what: str, option: str) -> Column:
    """The only one of these columns. If there are more, the error asks for `what` to be chosen with `option`."""
    if len(columns) > 1:
        names = listing(column.name for column in columns)
        raise columns[0].document.error(f"{names} could each be the {what}; choose one with {option}")
    return columns[0]


def columns_named(columns: list[Column], text: str, option: str) -> list[Column]:
    """The columns with this name, or else those whose name holds it. A+ and A- are different names."""
    wanted, signs = words.fold(text), _signs(text)
    signed = [column for column in columns if signs <= _signs(column.name)]
    found = (
        [column for column in signed if wanted in (words.fold(column.name), words.fold(column.heading))]
        or [column for column in signed if f" {wanted} " in f" {words.fold(column.name)} "]
        or [column for column in signed if wanted in words.fold(column.name)]
    )
    if not found:
        names = listing(column.name for column in columns)
        raise columns[0].document.error(f"{option} names {quote(text)}, but the columns of numbers are {names}")
    return found


def _signs(text: str) -> set[str]:
    """The signs in a name. A dash that joins or parts two words is none."""
    return set(
        re.findall(r"\+|-", re.sub(r"(?<=[^\W_])-(?=[^\W_])|(?<=\S) - (?=\S)", " ", text.replace("\u2212", "-")))
    )


def _tell_apart(tables: list[list[Column]]) -> None:
    """Where tables have columns of the same name, adds each table's to them, so that an option can choose."""
    names = [name for table in tables for name in {column.name for column in table}]
    for number, table in enumerate(tables, 1):
        sheet = table[0].layout.sheet
        is_alone = sum(other[0].layout.sheet.title == sheet.title for other in tables) == 1
        for column in [column for column in table if names.count(column.name) > 1]:
            column.block = f"{sheet.title if is_alone and sheet.title else f'table {number}'} {column.block}".strip()


def _columns(table: DatedSheet) -> list[Column]:
    layout = find_layout(table)
    time, document = find_time_columns(layout), table.sheet.document
    others = [i for i in range(len(layout.headings)) if i not in time.used and i not in time.across]
    ids = [i for i in others if _identifies(layout, i)]
    numeric = [i for i in others if i not in ids and _holds_numbers(layout, i)]
    texts = [i for i in others if i not in ids and i not in numeric]
    if not numeric and not time.across:
        raise NoTableError(f"{document.name}: no column beside the times holds numbers")
    width = len(time.across) or 1
    groups = group_rows(layout, texts, ids, time.axis.wall[::width])
    document.limit(len(groups) * (1 if time.across else len(numeric)), _MAX_SERIES, "series")
    span = _span(time.axis.wall)
    body, columns, above = np.array(layout.body), [], _meters_above(layout, numeric)
    for group in groups:
        rows = [layout.sheet.rows[row] for row in body[group.index].tolist()]
        axis = time.axis.take((group.index[:, None] * width + np.arange(width)).ravel())
        found: dict[int | None, tuple[str, list[str]]] = {}
        if time.across:
            # Here only the words around the times, and the headings of the labels, can say what the values are.
            around = re.sub(r"[0-9:-]+|\b[AP]M\b", " ", layout.headings[time.across[0]])
            about = [layout.headings[i] for i in texts if words.ENERGY(layout.headings[i])]
            found[None] = " ".join([*around.split(), *about]), [row[i] for row in rows for i in time.across]
        else:
            found = {i: _without_unit(layout.headings[i], [row[i] for row in rows]) for i in numeric}
        for i, (heading, cells) in found.items():
            meter, indices = above.get(i, group.meter), np.repeat(body[group.index], width)
            columns.append(
                Column(layout, i, heading, group.label, group.block, meter, group.titles, cells, indices, axis, span)
            )
    return columns


def _span(wall: Ints) -> tuple[int, int]:
    """The first and last time, but for a lone one that lies days from all others."""
    times = distinct_times(wall)
    if len(times) < 10:
        return int(times[0]), int(times[-1])
    far = max(2 * DAY, 10 * usual_step(times))
    return int(times[int(times[1] - times[0] > far)]), int(times[-1 - int(times[-1] - times[-2] > far)])


def _without_unit(heading: str, cells: list[str]) -> tuple[str, list[str]]:
    """Moves a unit that follows each number into the heading."""
    if unit := numbers.UNIT_AFTER.search(next(filter(None, cells), "")):
        return f"{heading} ({unit[1]})", [cell.removesuffix(unit[1]).rstrip() for cell in cells]
    return heading, cells


def _meters_above(layout: Layout, numeric: list[int]) -> dict[int | None, str]:
    """Each column's metering point, where headings or the titles right above them name one for each."""
    above = next(iter(layout.blocks.values()))
    found = {i: titles.point_id_in([layout.headings[i], *(cells[i] for cells in above[-30:])]) for i in numeric}
    if len(set(found.values()) - {""}) > 1:
        return dict(found.items())
    return {i: meter for i in numeric if (meter := titles.point_id_in([layout.headings[i]]))}


def _identifies(layout: Layout, column: int) -> bool:
    heading, sample = layout.headings[column], layout.sample(column)
    if energy_unit(heading) or words.LABEL(heading) or words.fold(heading) == "id":
        return False
    if sample and all(re.fullmatch("'?[0-9]{7,}", cell) for cell in sample) and len(set(sample)) < len(sample) / 8:
        return not named_direction(heading) and not words.COUNTER(heading)  # Whatever its heading calls it.
    is_measured = titles.point_id_in([heading]) or any(re.fullmatch("-?[0-9]*[.,][0-9]+", cell) for cell in sample)
    return names_id(heading) and not is_measured and (words.METERING_POINT(heading) or not named_direction(heading))


def _holds_numbers(layout: Layout, column: int) -> bool:
    heading = layout.headings[column]
    sample = layout.sample(column) or [cell for cell in set(layout.cells(column)) if not numbers.is_blank(cell)]
    count = sum(numbers.is_number(cell) for cell in sample)
    if not energy_unit(heading) and all(len(cell) >= 10 and cell.isdigit() for cell in sample):
        return False  # An id.
    if words.LABEL(heading) and not energy_unit(heading) and len(set(sample)) < min(9, len(sample) / 2):
        return False  # The number of a register.
    return count > 0 and count >= len(sample) * (0.1 if energy_unit(heading) else 0.5)
