"""The pages' own database, beside the aggregator's: what is not on the chain, and the months that have closed.

Owns `names` and `preferences`. Its other tables belong to `credentials` and `closed_months`.
"""

import sqlite3
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import msgspec

from peerwatt_broker.records.connection import Database, transaction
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


@dataclass(frozen=True)
class Preferences:
    """A household's limits. Prices are per kWh. Null leaves a limit as the gateway has it."""

    max_buy_price: Decimal | None = None
    min_sell_price: Decimal | None = None
    max_day_cost: Decimal | None = None
    min_c: float | None = None
    max_c: float | None = None


class WebStore:
    """The pages' database, created or migrated when this is made.

    Unlike the other databases, it has several writers: each request, and `peerwatt aggregator password`.
    """

    def __init__(self, aggregator_database: Path, owner: str) -> None:
        self._path = _beside(aggregator_database)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch(0o600)
        except OSError as error:
            raise PeerwattError(f"cannot open {self._path}: {error.strerror}") from None
        with database.writing(self._path, SCHEMA, owner):
            pass

    @contextmanager
    def open(self) -> Iterator[Database]:
        """A connection of the caller's own, which waits up to 10 s for another writer."""
        with closing(sqlite3.connect(self._path, timeout=10, check_same_thread=False)) as db:
            yield db

    def rename(self, home: int, name: str) -> None:
        """Sets the name that pages and statements show for a home. An empty name removes it."""
        name = checked_name(name)
        with self.open() as db, transaction(db):
            db.execute("DELETE FROM names WHERE home = ?", (home,))
            if name:
                db.execute("INSERT INTO names (home, name) VALUES (?, ?)", (home, name))


def checked_name(name: str) -> str:
    """A name without the spaces around it. Raises if it is too long, or is not one line of text."""
    if len(name := name.strip()) > MAX_NAME:
        raise PeerwattError(f"a name has at most {MAX_NAME} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise PeerwattError("a name cannot have line breaks or control characters")
    return name


def names_by_home(db: Database) -> dict[int, str]:
    """The name of each home that has one."""
    return dict(db.execute("SELECT home, name FROM names"))


def name_of(db: Database, home: int) -> str | None:
    """A home's name; None if it has none."""
    row = db.execute("SELECT name FROM names WHERE home = ?", (home,)).fetchone()
    return row[0] if row else None


def preferences_of(db: Database, home: int) -> Preferences:
    """What a household has chosen; all None if it has chosen nothing."""
    row = db.execute("SELECT preferences FROM preferences WHERE home = ?", (home,)).fetchone()
    return msgspec.json.decode(row[0], type=Preferences) if row else Preferences()


def store_preferences(db: Database, home: int, chosen: Preferences) -> None:
    """Keeps a household's checked choice in place of its last."""
    query = "INSERT OR REPLACE INTO preferences (home, preferences) VALUES (?, ?)"
    db.execute(query, (home, msgspec.json.encode(chosen)))


def member_names(aggregator_database: Path) -> dict[int, str]:
    """The homes' names, for a process that serves no pages. Empty if none has ever been served."""
    if not (path := _beside(aggregator_database)).exists():
        return {}
    with database.reading(path, SCHEMA) as db:
        return names_by_home(db)


def member_preferences(aggregator_database: Path, homes: Iterable[int]) -> dict[int, Preferences]:
    """The choices of those of `homes` that have made any, for the planner. Empty if no page has ever been served."""
    if not (path := _beside(aggregator_database)).exists():
        return {}
    with database.reading(path, SCHEMA) as db:
        stored = dict(db.execute("SELECT home, preferences FROM preferences"))
    return {home: msgspec.json.decode(stored[home], type=Preferences) for home in homes if home in stored}


def _beside(aggregator_database: Path) -> Path:
    return aggregator_database.with_name(f"{aggregator_database.stem}-web.db")
