"""Finds the dated rows of a sheet, and the headings and titles above them."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.sheet import NoTableError, Sheet, quote
from peerwatt_files.time import stamps
from peerwatt_files.time.stamps import Moment

TimeParser = Callable[[str], tuple[Moment, ...]]
_TOP_ROWS = 200
_UNIT = re.compile(r"\[.*\]|\(.*\)|[km]?wh?|k?varh?|%|°.|\S+/\S+", re.IGNORECASE)


@dataclass
class Layout:
    """Where one table lies in a sheet: its dated rows, its headings and the titles above them."""

    sheet: Sheet
    body: list[int]  # Indices into the sheet's rows.
    headings: list[str]
    titles: list[list[str]]
    sections: list[str]  # For each row, the last line of words above it that names a flow.

    def cells(self, column: int) -> list[str]:
        """A column's cell in each dated row."""
        rows = self.sheet.rows
        return [rows[row][column] for row in self.body]

    def sample(self, column: int) -> list[str]:
        """Cells from all over a column, without the blank ones."""
        cells = (self.sheet.rows[row][column] for row in _spread(self.body))
        return [cell for cell in cells if not numbers.is_blank(cell)]


def find_layout(sheet: Sheet) -> Layout:
    """Finds the table of dated rows in a sheet."""
    _join_date_parts(sheet)
    column, parser = _date_column(sheet)

    def dated(row: int) -> bool:
        moments = parser(sheet.rows[row][column])
        return bool(moments and moments[0].date)

    def has_number(row: int) -> bool:
        return any(numbers.is_number(cell) for i, cell in enumerate(sheet.rows[row]) if i != column)

    dated_rows = [row for row in range(len(sheet.rows)) if dated(row)]
    first = next((row for row in dated_rows if has_number(row)), None)
    if first is None:
        raise NoTableError(f"{sheet.document.name}: its rows have dates but no numbers")
    while first and dated(first - 1):
        first -= 1
    if first and has_number(first - 1) and re.match(r"\d+[-/.]\d", cell := sheet.rows[first - 1][column]):
        raise sheet.error(first - 1, None, f"{quote(cell)} is not a date or a time")
    header, headings = _headings(sheet, first, column)
    layout = Layout(sheet, [], headings, sheet.rows[:header], [])
    section, left_out, known = "", [], set(dated_rows)
    top = {tuple(cells) for cells in sheet.rows[:first]}
    for row in range(first, len(sheet.rows)):
        cells = sheet.rows[row]
        if row not in known:
            text = " ".join(cells)
            if not cells[column] and any(stamps.parse_moments(cell) for cell in cells) and not words.TOTAL(text):
                cells[column] = sheet.rows[layout.body[-1]][column]  # A date written once for its day.
            elif has_number(row) and tuple(cells) not in top and not words.TOTAL(text):
                if row < dated_rows[-1] or cells[column][:1].isdigit():
                    raise sheet.error(row, headings[column], f"{quote(cells[column])} is not a date or a time")
                left_out.append(row)
                continue
            else:
                if not has_number(row) and (words.EXPORT(text) or words.IMPORT(text) or words.LOAD(text)):
                    section = "" if tuple(cells) in top else text.strip()
                if tuple(cells) not in top:
                    left_out.append(row)
                continue
        layout.body.append(row)
        layout.sections.append(section)
    if left_out:
        sheet.document.note(f"Left out rows with no date: {len(left_out)}, from row {sheet.numbers[left_out[0]]}.")
    _check_widths(layout, header, first)
    return layout


def time_parser(heading: str, sample: list[str]) -> TimeParser | None:
    """How to read a column, if most of it is dates or times. A bare number is one only under such a heading."""
    parsers: list[TimeParser] = [stamps.parse_moments]
    if _names_time(heading):
        parsers.append(stamps.parse_serial)
    elif words.METER(heading) and all(map(str.isdigit, sample)):
        return None
    return next((p for p in parsers if 2 * sum(bool(p(cell)) for cell in sample) > len(sample)), None)


def _names_time(heading: str) -> bool:
    return (words.TIME(heading) or words.START(heading) or words.END(heading)) and "wh" not in heading.lower()


def _spread(rows: list[int]) -> list[int]:
    return rows[:: len(rows) // 97 + 1]


def _date_column(sheet: Sheet) -> tuple[int, TimeParser]:
    rows = [sheet.rows[row] for row in _spread(list(range(len(sheet.rows))))]
    counts: dict[tuple[int, TimeParser], int] = {}
    for column in range(len(rows[0])):
        above = " ".join(cell for row in sheet.rows[:30] if not numbers.is_number(cell := row[column]))
        parsers: list[TimeParser] = (
            [stamps.parse_moments, stamps.parse_serial] if _names_time(above) else [stamps.parse_moments]
        )
        for parser in parsers:
            counts[column, parser] = sum(bool((m := parser(row[column])) and m[0].date) for row in rows)
    most = max(counts.values())
    if not most:
        raise NoTableError(f"{sheet.document.name}: no column holds dates, such as 2025-01-31 23:30")
    return next(key for key, count in counts.items() if count >= 0.8 * most)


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
            only_units = not words.TIME(" ".join(part[date_column] for part in parts)) and (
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
        if any(map(str.isdigit, sheet.rows[row][width:])):
            cause = "it has more cells than there are headings, as when commas both part cells and mark decimals"
            raise sheet.error(row, None, f"{cause}; save the file with semicolons")
