"""Rows of text cells, whether the file is delimited text, a workbook or JSON."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar
from unicodedata import is_normalized, normalize

import numpy as np
from numpy.typing import NDArray

from peerwatt_files.formats import json_rows, workbook
from peerwatt_files.formats.document import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Document
from peerwatt_runtime.errors import PeerwattError

_SEPARATORS = "\t;|,"
_PADDING = " \t\n\xa0\u202f\u200b\u200e\u200f\ufeff"
T = TypeVar("T")
H = TypeVar("H", bound=Hashable)


@dataclass
class Sheet:
    """A rectangle of text cells. Blank rows are left out, and the others are trimmed and filled to one width."""

    document: Document
    rows: list[list[str]]
    numbers: list[int]  # Of each row, as an editor or a spreadsheet shows it.
    lengths: list[int]  # Of each row before it was filled.
    separator: str = ""
    title: str = ""  # In a workbook.
    context: list[list[str]] = field(default_factory=list)  # The titles of the sheet that this table was cut from.

    def column(self, index: int) -> list[str]:
        """A column's cell in each row."""
        return [cells[index] for cells in self.rows]

    def part(self, rows: Iterable[int], columns: slice, context: list[list[str]]) -> "Sheet":
        """Some rows and columns as a sheet of their own, without the rows that are blank in it."""
        kept = [row for row in rows if any(self.rows[row][columns])]
        lengths = [len(range(self.lengths[row])[columns]) for row in kept]
        cells, numbers = [self.rows[row][columns] for row in kept], [self.numbers[row] for row in kept]
        return Sheet(self.document, cells, numbers, lengths, self.separator, self.title, context)

    def error(self, row: int, heading: str | None, cause: str) -> PeerwattError:
        """An error to raise, with the file, sheet, row and column before the cause."""
        where = f", sheet {self.title!r}" if self.title else ""
        column = f", column {quote(heading)}" if heading else ""
        return PeerwattError(f"{self.document.name}{where}, row {self.numbers[row]}{column}: {cause}")


class NoTableError(PeerwattError):
    """The table that was looked for is not in this sheet, and may be in another."""


def quote(text: str) -> str:
    """A user's text as it is safe to show in a message of one line."""
    return repr(text if len(text) <= 100 else text[:97] + "...")


def listing(texts: Iterable[str]) -> str:
    """Up to 30 distinct texts, quoted for a message."""
    shown = list(dict.fromkeys(texts))
    return ", ".join(map(quote, shown[:30])) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")


def distinct_cells(cells: Sequence[H]) -> tuple[list[H], NDArray[np.int64]]:
    """Each distinct cell once, and the place of every cell in that list. Most columns have few to parse."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))


def read_sheets(document: Document) -> list[Sheet]:
    """Splits a document into cells: one sheet for text or JSON, and one for each of a workbook's."""
    if document.is_zip:
        sheets = workbook.read_rows_by_sheet(document)
        return [_rectangle(document, _unwrapped(enumerate(rows, 1)), title=title) for title, rows in sheets.items()]
    text = document.text()
    if re.match(r'\s*(\{|\[\s*[\[\]{"])', text):
        return [_rectangle(document, _unwrapped(enumerate(rows, 1))) for rows in json_rows.read_tables(document, text)]
    if re.match(r"\s*<[?!a-zA-Z]", text):
        raise document.error("this is a web page or XML, not a table; save the table as .xlsx or CSV")
    document.limit(text.count("\n"), MAX_ROWS, "rows")
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared and declared[1] in _SEPARATORS:
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text)
    document.limit(text.count(separator), MAX_CELLS, "cells")
    if (plain := _trimmed_if_plain(text, separator)) is not None:
        return [_rectangle(document, enumerate([line.split(separator) for line in plain.split("\n")], 1), separator)]
    return [_rectangle(document, _unwrapped(_split(document, text, separator)), separator)]


def in_each_sheet(document: Document, sheets: list[Sheet], find: Callable[[Sheet], T]) -> list[T]:
    """What `find` makes of each sheet that holds its table. There is at least one."""
    found, failures = [], []
    for sheet in sorted(sheets, key=lambda sheet: -len(sheet.rows)):
        try:
            if sheet.rows:
                found.append(find(sheet))
        except NoTableError as failure:
            failures.append(failure)
    if not found:
        raise failures[0] if failures else document.error("it is empty")
    return found


def _separator(text: str) -> str:
    """The one that splits the most lines into the same number of cells. A comma may be a decimal mark."""
    lines = text[:200_000].split("\n")[:400]
    lines = [re.sub(r'"[^"]*"', "", line) if line.count('"') > 2 else line for line in lines if line.strip()]

    def agreement(separator: str) -> float:
        counts = Counter(count for line in lines if (count := line.count(separator)))
        score = (counts.total() + max(counts.values(), default=0)) / 2
        return score * 0.6 if separator == "," else score

    best = max(_SEPARATORS, key=agreement)
    spaced = {len(line.split()) for line in lines}
    return " " if not agreement(best) and len(spaced) == 1 and min(spaced) > 2 else best


def _split(document: Document, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text, newline="\n")
    reader = csv.reader(chain(lines, ["\0"]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):  # The end of the file was reached inside a cell.
                break
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise PeerwattError(f"{document.name}, row {line}: a quotation mark is never closed, or a cell is far too long")


def _trimmed_if_plain(text: str, separator: str) -> str | None:
    """The text without spaces around its cells, if splitting it is all that it then needs. That is much quicker."""
    for edge in (separator, "\n"):
        text = text.replace(f" {edge}", edge).replace(f"{edge} ", edge)
    padding = (character for character in _PADDING if character not in f" \n{separator}")
    marks = '"', "```", f" {separator}", f"{separator} ", " \n", "\n ", *padding
    is_plain = separator != " " and not any(mark in text for mark in marks) and is_normalized("NFC", text)
    return text.strip(" ") if is_plain else None


def _unwrapped(rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    """The rows trimmed, in composed Unicode, and without a code fence or the ="..." that keeps digits as text."""
    for number, raw in rows:
        cells = [normalize("NFC", cell.strip(_PADDING)) for cell in raw]
        if cells and not cells[0].startswith("```"):
            yield number, [cell[2:-1].strip() if cell[:2] == '="' and cell[-1] == '"' else cell for cell in cells]


def _rectangle(
    document: Document, rows: Iterable[tuple[int, list[str]]], separator: str = "", title: str = ""
) -> Sheet:
    sheet = Sheet(document, [], [], [], separator, title)
    for number, cells in rows:
        if any(cells):
            sheet.rows.append(cells)
            sheet.numbers.append(number)
    sheet.lengths = list(map(len, sheet.rows))
    width = max(sheet.lengths, default=0)
    document.limit(width, MAX_COLUMNS, "columns")
    document.limit(width * len(sheet.rows), MAX_CELLS, "cells")
    for cells in sheet.rows:
        if len(cells) < width:
            cells += [""] * (width - len(cells))
    return sheet
