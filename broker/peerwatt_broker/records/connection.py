"""What the rest of the broker knows of SQLite: a handle to pass to this package's functions, and its transactions."""

import sqlite3
from contextlib import AbstractContextManager

Database = sqlite3.Connection
DatabaseError = sqlite3.Error
DatabaseUnavailable = sqlite3.OperationalError  # Locked, or on a disk that is full or failing.


def transaction(db: Database) -> AbstractContextManager[object]:
    """Commits the block's writes together, or none of them if it raises. Transactions do not nest."""
    return db


def leave_snapshot(db: Database) -> None:
    """Lets a reader see each new commit, instead of the moment at which it was opened."""
    db.rollback()
