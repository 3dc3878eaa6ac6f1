"""The embedded node's records."""

import json
import sqlite3
from typing import Any

from eth.db.backends.base import BaseDB

from peerwatt_chain.qbft import Header
from peerwatt_runtime.database import Schema

SCHEMA = Schema(
    "chain node",
    [
        """
        CREATE TABLE state (key BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
        CREATE TABLE blocks (
            number INTEGER PRIMARY KEY,
            header BLOB NOT NULL,
            has_vote INTEGER NOT NULL,
            transaction_hash TEXT UNIQUE,
            raw_transaction BLOB,
            receipt TEXT
        );
        CREATE INDEX votes ON blocks (number) WHERE has_vote
        """
    ],
)


class StateDB(BaseDB):
    """Trie nodes and code for py-evm. Writes join the transaction that stores their block."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def __getitem__(self, key: bytes) -> bytes:
        row = self._db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        if row is None:
            raise KeyError(key)
        return bytes(row[0])

    def __setitem__(self, key: bytes, value: bytes) -> None:
        self._db.execute("INSERT OR REPLACE INTO state (key, value) VALUES (?, ?)", (key, value))

    def __delitem__(self, key: bytes) -> None:
        self._db.execute("DELETE FROM state WHERE key = ?", (key,))


class BlockStore:
    """The blocks on disk, each with at most one transaction.

    Headers are kept without seals, and receipts in their JSON-RPC form.
    """

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def head(self) -> Header | None:
        """Returns the latest header; None in a new database."""
        row = self._db.execute("SELECT header FROM blocks ORDER BY number DESC LIMIT 1").fetchone()
        return Header.decode(row[0]) if row else None

    def get(self, number: int) -> tuple[Header, list[str]]:
        """Returns a block's header and the hashes of its transactions. Raises ValueError if there is none."""
        row = self._db.execute("SELECT header, transaction_hash FROM blocks WHERE number = ?", (number,)).fetchone()
        if row is None:
            raise ValueError(f"there is no block {number}")
        header, transaction_hash = row
        return Header.decode(header), [transaction_hash] if transaction_hash else []

    def with_votes(self) -> list[Header]:
        """Returns the headers that carry a vote on a validator, oldest first."""
        rows = self._db.execute("SELECT header FROM blocks WHERE has_vote ORDER BY number")
        return [Header.decode(header) for (header,) in rows]

    def receipt(self, transaction_hash: str) -> Any:
        """Returns a transaction's receipt, or None."""
        row = self._db.execute("SELECT receipt FROM blocks WHERE transaction_hash = ?", (transaction_hash,)).fetchone()
        return json.loads(row[0]) if row else None

    def receipts(self, first: int, last: int) -> list[Any]:
        """Returns the receipts of blocks `first` to `last`, in order."""
        query = "SELECT receipt FROM blocks WHERE number BETWEEN ? AND ? AND receipt IS NOT NULL ORDER BY number"
        return [json.loads(receipt) for (receipt,) in self._db.execute(query, (first, last))]

    def add(self, header: Header, raw_transaction: bytes | None = None, receipt: Any = None) -> None:
        """Stores a block, within the caller's database transaction. An empty block has only its header."""
        self._db.execute(
            "INSERT INTO blocks (number, header, has_vote, transaction_hash, raw_transaction, receipt)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            (
                header.number,
                header.encode(),
                bool(header.extra.vote),
                receipt["transactionHash"] if receipt else None,
                raw_transaction,
                json.dumps(receipt) if receipt else None,
            ),
        )
