"""Finds the dates in a sheet, and cuts it into its tables: side by side, or one below another."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.directions import without_directions
from peerwatt_files.formats.sheet import NoTableError, Sheet
from peerwatt_files.time import stamps
from peerwatt_files.time.moments import Moments, TimeParser, parse_column

_TOP_ROWS = 200
_LEAST_ROWS = 3  # Fewer dated rows above a table are its titles, such as the period that it covers.
_MOST_TABLES = 200
_PARSERS: list[TimeParser] = [stamps.parse_moments, stamps.parse_serial]


@dataclass(frozen=True, eq=False)
class DatedSheet:
    """A sheet, and the first of its columns that holds dates throughout."""

    sheet: Sheet
    column: int
    parser: TimeParser
    moments: Moments  # Of that column, in every row.


def split_tables(sheet: Sheet) -> list[DatedSheet]:
    """The tables of dated rows in a sheet. Blocks of rows under the same headings are one table."""
    _join_date_parts(sheet)
    tables = []
    for strip in _side_by_side(sheet):
        whole = _with_dates(strip)
        parts = _stacked(whole)
        tables += [] if parts else [whole]
        for part in parts:
            with suppress(NoTableError):
                tables.append(_with_dates(part))
    return tables


def names_time(heading: str) -> bool:
    """Whether a heading is one under which a bare number may be a time."""
    return (words.TIME(heading) or words.START(heading) or words.END(heading)) and "wh" not in heading.lower()


def spread(rows: list[int]) -> list[int]:
    """About a hundred of these rows, from all over."""
    return rows[:: len(rows) // 97 + 1]


def _with_dates(sheet: Sheet) -> DatedSheet:
    rows = [sheet.rows[row] for row in spread(list(range(len(sheet.rows))))]
    for sample in (rows, sheet.rows[:_TOP_ROWS]):  # A date that is written once a day may fall between the first.
        counts: dict[tuple[int, TimeParser], int] = {}
        for column in range(len(sheet.rows[0])):
            above = [cell for row in sheet.rows[:60] if not numbers.is_number(cell := row[column])]
            for parser in _PARSERS if any(map(names_time, above)) else _PARSERS[:1]:
                counts[column, parser] = sum(bool((m := parser(row[column])) and m[0].date) for row in sample)
        if most := max(counts.values()):
            column, parser = next(key for key, count in counts.items() if count >= 0.8 * most)
            return DatedSheet(sheet, column, parser, parse_column(sheet.column(column), parser))
    raise NoTableError(f"{sheet.document.name}: no column holds dates, such as 2025-01-31 23:30")


def _join_date_parts(sheet: Sheet) -> None:
    """Where year, month and day have a column each, puts the whole date in the year's."""
    for row, cells in enumerate(sheet.rows[:_TOP_ROWS]):
        if any(cell[:1].isdigit() for cell in cells):
            continue
        found = [
            [i for i, cell in enumerate(cells) if cell and not part.removed_from(cell) and part(cell)]
            for part in (words.YEAR, words.MONTH, words.DAY)
        ]
        if all(found):
            year, month, day = (indices[0] for indices in found)
            for below in sheet.rows[row + 1 :]:
                if below[year].isdigit():
                    below[year], below[month], below[day] = f"{below[year]}-{below[month]}-{below[day]}", "", ""
            return


def _is_date(cell: str) -> bool:
    moments = stamps.parse_moments(cell)
    return bool(moments and moments[0].date)


def _is_reading(cells: list[str]) -> bool:
    return any(map(_is_date, cells)) and any(map(numbers.is_number, cells))


def _side_by_side(sheet: Sheet) -> list[Sheet]:
    """A new table starts at dates that stand between numbers, if they repeat a heading, or stand apart."""
    top = sheet.rows[:_TOP_ROWS]
    first = next((row for row in range(1, len(top) - 1) if all(map(_is_reading, top[row : row + 2]))), None)
    if first is None:
        return [sheet]
    headings = top[first - 1]
    rows = [*top[first : first + 20], *(sheet.rows[row] for row in spread(list(range(first, len(sheet.rows)))))]
    dated = [i for i in range(len(headings)) if any(_is_date(cells[i]) for cells in rows[:20])]
    cuts = [0]
    for before, column in pairwise(dated):
        sides = slice(before + 1, column), slice(column + 1, None)
        if not all(any(numbers.is_number(cell) for cells in rows for cell in cells[side]) for side in sides):
            continue
        name = _bare_heading(headings[column])
        repeated = name and name == _bare_heading(headings[dated[0]])
        spaced = not any(cells[column - 1] for cells in (headings, *rows))
        outlasts = sum(bool(cells[column]) and not any(cells[:column]) for cells in rows) > 1
        if repeated or outlasts or (spaced and names_time(headings[column])):
            start = column - dated[0]  # With the columns that each table has before its dates.
            cuts.append(start if start > before and headings[start:column] == headings[: dated[0]] else column)
    if len(cuts) == 1:
        return [sheet]
    sheet.document.limit(len(cuts), _MOST_TABLES, "tables")
    everything, titles = range(len(sheet.rows)), top[: first - 1]
    return [sheet.part(everything, slice(*ends), titles) for ends in pairwise([*cuts, len(headings)])]


def _bare_heading(heading: str) -> str:
    return re.sub("[0-9 ]", "", without_directions(heading))


def _stacked(whole: DatedSheet) -> list[Sheet]:
    """The rows under each distinct row of headings, with their titles. Nothing, if there is only one."""
    sheet, reading = whole.sheet, whole.moments.dated
    for row in np.flatnonzero(~reading).tolist():
        cells = sheet.rows[row]
        reading[row] = bool(whole.moments.counts[row]) or (sum(map(bool, cells)) > 1 and _is_reading(cells))
    edges = np.flatnonzero(np.diff(reading, prepend=False, append=False)).tolist()
    tables: dict[tuple[str, ...], list[int]] = {}
    current, start, titles = None, 0, list[list[str]]()
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        headings = _headings_above(sheet, max(start, first - 4), first)
        if not tables and stop - first < _LEAST_ROWS and stop < edges[-1]:
            continue
        if current is None:
            titles = sheet.rows[: max(first - 1, 0)]
        current = headings or current or ()
        tables.setdefault(current, []).extend(range(start, stop))
        start = stop
    if len(tables) < 2 or current is None:
        return []
    sheet.document.limit(len(tables), _MOST_TABLES, "tables")
    tables[current].extend(range(start, len(sheet.rows)))
    return [sheet.part(rows, slice(None), sheet.context + titles) for rows in tables.values()]


def _headings_above(sheet: Sheet, start: int, first: int) -> tuple[str, ...]:
    """The cells of the rows that head the readings from `first` on, if any do. A row of units is one of them."""
    below = sheet.rows[first]
    times = [i for i, cell in enumerate(below) if stamps.parse_moments(cell) or stamps.parse_serial(cell)]
    for row in reversed(range(start, first)):
        cells = sheet.rows[row]
        heads_time = any(names_time(cells[i]) and not words.TOTAL(cells[i]) for i in times)
        heads_number = any(cell and numbers.is_number(value) for cell, value in zip(cells, below, strict=True))
        if heads_time and heads_number:
            units = [cell for cells in sheet.rows[row + 1 : first] for cell in cells[1:]]
            return tuple(filter(None, [*cells, *units]))
    return ()
