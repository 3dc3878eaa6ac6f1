"""A sheet of dated rows as named columns of numbers, one for each heading, label and meter."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cache, cached_property
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import Sheet, in_each_sheet, listing, quote, read_sheets
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.tables.axis import TimeAxis, find_time_columns
from peerwatt_files.tables.layout import Layout, find_layout
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints
from peerwatt_runtime.errors import PeerwattError

_MAX_SERIES = 20_000
_LARGEST = 1e13
_REGIONS = {
    "cet": "Europe/Brussels", "cest": "Europe/Brussels", "mesz": "Europe/Berlin", "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon", "bst": "Europe/London",
}  # fmt: skip


@dataclass(eq=False)
class Column:
    """One series of a table: the cells under one heading, in the rows of one label and meter."""

    layout: Layout
    heading: str
    label: str  # What its rows say of themselves, where rows of several kinds share the column.
    meter: str
    cells: list[str]
    rows: Ints  # Of the sheet.
    axis: TimeAxis

    @property
    def name(self) -> str:
        """Its label and heading, as messages give them."""
        return f"{self.label} {self.heading}".strip()

    @property
    def document(self) -> Document:
        """The file that it is in."""
        return self.layout.sheet.document

    @property
    def titles(self) -> list[str]:
        """The text that stands above its table."""
        return [cell for row in self.layout.titles for cell in row if cell]

    def error(self, index: int, cause: str) -> PeerwattError:
        """An error to raise, which names the row of the cell at this index."""
        return self.layout.sheet.error(int(self.rows[index]), self.heading, cause)

    @cached_property
    def values(self) -> Floats:
        """NaN where a cell is blank."""
        sheet, distinct = self.layout.sheet, dict.fromkeys(self.cells, np.nan)
        nearby = (cell for row in self.layout.body[:500] for cell in sheet.rows[row])
        mark = numbers.decimal_mark(sheet, distinct, nearby)
        for cell in distinct:
            try:
                if not numbers.is_blank(cell):
                    distinct[cell] = float(numbers.parse_number(cell, mark))
                if abs(distinct[cell]) > _LARGEST:
                    raise ValueError(f"{quote(cell)} is too large to be a reading")
            except ValueError as error:
                raise self.error(self.cells.index(cell), str(error)) from None
        return np.array([distinct[cell] for cell in self.cells])

    @cached_property
    def stated_zone(self) -> tzinfo | None:
        """The zone that the heading of the times names, or a title about the zone."""
        about_zone = words.Words("time_zone zeitzone tijdzone fuseau utc_offset*")
        for key, value in title_facts(self.layout.titles):
            if words.fold(key) == "utc offset seconds" and re.fullmatch("-?[0-9]{1,5}", value):
                return clock.fixed_zone(int(value)) if abs(int(value)) <= 14 * 3600 else None
        for text in (self.axis.heading, *(value for key, value in title_facts(self.layout.titles) if about_zone(key))):
            if found := re.search(r"(?:UTC|GMT) ?([-+])(1[0-4]|0?[0-9])(?::?([0-5][0-9]))?\b", text):
                return clock.fixed_zone(int(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60))
            if found := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", text):
                try:
                    return ZoneInfo(found[0])
                except (LookupError, OSError):
                    pass
            names = words.fold(text).split()
            if region := next((_REGIONS[name] for name in names if name in _REGIONS), None):
                return ZoneInfo(region)
            if "utc" in names or "gmt" in names:
                return UTC
        return None


def title_facts(titles: list[list[str]]) -> list[tuple[str, str]]:
    """What titles may state, as a key before a colon, to the left of its value, or above it."""
    pairs: list[tuple[str, str]] = []
    for above, cells in zip([[], *titles[:100]], titles[:100], strict=False):
        pairs += [(key, value.strip()) for key, _, value in (cell.partition(":") for cell in cells)]
        pairs += [*pairwise(cells), *zip(above, cells, strict=False)]
    return [(key, value) for key, value in pairs if key and value]


def read_columns(document: Document, sheets: list[Sheet]) -> list[list[Column]]:
    """The columns of each sheet that has dated rows, longest first."""
    return in_each_sheet(document, sheets, _columns)


def main_columns(document: Document) -> list[Column]:
    """The columns of the longest sheet that hold any number."""
    first, *others = read_columns(document, read_sheets(document))
    if others:
        document.note(f"Only the sheet {first[0].layout.sheet.title!r} was read.")
    columns = [column for column in first if not all(map(numbers.is_blank, set(column.cells)))]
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
    """The columns with this name, or else those whose name holds it."""
    wanted = words.fold(text)
    found = (
        [column for column in columns if wanted in (words.fold(column.name), words.fold(column.heading))]
        or [column for column in columns if f" {wanted} " in f" {words.fold(column.name)} "]
        or [column for column in columns if wanted in words.fold(column.name)]
    )
    if not found:
        names = listing(column.name for column in columns)
        raise columns[0].document.error(f"{option} names {quote(text)}, but the columns of numbers are {names}")
    return found


def _columns(sheet: Sheet) -> list[Column]:
    layout = find_layout(sheet)
    time = find_time_columns(layout)
    others = [i for i in range(len(layout.headings)) if i not in time.used and i not in time.across]
    meters = [i for i in others if _identifies(layout.headings[i])]
    numeric = [i for i in others if i not in meters and _holds_numbers(layout, i)]
    texts = [i for i in others if i not in meters and i not in numeric]
    if not numeric and not time.across:
        raise sheet.document.error("no column beside the times holds numbers")
    width = len(time.across) or 1
    groups = _groups(layout, texts, meters, time.axis.wall[::width])
    sheet.document.limit(len(groups) * (1 if time.across else len(numeric)), _MAX_SERIES, "series")
    body, columns = np.array(layout.body), []
    for (label, meter), members in groups.items():
        index = np.array(members)
        rows = [sheet.rows[row] for row in body[index].tolist()]
        axis = time.axis.take((index[:, None] * width + np.arange(width)).ravel())
        if time.across:
            # Here only the words around the times, and the headings of the labels, can say what the values are.
            around = re.sub(r"[0-9:-]+|\b[AP]M\b", " ", layout.headings[time.across[0]])
            about = [layout.headings[i] for i in texts if words.ENERGY(layout.headings[i])]
            cells = [row[i] for row in rows for i in time.across]
            heading = " ".join([*around.split(), *about])
            columns.append(Column(layout, heading, label, meter, cells, np.repeat(body[index], width), axis))
            continue
        for i in numeric:
            heading, cells = layout.headings[i], [row[i] for row in rows]
            if unit := numbers.UNIT_AFTER.search(next(filter(None, cells), "")):
                heading, cells = f"{heading} ({unit[1]})", [cell.removesuffix(unit[1]).rstrip() for cell in cells]
            columns.append(Column(layout, heading, label, meter, cells, body[index], axis))
    return columns


def _identifies(heading: str) -> bool:
    measures = energy_unit(heading) or words.LABEL(heading) or words.LOAD(heading) or words.EXPORT(heading)
    return words.METER(heading) and not measures and words.fold(heading) != "id"


def _holds_numbers(layout: Layout, column: int) -> bool:
    heading = layout.headings[column]
    sample = layout.sample(column) or [cell for cell in set(layout.cells(column)) if not numbers.is_blank(cell)]
    count = sum(numbers.is_number(cell) for cell in sample)
    if not energy_unit(heading) and all(len(cell) >= 10 and cell.isdigit() for cell in sample):
        return False  # An id.
    if words.LABEL(heading) and not energy_unit(heading) and len(set(sample)) < min(9, len(sample) / 2):
        return False  # The number of a register.
    return count > 0 and count >= len(sample) * (0.1 if energy_unit(heading) else 0.5)


def _groups(layout: Layout, texts: list[int], meters: list[int], wall: Ints) -> dict[tuple[str, str], list[int]]:
    """The rows of each label and meter."""
    cells = {i: layout.cells(i) for i in (*texts, *meters)}
    labels = [i for i in texts if _is_label(layout.headings[i], set(cells[i]))]
    times = wall.tolist()

    def distinct(columns: list[int]) -> int:
        return len(set(zip(times, layout.sections, *(cells[i] for i in columns), strict=True)))

    # Where times repeat throughout, some other column must tell the rows apart.
    for i in texts:
        if (known := distinct(labels + meters)) > 0.8 * len(times):
            break
        if distinct([*labels, *meters, i]) > 1.2 * known and len(set(cells[i])) <= len(times) / 2:
            labels.append(i)
    meters = [i for i in meters if len(set(cells[i])) <= max(1, len(times) / 2)]  # Not an id of the row.
    meter = max(meters, key=lambda i: distinct([*labels, i]), default=None)
    groups: dict[tuple[str, str], list[int]] = {}
    spellings: dict[str, str] = {}

    @cache
    def first_spelling(text: str) -> str:
        return spellings.setdefault(words.fold(text) + re.sub("[^-+]", "", text), text)

    for row, parts in enumerate(zip(layout.sections, *(cells[i] for i in labels), strict=True)):
        label = first_spelling(" ".join(filter(None, parts)))
        groups.setdefault((label, "" if meter is None else first_spelling(cells[meter][row])), []).append(row)
    return groups


def _is_label(heading: str, values: set[str]) -> bool:
    values = values - {""}
    if not values or len(values) > 50 or words.STATUS(heading):
        return False
    if words.UNIT(heading) or words.Words("currency entity* statistic*")(heading):
        return True
    meanings = (energy_unit, words.IMPORT, words.EXPORT, words.LOAD, words.GENERATION, words.OTHER, words.NET)
    meaningful = [any(means(value) for means in meanings) or value in ("A+", "A-") for value in values]
    return all(meaningful) or (any(meaningful) and words.LABEL(heading))
