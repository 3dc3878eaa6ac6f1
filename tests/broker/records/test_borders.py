"""The tables are private to `records/`. import-linter sees imports; these tests read the strings and the calls."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import peerwatt_broker

BROKER = Path(peerwatt_broker.__file__).parent
RECORDS = BROKER / "records"
SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE FROM|CREATE TABLE|PRAGMA)\s")
WRITE = re.compile(r"(?:INTO|(?<!DO )UPDATE|DELETE FROM) (\w+)")
SQLITE_METHODS = {"execute", "executemany", "executescript", "cursor", "commit", "rollback"}


def nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def strings(path):
    return [node.value for node in nodes(path) if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def test_no_sql_stands_outside_the_records():
    outside = [path for path in BROKER.rglob("*.py") if RECORDS not in path.parents]
    calls = {path for path in outside for node in nodes(path) if getattr(node, "attr", None) in SQLITE_METHODS}
    queries = {path for path in outside if any(map(SQL.search, strings(path)))}
    assert calls == set()
    assert queries == {BROKER / "monitoring" / "alerts.py"}  # Those are InfluxQL, for Grafana.


def test_each_table_is_written_only_by_the_module_that_says_it_owns_it():
    tables, writers = set(), defaultdict(set)
    for path in RECORDS.rglob("*.py"):
        for text in strings(path):
            tables.update(re.findall(r"CREATE TABLE (\w+)", text))
            for table in WRITE.findall(text) if "CREATE TABLE" not in text else []:
                writers[table].add(path)
    assert set(writers) == tables
    for table, (owner, *others) in writers.items():
        assert not others, table
        assert f"`{table}`" in ast.get_docstring(ast.parse(owner.read_text())), table


def test_every_insert_names_its_columns():
    texts = [text for path in RECORDS.rglob("*.py") for text in strings(path)]
    assert [text for text in texts if re.search(r"INTO \w+\s+(VALUES|SELECT)", text)] == []
