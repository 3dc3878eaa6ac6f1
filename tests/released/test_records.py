"""An aggregator's database of a release comes through today's migrations whole."""

import sqlite3
from contextlib import closing

import pytest

from peerwatt_broker.records.schema import SCHEMA
from peerwatt_runtime import database
from tests.released.stored import RELEASES


def columns_of(db):
    tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    return {table: [column for _, column, *_ in db.execute(f"PRAGMA table_info({table})")] for table in tables}


def rows_of(db, columns):
    return {table: set(db.execute(f"SELECT {', '.join(names)} FROM {table}")) for table, names in columns.items()}


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_every_row_is_kept_and_the_tables_are_those_of_a_new_database(release, tmp_path):
    path = release.unpack("staked", tmp_path) / "data/aggregator.db"
    with closing(sqlite3.connect(path)) as db:
        columns = columns_of(db)
        before = rows_of(db, columns)
    assert before["homes"]
    ((_, owner),) = before["identity"]
    with database.writing(path, SCHEMA, owner) as db, database.writing(tmp_path / "new.db", SCHEMA, owner) as new:
        assert rows_of(db, columns) == before
        assert columns_of(db) == columns_of(new)
