"""JSON as tables of text: its lists of records, of rows or of parallel values, and its values by time."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

from peerwatt_files.formats.document import MAX_CELLS, MAX_COLUMNS, MAX_ELEMENTS, Document
from peerwatt_market.protocol.nesting import shallow

_MOST_TABLES = 20
_MOST_FACTS = 50
_PATH = "series"  # The heading of the keys that lead to a list.
_Record = dict[str, str]


class _Number(str):
    """A JSON number, as it was written."""


@dataclass(frozen=True)
class _List:
    records: list[_Record]
    facts: _Record  # The texts in the objects around it, such as its unit, and the keys that lead to it.


def read_tables(document: Document, text: str) -> list[list[list[str]]]:
    """The rows of each table, longest first.

    Lists with the same keys make one table, as for each day, area or meter. What the objects around them say becomes
    a column where it differs between them, and otherwise a title.
    """
    document.limit(sum(map(text.count, ",[{")), MAX_ELEMENTS, "JSON values")
    alike: dict[frozenset[str], list[_List]] = {}
    try:
        shallow(text.encode(errors="replace"))
        root = json.loads(text, parse_float=_number, parse_int=_Number, parse_constant=_Number)
        for found in _lists(root, {}, None):
            alike.setdefault(frozenset(key for record in found.records for key in record), []).append(found)
    except json.JSONDecodeError as error:
        raise document.error(f"this is not valid JSON: {error.msg} in line {error.lineno}") from None
    except ValueError as error:
        raise document.error(str(error)) from None
    if not alike:
        raise document.error("this JSON holds no list of records")
    longest = sorted(alike.values(), key=lambda lists: -sum(len(each.records) for each in lists))
    outer = root.items() if isinstance(root, dict) else ()
    figures = [[f"{key}: {value}"] for key, value in outer if isinstance(value, _Number)]
    return [figures + _rows(document, lists) for lists in longest[:_MOST_TABLES]]


def _rows(document: Document, lists: list[_List]) -> list[list[str]]:
    shared = {k: v for k, v in lists[0].facts.items() if all(each.facts.get(k) == v for each in lists)}
    records = []
    for each in lists:
        own = {key: value for key, value in each.facts.items() if key not in shared}
        records += [record | own | record for record in each.records] if own else each.records
    headings = list(dict.fromkeys(key for record in records for key in record))
    document.limit(len(headings), MAX_COLUMNS, "columns")
    document.limit(len(headings) * len(records), MAX_CELLS, "cells")
    titles = [[f"{key}: {value}"] for key, value in shared.items()]
    return [*titles, headings, *([record.get(key, "") for key in headings] for record in records)]


def _number(text: str) -> _Number:
    return _Number(text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text)  # 1.234 is no thousand.


def _lists(node: object, facts: _Record, units: object) -> Iterator[_List]:
    if isinstance(node, list) and node:
        if all(isinstance(item, dict) for item in node):
            yield _List([dict(_flat(item, "")) for item in node], facts)
        elif all(isinstance(item, list) and 1 < len(item) < 100 and _is_plain(item) for item in node):
            yield _List(_records_of_rows(node), facts)
        for item in node:
            yield from _lists(item, facts, None)
    elif isinstance(node, dict):
        nested: dict[str, object] = {key: child for key, child in node.items() if isinstance(child, dict | list)}
        if len(node) > 1 and all(re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}.[0-9]|[12][0-9]{9}", key) for key in node):
            yield _List([{"time": key} | dict(_flat(_as_record(value), "")) for key, value in node.items()], facts)
        elif nested:
            texts = {key: value for key, value in node.items() if type(value) is str}
            facts = dict([*(facts | texts).items()][-_MOST_FACTS:])
            if records := _records_of_columns(nested, units):
                yield _List(records, facts)
            for key, child in nested.items():
                path = f"{facts.get(_PATH, '')} {key}".strip()[-200:]
                yield from _lists(child, facts | {_PATH: path}, node.get(f"{key}_units"))


def _is_plain(cells: list[object]) -> bool:
    return not any(isinstance(cell, dict | list) for cell in cells)


def _as_record(value: object) -> dict[str, object]:
    return value if isinstance(value, dict) else {"value": value}


def _records_of_rows(rows: list[list[object]]) -> list[_Record]:
    """Rows such as [time, value], under the headings in their first row if they have any."""
    headings = ["time", "value", *(f"value {n}" for n in range(2, 100))]
    if all(type(cell) is str and not cell[:1].isdigit() for cell in rows[0]):
        headings, rows = list(map(str, rows[0])), rows[1:]
    return [dict(zip(headings, map(_text, cells), strict=False)) for cells in rows]


def _records_of_columns(nested: dict[str, object], units: object) -> list[_Record]:
    columns = {
        f"{key} ({units[key]})" if isinstance(units, dict) and key in units else key: cells
        for key, cells in nested.items()
        if isinstance(cells, list) and _is_plain(cells)
    }
    longest = max(map(len, columns.values()), default=0)
    columns = {key: cells for key, cells in columns.items() if len(cells) == longest}
    return [{key: _text(cells[i]) for key, cells in columns.items()} for i in range(longest * (len(columns) > 1))]


def _flat(record: dict[str, object], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key} "[:200])
        elif not isinstance(value, list):
            yield prefix + key, _text(value)


def _text(value: object) -> str:
    return "" if value is None else str(value)
