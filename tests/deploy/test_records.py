"""The script that backups and rollbacks use."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from peerwatt_runtime import database
from tests.support.servers import ROOT

SCHEMA = database.Schema("gateway", ["CREATE TABLE readings (slot INTEGER)"])


def records(*arguments):
    command = [sys.executable, ROOT / "ansible/roles/release/files/records.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def execute(folder, query):
    with closing(sqlite3.connect(folder / "records.db")) as db, db:
        return db.execute(query).fetchall()


def save(folder, owner):
    """While its writer has it open, so that the last row is in the write-ahead log only."""
    with database.writing(folder / "records.db", SCHEMA, owner) as db:
        with db:
            db.execute("INSERT INTO readings VALUES (1)")
        assert records("save", folder, folder.with_suffix(".tar.gz")).returncode == 0
    execute(folder, "INSERT INTO readings VALUES (2)")
    return folder.with_suffix(".tar.gz")


@pytest.mark.parametrize(("version", "slots"), [(1, [(1,), (2,)]), (2, [(1,)])])
def test_a_rollback_gives_up_later_rows_only_if_the_format_changed(tmp_path, version, slots):
    archive = save(folder := tmp_path / "ours", "home 1")
    execute(folder, f"PRAGMA user_version = {version}")
    assert records("revert", folder, archive).returncode == 0
    assert (execute(folder, "SELECT * FROM readings"), execute(folder, "PRAGMA user_version")) == (slots, [(1,)])


def test_a_restore_keeps_what_it_replaces(tmp_path):
    archive = save(folder := tmp_path / "ours", "home 1")
    assert records("restore", folder, archive).returncode == 0
    (aside,) = tmp_path.glob("ours.replaced-*")
    assert [len(execute(each, "SELECT * FROM readings")) for each in (folder, aside)] == [1, 2]


def test_a_torn_or_foreign_backup_is_refused_and_nothing_changes(tmp_path):
    torn, foreign = save(folder := tmp_path / "ours", "home 1"), save(tmp_path / "theirs", "home 2")
    torn.write_bytes(torn.read_bytes()[:-200])
    assert records("restore", folder, torn).stderr.startswith("cannot restore")
    assert "the records of home 2, not of home 1" in records("restore", folder, foreign).stderr
    assert len(execute(folder, "SELECT * FROM readings")) == 2
