"""CSV that a spreadsheet opens without running or reinterpreting anybody's text."""

import re
from collections.abc import Iterable
from decimal import Decimal

_FORMULA = re.compile(r"[\t\r\n']|\s*[-+=@\uff0b\uff0d\uff1d\uff20]|0[0-9]+\Z|[0-9]{12,}\Z|[0-9]+[eE][0-9]+\Z")


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Writes rows as CSV text. Save it as "utf-8-sig", or Excel garbles accents.

    Pass numbers as numbers: a string that a spreadsheet would run or round gets an apostrophe before it.
    """
    return "".join(",".join(map(_cell, row)) + "\r\n" for row in rows)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float | Decimal):
        return f"{value:f}" if isinstance(value, Decimal) else str(value)
    text = str(value)
    if _FORMULA.match(text):
        text = "'" + text
    # A spreadsheet set to split at semicolons ignores quotes that start no cell of its own.
    text = re.sub(r"(?<=[;\t\r\n])(?=[ \"]*[-+=@])", "'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t\r\n"]', text) else text
