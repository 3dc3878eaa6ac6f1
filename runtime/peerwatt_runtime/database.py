"""SQLite files with a versioned schema, each written by one process."""

import fcntl
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError


@dataclass(frozen=True)
class Schema:
    """A kind of database: the name of the process that writes it, and its tables.

    `migrations[n]` takes a file from version n to n + 1. Released ones never change.
    """

    name: str
    migrations: Sequence[str]


@contextmanager
def writing(path: Path, schema: Schema, owner: str) -> Iterator[sqlite3.Connection]:
    """Opens a database, creating or migrating it. A commit is on disk when it returns.

    `owner` says whose records these are, so that a file is never continued for another home or chain.
    """
    with ExitStack() as stack:
        with _explained(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_name(path.name + ".lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PeerwattError(f"{path} is in use by another {schema.name}") from None
            db = sqlite3.connect(path, check_same_thread=False)
            stack.callback(db.close)
            _prepare(db, path, schema, owner)
        yield db


@contextmanager
def reading(path: Path, schema: Schema) -> Iterator[sqlite3.Connection]:
    """Opens one consistent, read-only view of a database that its process may be writing."""
    if not path.is_file():
        raise PeerwattError(f"{path} does not exist; has the {schema.name} run yet?")
    with ExitStack() as stack:
        with _explained(path):
            db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True, check_same_thread=False)
            stack.callback(db.close)
            db.execute("BEGIN")
            if _version(db, path, schema) < len(schema.migrations):
                raise PeerwattError(f"{path} is from an earlier release; start the {schema.name} to upgrade it")
        yield db


def _prepare(db: sqlite3.Connection, path: Path, schema: Schema, owner: str) -> None:
    version = _version(db, path, schema)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    with db:
        db.execute("CREATE TABLE IF NOT EXISTS identity (kind TEXT NOT NULL, owner TEXT NOT NULL)")
        db.execute("INSERT INTO identity SELECT ?, ? WHERE NOT EXISTS (SELECT 1 FROM identity)", (schema.name, owner))
    (found,) = db.execute("SELECT owner FROM identity").fetchone()
    if found != owner:
        raise PeerwattError(f"{path} holds the records of {found}, not of {owner}")
    for number, script in enumerate(schema.migrations[version:], version + 1):
        db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")


def _version(db: sqlite3.Connection, path: Path, schema: Schema) -> int:
    tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
    if "identity" in tables:
        is_foreign = db.execute("SELECT 1 FROM identity WHERE kind != ?", (schema.name,)).fetchone() is not None
    else:
        is_foreign = bool(tables)
    if is_foreign:
        raise PeerwattError(f"{path} is not the database of a Peerwatt {schema.name}")
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(schema.migrations):
        raise PeerwattError(f"{path} is of version {version}; this release reads up to {len(schema.migrations)}")
    return version


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise PeerwattError(f"cannot open {path}: {getattr(error, 'strerror', None) or error}") from None
