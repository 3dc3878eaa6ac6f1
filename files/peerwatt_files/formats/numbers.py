"""Numbers as they are written around the world."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from unicodedata import normalize

from peerwatt_files.formats.sheet import Sheet, quote

_BLANK = re.compile(
    r"[-\u2013\u2014?.]*|null|none|nan|n/?a|#n/a|n/e|n\.[ad]\.|unknown|unavailable|missing|no data", re.IGNORECASE
)
_NUMBER = re.compile(r"([-+]?)[$€£]?(-?)([0-9.,]{0,40}[0-9][.,]?)([eE][-+]?[0-9]{1,2})?(-?)[$€£]?")
_SPACED = re.compile(r"(?<=[0-9])[ \xa0\u202f\u2009'\u2019](?=[0-9]{3}(?![0-9]))|(?<=[$€£])\s|\s(?=[$€£])|^'")
UNIT_AFTER = re.compile(r"(?<=[0-9])\s*([kKM]?[wW][hH]?|°[CF]|W/m[2²]|%)$")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")  # A thousand, or a fraction.
_WITH_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(,[0-9]{2,3})*,[0-9]{3})(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?"),
}
_PLAIN = {mark: re.compile(rf"-?[0-9]{{1,12}}(?:\{mark}[0-9]{{1,25}})?") for mark in ".,"}


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says that there is no value, as "n/a" and "-" do."""
    return bool(_BLANK.fullmatch(cell))


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, with or without a unit after it."""
    parts = _parts(cell) or _parts(UNIT_AFTER.sub("", cell))
    return parts is not None and bool(_marks(parts[1]))


def parse_number(cell: str, mark: str | None) -> Decimal:
    """The exact number in a cell. Raises ValueError with the cause.

    `mark` is the decimal mark, for a cell that could be read with either.
    """
    parts = _parts(cell)
    marks = _marks(parts[1]) if parts else ""
    if not parts or not marks:
        raise ValueError(f"{quote(cell)} is not a number")
    sign, digits, exponent = parts
    if len(marks) == 1 or digits.isdigit():
        mark = marks[0]
    elif mark is None:
        raise ValueError(
            f"in {quote(cell)} the mark could be a decimal mark or set off thousands; "
            "say whether the decimal mark is a point or a comma with --decimal"
        )
    return Decimal(sign + digits.replace("," if mark == "." else ".", "").replace(",", ".") + exponent)


def parse_float(cell: str, mark: str | None) -> float:
    """As `parse_number`, but inexact and quicker, and NaN for a blank."""
    if _PLAIN[mark or "."].fullmatch(cell) and (mark or "." not in cell):
        return float(cell.replace(",", "."))
    return math.nan if is_blank(cell) else float(parse_number(cell, mark))


def decimal_mark(sheet: Sheet, *evidence: Iterable[str]) -> str | None:
    """The decimal mark of some cells, or None if it stays in doubt.

    The user's option decides, or else the first group of cells that shows a mark, or else the separator.
    """
    if given := sheet.document.options.decimal:
        return "." if given == "point" else ","
    doubtful = set()
    for cells in evidence:
        shown = set[str]()
        for cell in set(cells):
            if len(shown) == 1 and _PLAIN[min(shown)].fullmatch(cell):
                continue  # It can only agree.
            if parts := _parts(cell):
                if _EITHER.fullmatch(parts[1]):
                    doubtful.add(parts[1][-4])
                elif len(marks := _marks(parts[1])) == 1:
                    shown.add(marks)
        if shown:
            return shown.pop() if len(shown) == 1 else None
    usual = "," if sheet.separator == ";" else "."
    return usual if doubtful <= {usual} else None


def _parts(cell: str) -> tuple[str, str, str] | None:
    found = _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(
        re.sub(
            r"^\((.*)\)$",
            r"-\1",
            _SPACED.sub("", normalize("NFKC", cell)).replace("\u2212", "-").replace("\u2013", "-"),
        )
    )
    if not found or len(sign := found[1] + found[2] + found[5]) > 1:
        return None
    return sign, found[3], found[4] or ""


def _marks(digits: str) -> str:
    """The decimal marks with which these digits are a number."""
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(digits))
