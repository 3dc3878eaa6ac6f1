"""Finds the dated rows of a table, and the headings and titles above them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.sheet import NoTableError, Sheet, distinct_cells, quote
from peerwatt_files.tables.splitting import DatedSheet, names_time, spread
from peerwatt_files.tables.titles import Titles
from peerwatt_files.time import stamps
from peerwatt_files.time.moments import ABSENT, Moments, TimeParser, parse_column
from peerwatt_files.time.series import Bools, Ints

_UNIT = re.compile(r"\[.*\]|\(.*\)|[km]?wh?|k?varh?|%|°.|\S+/\S+", re.IGNORECASE)


@dataclass(eq=False)
class Layout:
    """Where one table lies in a sheet: its dated rows, its headings and the titles above them."""

    dates: DatedSheet
    body: list[int]  # Indices into the sheet's rows.
    headings: list[str]
    blocks: dict[int, Titles]  # The titles above each block of rows, by the index in the sheet at which it starts.

    @property
    def sheet(self) -> Sheet:
        """The sheet that the table is in."""
        return self.dates.sheet

    @cached_property
    def titles(self) -> Titles:
        """The titles above the first row, and those of any sheet that the table was cut from."""
        return next(iter(self.blocks.values())) + self.sheet.context

    def cells(self, column: int) -> list[str]:
        """A column's cell in each dated row."""
        rows = self.sheet.rows
        return [rows[row][column] for row in self.body]

    def sample(self, column: int) -> list[str]:
        """Cells from all over a column, without the blank ones."""
        cells = (self.sheet.rows[row][column] for row in spread(self.body))
        return [cell for cell in cells if not numbers.is_blank(cell)]

    def moments(self, column: int, parser: TimeParser) -> Moments:
        """A column's dates or times in each dated row."""
        if (column, parser) == (self.dates.column, self.dates.parser):
            return self.dates.moments.take(np.array(self.body))
        return parse_column(self.cells(column), parser)


def find_layout(dates: DatedSheet) -> Layout:
    """Tells a table's readings from its headings, titles and sums."""
    dates = _with_dates_carried(dates)
    sheet, column, dated = dates.sheet, dates.column, dates.moments.dated

    def has_number(row: int) -> bool:
        return any(numbers.is_number(cell) for i, cell in enumerate(sheet.rows[row]) if i != column)

    dated_rows = np.flatnonzero(dated).tolist()
    first = next((row for row in dated_rows if has_number(row) and not _is_title(dates, dated, row)), None)
    if first is None:
        raise NoTableError(f"{sheet.document.name}: its rows have dates but no numbers")
    while first and dated[first - 1]:
        first -= 1
    if first and has_number(first - 1) and re.match(r"\d+[-/.]\d", cell := sheet.rows[first - 1][column]):
        raise sheet.error(first - 1, None, f"{quote(cell)} is not a date or a time")
    header, headings = _headings(sheet, first, column)
    above = [cells for row, cells in enumerate(sheet.rows[:first]) if row < header or sum(map(bool, cells)) == 1]
    blocks, left_out = {first: above}, []
    top = {tuple(cells) for cells in sheet.rows[:first]}
    others = (first + np.flatnonzero(~dated[first:])).tolist()
    for rows in np.split(others, np.flatnonzero(np.diff(others) > 1) + 1) if others else ():
        between = [sheet.rows[row] for row in rows]
        heads_block = any(cells in sheet.rows[header:first] for cells in between[1:])
        for row, cells in zip(rows.tolist(), between, strict=True):
            if tuple(cells) in top:
                continue
            is_title = not cells[column][:1].isdigit() and (heads_block or row > dated_rows[-1] or _is_id(cells))
            if has_number(row) and not is_title and not words.TOTAL(" ".join(cells)):
                raise sheet.error(row, headings[column], f"{quote(cells[column])} is not a date or a time")
            left_out.append(row)
        blocks[int(rows[-1]) + 1] = [cells for cells in between if cells not in sheet.rows[header:first]]
    if left_out:
        sheet.document.note(f"Left out rows with no date: {len(left_out)}, from row {sheet.numbers[left_out[0]]}.")
    layout = Layout(dates, (first + np.flatnonzero(dated[first:])).tolist(), headings, blocks)
    _leave_out_sums(layout)
    _check_widths(layout, header, first)
    return layout


def time_parser(heading: str, sample: list[str]) -> TimeParser | None:
    """How to read a column, if most of it is dates or times. A bare number is one only under such a heading."""
    parsers: list[TimeParser] = [stamps.parse_moments]
    if names_time(heading):
        parsers.append(stamps.parse_serial)
    elif names_id(heading) and all(map(str.isdigit, sample)):
        return None
    return next((p for p in parsers if 2 * sum(bool(p(cell)) for cell in sample) > len(sample)), None)


def names_id(heading: str) -> bool:
    """Whether a heading is that of a metering point, a meter or an account."""
    return words.METERING_POINT(heading) or words.SERIAL(heading) or words.ACCOUNT(heading)


def _is_id(cells: list[str]) -> bool:
    return names_id(next(filter(None, cells)))


