"""The pages' own database, beside the aggregator's: what is not on the chain, and the months that have closed."""

import sqlite3
import unicodedata
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from peerwatt_runtime import database
from peerwatt_runtime.errors import PeerwattError

MAX_NAME = 80

SCHEMA = database.Schema(
    "web server",
    [
        """
        -- An account is a home's number, or 0 for the operator. Tokens are kept as their SHA-256.
        CREATE TABLE passwords (account INTEGER PRIMARY KEY, hash TEXT NOT NULL);
        CREATE TABLE sessions (token BLOB PRIMARY KEY, account INTEGER NOT NULL, expires_at INTEGER NOT NULL);
        CREATE INDEX sessions_by_account ON sessions (account);
        CREATE TABLE invitations (account INTEGER PRIMARY KEY, token BLOB NOT NULL UNIQUE, expires_at INTEGER NOT NULL);
        CREATE TABLE names (home INTEGER PRIMARY KEY, name TEXT NOT NULL);
        CREATE TABLE preferences (home INTEGER PRIMARY KEY, preferences BLOB NOT NULL);
        CREATE TABLE closed (
            month TEXT NOT NULL,
            home INTEGER NOT NULL,
            sheet BLOB NOT NULL,
            PRIMARY KEY (month, home)
        ) WITHOUT ROWID
        """
    ],
)


class WebStore:
    """Unlike the other databases, it has several writers: each request, and `peerwatt aggregator password`."""

    def __init__(self, records: Path, owner: str) -> None:
        self._path = _beside(records)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch(0o600)
        except OSError as error:
            raise PeerwattError(f"cannot open {self._path}: {error.strerror}") from None
        with database.writing(self._path, SCHEMA, owner):
            pass

    @contextmanager
    def open(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self._path, timeout=10, check_same_thread=False)) as db:
            yield db

    def rename(self, home: int, name: str) -> None:
        """An empty name removes it."""
        name = checked_name(name)
        with self.open() as db, db:
            db.execute("DELETE FROM names WHERE home = ?", (home,))
            if name:
                db.execute("INSERT INTO names VALUES (?, ?)", (home, name))


def checked_name(name: str) -> str:
    if len(name := name.strip()) > MAX_NAME:
        raise PeerwattError(f"a name has at most {MAX_NAME} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise PeerwattError("a name cannot have line breaks or control characters")
    return name


def member_names(records: Path) -> dict[int, str]:
    """By home, given the path of the aggregator's database."""
    return dict(table(records, "SELECT home, name FROM names"))


def table(records: Path, query: str) -> list[tuple[int, str]]:
    """For the aggregator's other parts, which may run where no page has ever been served."""
    if not (path := _beside(records)).exists():
        return []
    with database.reading(path, SCHEMA) as db:
        return db.execute(query).fetchall()


def _beside(records: Path) -> Path:
    return records.with_name(f"{records.stem}-web.db")
