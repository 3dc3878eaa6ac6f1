"""Excel workbooks, through openpyxl, as rows of text."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta

from peerwatt_files.formats.document import MAX_CELLS, MAX_ELEMENTS, MAX_ROWS, Document
from peerwatt_runtime.errors import PeerwattError


def read_rows_by_sheet(document: Document) -> dict[str, list[list[str]]]:
    """The visible sheets by title. A formula gives the value that was saved with it."""
    import openpyxl  # Slow to load, and most files are CSV.

    found: dict[str, list[list[str]]] = {}
    packed, cells, count = _repacked(document), 0, 0
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles.
            book = openpyxl.load_workbook(packed, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # Many programs state a wrong size.
                rows = found[sheet.title] = []
                for values in sheet.iter_rows(values_only=True):
                    cells, count = cells + len(values), count + 1
                    document.limit(cells, MAX_CELLS, "cells")
                    document.limit(count, MAX_ROWS, "rows")
                    rows.append([_text(value) for value in values])
    except PeerwattError:
        raise
    except Exception:  # openpyxl lets through whatever a damaged part makes its parsers raise.
        raise document.error("this is not an Excel workbook, or it is damaged") from None
    return found


def _repacked(document: Document) -> io.BytesIO:
    """openpyxl trusts an archive's stated sizes, so it is given only what was unpacked within the limits."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in document.members().items():
            if b"<!DOCTYPE" in data or "<!DOCTYPE".encode("utf-16-le") in data:
                raise document.error("it declares XML entities, which no spreadsheet does and which are not read")
            # Only sheets are streamed; every other part is held as a tree.
            most = 2 * MAX_CELLS if "worksheets/" in name else MAX_ELEMENTS
            document.limit(data.count(b"<"), most, "XML tags")
            archive.writestr(name or "_", data)
    return packed


def _text(value: object) -> str:
    if isinstance(value, float):
        text = f"{value:.15g}"  # The digits that Excel shows.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # So that 1.234 is no thousand.
    if isinstance(value, datetime):  # Times that were filled down drift by fractions of a second.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds").replace("1900-01-01 00:00:00", "24:00")
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6)
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if value is None else str(value)
