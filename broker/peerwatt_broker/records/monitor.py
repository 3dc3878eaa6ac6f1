"""The monitor's own database: what InfluxDB has, and what waits for it. Owns `sent_lines`, `sent_block`, `samples`."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_runtime.database import Schema

MONITOR_SCHEMA = Schema(
    "monitor",
    [
        """
        -- What InfluxDB has. The chain numbers lines and blocks, so these hold if the aggregator's records are rebuilt.
        CREATE TABLE sent_lines (home INTEGER PRIMARY KEY, lines INTEGER NOT NULL);
        CREATE TABLE sent_block (id INTEGER PRIMARY KEY CHECK (id = 1), block INTEGER NOT NULL);
        -- What it has not, and could not be worked out again: compressed line protocol.
        CREATE TABLE samples (id INTEGER PRIMARY KEY, points BLOB NOT NULL)
        """
    ],
)


class WaitingSample(NamedTuple):
    """The points of one moment, in line protocol, that InfluxDB does not have yet."""

    number: int
    points: list[str]


def sent_line_counts(db: Database) -> dict[int, int]:
    """How many of each home's lines InfluxDB has."""
    return dict(db.execute("SELECT home, lines FROM sent_lines"))


def set_sent_line_counts(db: Database, counts: Mapping[int, int]) -> None:
    """Notes how many lines InfluxDB has of these homes."""
    db.executemany("INSERT OR REPLACE INTO sent_lines (home, lines) VALUES (?, ?)", counts.items())


def sent_block(db: Database) -> int | None:
    """The last block that InfluxDB has; None before the first."""
    block: int | None = db.execute("SELECT max(block) FROM sent_block").fetchone()[0]
    return block


def set_sent_block(db: Database, block: int) -> None:
    """Notes that InfluxDB has the blocks up to this one."""
    db.execute("INSERT OR REPLACE INTO sent_block (id, block) VALUES (1, ?)", (block,))


def add_sample(db: Database, points: Sequence[str], max_bytes: int) -> bool:
    """Keeps a sample. If all of them then take over `max_bytes`, it drops the oldest and returns True."""
    db.execute("INSERT INTO samples (points) VALUES (?)", (zlib.compress("\n".join(points).encode()),))
    size: int = db.execute("SELECT sum(length(points)) FROM samples").fetchone()[0]
    if size > max_bytes:
        db.execute("DELETE FROM samples WHERE id = (SELECT min(id) FROM samples)")
    return size > max_bytes


def newest_samples(db: Database, limit: int) -> Iterator[WaitingSample]:
    """Up to `limit` samples, newest first. The caller may write between them."""
    for number, packed in db.execute("SELECT id, points FROM samples ORDER BY id DESC LIMIT ?", (limit,)).fetchall():
        yield WaitingSample(number, zlib.decompress(packed).decode().split("\n"))


def remove_sample(db: Database, number: int) -> None:
    """Forgets a sample that InfluxDB has answered for."""
    db.execute("DELETE FROM samples WHERE id = ?", (number,))
