"""Tables with named columns, such as order books and member lists."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

from peerwatt_files.formats import numbers
from peerwatt_files.formats.document import open_document
from peerwatt_files.formats.sheet import NoTableError, Sheet, in_each_sheet, listing, quote, read_sheets
from peerwatt_files.formats.words import fold
from peerwatt_files.options import NO_OPTIONS, Options
from peerwatt_files.time import stamps
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger(__name__)

_TITLE_ROWS = 100
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|Ã[^\x00-\x7f]|\ufffd")  # Another encoding, read as Windows-1252.
_GUARD = re.compile(r"^'(?=[-+=@'0-9])")  # What keeps text from becoming a formula or a number.


class _Table:
    def __init__(self, sheet: Sheet, header: int, columns: dict[str, int]) -> None:
        self.sheet, self.headings, self.columns = sheet, sheet.rows[header], columns
        self.body = [i for i in range(header + 1, len(sheet.rows)) if self._holds_data(sheet.rows[i])]
        last = [cell for row in self.body[-1:] for cell in sheet.rows[row] if cell and not numbers.is_number(cell)]
        if len(last) == 1 and fold(last[0]) in ("total", "totals", "sum"):
            log.warning("%s, row %d: left out as a row of totals", sheet.document.name, sheet.numbers[self.body.pop()])
        self._marks: dict[str, str | None] = {}
        self._days: dict[str, dict[str, int | None]] = {}
        width = max(i for i, heading in enumerate(self.headings) if heading) + 1
        for row in self.body:
            if any(sheet.rows[row][max(width, sheet.lengths[header]) :]):
                cause = "it has more cells than there are headings; put quotation marks around a cell that holds a"
                raise sheet.error(
                    row, None, f"{cause} {sheet.separator!r}" if sheet.separator else "a cell has no heading"
                )

    def _holds_data(self, cells: list[str]) -> bool:
        comment = cells[0].startswith("# ") and not any(cells[1:])
        return cells != self.headings and not comment and any(cells[i] for i in self.columns.values())

    def cells(self, *columns: str) -> list[str]:
        return [self.sheet.rows[row][self.columns[column]] for column in columns for row in self.body]

    def mark(self, column: str) -> str | None:
        if column not in self._marks:
            self._marks[column] = numbers.decimal_mark(self.sheet, self.cells(column), self.cells(*self.columns))
        return self._marks[column]

    def days(self, column: str) -> dict[str, int | None]:
        if column not in self._days:
            dates = [moment.date for cell in self.cells(column) for moment in stamps.parse_moments(cell) if moment.date]
            self._days[column] = stamps.day_numbers(self.sheet.document, dict.fromkeys(dates))
        return self._days[column]


@dataclass(frozen=True)
class TableRow:
    """One row of a table, whose cells are read by the column's name. Errors name the row and column."""

    _table: _Table
    _index: int

    @property
    def number(self) -> int:
        """The row's number, as an editor or a spreadsheet shows it."""
        return self._table.sheet.numbers[self._index]

    def heading(self, column: str) -> str:
        """A column's heading as the file spells it, with any unit."""
        return self._table.headings[self._table.columns[column]] if column in self._table.columns else column

    def other_headings(self, columns: Collection[str]) -> list[str]:
        """The headings of the table's columns that hold anything, and are not among these."""
        table = self._table
        read = {table.columns[column] for column in columns if column in table.columns}
        others = (i for i in range(len(table.headings)) if i not in read)
        return [table.headings[i] for i in others if any(table.sheet.rows[row][i] for row in table.body)]

    def error(self, column: str, cause: str) -> PeerwattError:
        """An error to raise, which names this row and the column."""
        return self._table.sheet.error(self._index, self.heading(column), cause)

    def has(self, column: str) -> bool:
        """Whether the table has the column, and this row's cell in it is not empty."""
        return bool(self._cell(column))

    def text(self, column: str) -> str:
        """The cell's text, which must not be empty."""
        if not self.has(column):
            raise self.error(column, "the cell is empty")
        return _GUARD.sub("", self._cell(column))

    def decimal(self, column: str) -> Decimal:
        """The cell's exact number."""
        try:
            return numbers.parse_number(self.text(column), self._table.mark(column))
        except ValueError as error:
            # Not every command that reads a table has the option.
            cause = re.sub("say whether.*", "write it without thousands, or with a fourth decimal", str(error))
            raise self.error(column, cause) from None

    def time(self, column: str, zone: str | None = None) -> datetime:
        """The cell's time, in UTC. `zone` is for cells that carry no offset."""
        cell = self.text(column)
        moments = stamps.parse_moments(cell)
        day = self._table.days(column).get(moments[0].date or "") if len(moments) == 1 else None
        if day is None:
            raise self.error(column, f"{quote(cell)} is not a time like 2025-01-31 23:30")
        clock: tzinfo
        if moments[0].offset is not None:
            clock = timezone(timedelta(seconds=moments[0].offset))
        elif zone:
            clock = ZoneInfo(zone)
        else:
            raise self.error(column, f"{quote(cell)} has no time zone; add an offset like +01:00")
        local = datetime(1970, 1, 1, tzinfo=clock) + timedelta(day, moments[0].seconds or 0)
        if local.utcoffset() != local.replace(fold=1).utcoffset():
            raise self.error(column, f"the clocks of {zone} skip or repeat {quote(cell)}; add an offset like +01:00")
        return local.astimezone(UTC)

    def _cell(self, column: str) -> str:
        index = self._table.columns.get(column)
        return "" if index is None else self._table.sheet.rows[self._index][index]


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, Sequence[str]] | None = None,
    options: Options = NO_OPTIONS,
) -> list[TableRow]:
    """The rows below the first that names every required column, in any order, case and punctuation."""
    document = open_document(path, options)
    names = {
        column: [_key(name) for name in (column, *(aliases or {}).get(column, ()))] for column in (*required, *optional)
    }
    table, *others = in_each_sheet(document, read_sheets(document), partial(_find, required, names))
    if others:
        sheets = listing(each.sheet.title for each in (table, *others))
        raise document.error(f"the sheets {sheets} each hold such a table; save the one that is meant by itself")
    if document.guessed_encoding and not all(cell.isascii() for cell in table.cells(*table.columns)):
        if any(_GARBLED.search(cell) for cell in table.cells(*table.columns)):
            raise document.error("it is neither UTF-8 nor Western European text; save it as UTF-8")
        log.warning(
            "%s is not Unicode, and was read as %s; if names look wrong, save it as UTF-8",
            path,
            document.guessed_encoding,
        )
    return [TableRow(table, row) for row in table.body]