def _is_title(dates: DatedSheet, dated: Bools, row: int) -> bool:
    """Whether a dated row only sums up the table below it, which then has headings of its own."""
    below = range(row + 1, min(row + 4, len(dated)))
    if dated[below].all() or dated[row:].sum() < 10:
        return False
    later = dates.sheet.rows[row + 1 : row + 30]
    heads = (cells for cells in later if names_time(cells[dates.column]) and not any(map(numbers.is_number, cells)))
    return any(sum(map(bool, cells)) > 1 and cells not in dates.sheet.rows[:row] for cells in heads)


def _with_dates_carried(dates: DatedSheet) -> DatedSheet:
    """Copies a date that is written once for its day, beside the times or above them, into each of its rows."""
    sheet, column, dated = dates.sheet, dates.column, dates.moments.dated
    day_rows = np.maximum.accumulate(np.where(dated, np.arange(len(dated)), -1))
    headers, carried = set(), False
    for row in np.flatnonzero(~dated & (day_rows >= 0)).tolist():
        cells, above = sheet.rows[row], sheet.rows[day_rows[row]]
        if dates.moments.counts[row]:
            if not stamps.parse_date(above[column]):
                continue
        elif cells[column] or words.TOTAL(" ".join(cells)) or not any(map(stamps.parse_moments, cells)):
            continue
        cells[column], carried = f"{above[column]} {cells[column]}".strip(), True
        if sum(map(bool, above)) == 1:
            headers.add(int(day_rows[row]))
    if not carried:
        return dates
    sheet = sheet.part((row for row in range(len(dated)) if row not in headers), slice(None), sheet.context)
    return replace(dates, sheet=sheet, moments=parse_column(sheet.column(column), dates.parser))


def _leave_out_sums(layout: Layout) -> None:
    """Takes out the dated rows that sum up a day: those that say so, or have no time of day where the others do."""
    moments = layout.moments(layout.dates.column, layout.dates.parser)
    seconds, days = moments.seconds[:, 0], len(moments.dates)
    # A spreadsheet writes midnight as a bare date, but then always.
    sums = (seconds == ABSENT) & bool(np.isin(seconds, (0, stamps.DAY)).any())
    for column in range(len(layout.headings)):
        sample = layout.sample(column)
        is_clock = column != layout.dates.column and sample and time_parser("", sample) and ":" in sample[0]
        if is_clock and not any(moment.date for moment in stamps.parse_moments(sample[0])):
            cells, places = distinct_cells(layout.cells(column))
            blank = _rows_with([not cell for cell in cells], places)
            sums |= _rows_with([words.TOTAL(cell) for cell in cells], places) | (blank & (blank.sum() == days > 1))
    if 0 < sums.sum() < len(sums) / 4:
        first = layout.sheet.numbers[layout.body[int(sums.argmax())]]
        layout.sheet.document.note(f"Left out rows that sum up a day: {sums.sum()}, from row {first}.")
        layout.body = np.array(layout.body)[~sums].tolist()


def _rows_with(chosen: list[bool], places: Ints) -> Bools:
    return np.array(chosen, dtype=np.bool_)[places]


def _headings(sheet: Sheet, first: int, date_column: int) -> tuple[int, list[str]]:
    """The row where the headings start, and each column's, joined where it spans rows."""
    data = sheet.rows[first : first + 200]
    used = [i for i in range(len(data[0])) if i != date_column and any(numbers.is_number(row[i]) for row in data)]
    start, parts = first, list[list[str]]()
    for row in reversed(range(max(0, first - 12), first)):
        cells = sheet.rows[row]
        filled = sum(bool(cells[i]) for i in used)
        if not parts:
            if not (filled or (cells[date_column] and sum(map(bool, cells)) > 1)) or (
                words.TOTAL(cells[date_column]) and not words.TIME(cells[date_column])
            ):
                continue  # A remark, or sums, between the headings and the data.
        else:
            # A row of units has the names above it; so have names that repeat, as one for each of several meters.
            names = [name for i in used if (name := " ".join(part[i] for part in parts).strip())]
            only_units = not names_time(" ".join(part[date_column] for part in parts)) and (
                all(_UNIT.fullmatch(name) for name in names) or words.TIME(cells[date_column])
            )
            if not only_units and len(set(names)) == len(names):
                break
            if 2 * filled < len(used) or any(stamps.parse_moments(cell) for cell in cells):
                continue
        start = row
        parts.insert(0, cells)
    return start, [" ".join(part[i] for part in parts if part[i]) for i in range(len(data[0]))]


def _check_widths(layout: Layout, header: int, first: int) -> None:
    """A number split at its decimal comma would otherwise be read without its fraction."""
    sheet = layout.sheet
    if sheet.separator != ",":
        return
    width = max(sheet.lengths[header:first], default=Counter(sheet.lengths).most_common(1)[0][0])
    for row in layout.body:
        if sheet.lengths[row] > width and any(map(str.isdigit, sheet.rows[row][width:])):
            cause = "it has more cells than there are headings, as when commas both part cells and mark decimals"
            raise sheet.error(row, None, f"{cause}; save the file with semicolons")
