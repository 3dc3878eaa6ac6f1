"""JSON as rows of text: its longest list of records, or its longest set of parallel lists."""

import json
from collections.abc import Iterator

from peerwatt_files.formats.document import MAX_CELLS, MAX_COLUMNS, MAX_ELEMENTS, Document
from peerwatt_market.protocol.nesting import shallow

_Table = list[dict[str, str]]


def read_rows(document: Document, text: str) -> list[list[str]]:
    """Single values of the outer object come first, as title rows do."""
    document.limit(sum(map(text.count, ",[{")), MAX_ELEMENTS, "JSON values")
    try:
        shallow(text.encode(errors="replace"))
        root = json.loads(text, parse_float=_number, parse_int=str, parse_constant=str)
        table = max(_tables(root, {}), key=len, default=[])
    except json.JSONDecodeError as error:
        raise document.error(f"this is not valid JSON: {error.msg} in line {error.lineno}") from None
    except ValueError as error:
        raise document.error(str(error)) from None
    if not table:
        raise document.error("this JSON holds no list of records")
    headings = list(dict.fromkeys(key for record in table for key in record))
    document.limit(len(headings), MAX_COLUMNS, "columns")
    document.limit(len(headings) * len(table), MAX_CELLS, "cells")
    titles = [[f"{k}: {v}"] for k, v in root.items() if isinstance(v, str)] if isinstance(root, dict) else []
    return [*titles, headings, *([record.get(key, "") for key in headings] for record in table)]


def _number(text: str) -> str:
    return text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text  # So that 1.234 is no thousand.


def _tables(node: object, units: object) -> Iterator[_Table]:
    if isinstance(node, list):
        if all(isinstance(item, dict) for item in node):
            yield [dict(_flat(item, "")) for item in node]
        for item in node:
            yield from _tables(item, {})
    elif isinstance(node, dict):
        columns = {
            f"{key} ({units[key]})" if isinstance(units, dict) and key in units else key: cells
            for key, cells in node.items()
            if isinstance(cells, list) and not any(isinstance(cell, dict | list) for cell in cells)
        }
        longest = max(map(len, columns.values()), default=0)
        columns = {key: cells for key, cells in columns.items() if len(cells) == longest}
        if len(columns) > 1:
            yield [{key: _text(cells[i]) for key, cells in columns.items()} for i in range(longest)]
        for key, child in node.items():
            yield from _tables(child, node.get(f"{key}_units"))


def _flat(record: dict[str, object], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key} "[:200])
        elif not isinstance(value, list):
            yield prefix + key, _text(value)


def _text(value: object) -> str:
    return "" if value is None else str(value)
