import pytest

from peerwatt_runtime import database
from peerwatt_runtime.database import Schema
from peerwatt_runtime.errors import PeerwattError

FIRST = Schema("thing", ["CREATE TABLE t (a)"])
SECOND = Schema("thing", [*FIRST.migrations, "ALTER TABLE t ADD COLUMN b DEFAULT 2"])


def refusal(path, schema, owner="me"):
    with pytest.raises(PeerwattError) as error, database.writing(path, schema, owner):
        pass
    return str(error.value)


def test_a_database_is_migrated_forwards_and_never_opened_by_an_earlier_release(tmp_path):
    with database.writing(tmp_path / "a.db", FIRST, "me") as db, db:
        db.execute("INSERT INTO t VALUES (1)")
    with database.writing(tmp_path / "a.db", SECOND, "me") as db:
        assert db.execute("SELECT * FROM t").fetchall() == [(1, 2)]
    assert "is of version 2" in refusal(tmp_path / "a.db", FIRST)


def test_a_database_is_refused_while_in_use_or_for_another_owner_or_kind(tmp_path):
    with database.writing(tmp_path / "a.db", FIRST, "me"):
        assert "in use" in refusal(tmp_path / "a.db", FIRST)
    assert "records of me, not of you" in refusal(tmp_path / "a.db", FIRST, "you")
    assert "not the database of a Peerwatt other" in refusal(tmp_path / "a.db", Schema("other", []))