def _find(required: Sequence[str], names: dict[str, list[str]], sheet: Sheet) -> _Table:
    nearest: tuple[int, list[str]] | None = None
    for row, cells in enumerate(sheet.rows[:_TITLE_ROWS]):
        whole = [_key(cell) for cell in cells]
        bare = [_key(re.sub(r"[(\[].*", "", cell)) for cell in cells]  # Without a unit or a remark.
        found: dict[str, list[int]] = {}
        for column, spellings in names.items():
            matches = (
                [i for i, key in enumerate(keys) if key == spelling and [i] not in found.values()]
                for spelling in spellings
                for keys in (whole, bare)
                if spelling in keys
            )
            if indices := next(filter(None, matches), None):
                found[column] = indices
        missing = [column for column in required if column not in found]
        if found and not missing:
            if twice := next((column for column, indices in found.items() if len(indices) > 1), None):
                raise sheet.error(row, None, f"more than one column is named {twice!r}")
            return _Table(sheet, row, {column: indices[0] for column, indices in found.items()})
        if nearest is None or len(missing) < len(nearest[1]):
            nearest = row, missing
    row, missing = nearest or (0, [])
    cause = f"no column is named {listing(missing)}; the headings are {listing(filter(None, sheet.rows[row]))}"
    raise NoTableError(str(sheet.error(row, None, cause)))


def _key(heading: str) -> str:
    return fold(heading).replace(" ", "")
