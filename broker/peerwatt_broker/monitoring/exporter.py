"""Copies the records to InfluxDB. A cursor moves only after the server has answered for what it covers."""

import logging
import math
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from typing import NamedTuple

from peerwatt_broker.monitoring import samples, slots
from peerwatt_broker.monitoring.blocks import BlockPoints
from peerwatt_broker.monitoring.influx import Influx, point
from peerwatt_broker.monitoring.settings import MonitorSettings
from peerwatt_broker.records import schema
from peerwatt_broker.records.follower import followed_block
from peerwatt_broker.records.web_store import member_names
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain import deployment as deployments
from peerwatt_runtime import database, settings
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.errors import Problems

log = logging.getLogger("monitor")

SCHEMA = database.Schema(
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

_SAMPLE_SECONDS = 60
_REST_SECONDS = 5
_SAMPLES_A_STEP = 20
_MAX_SAMPLE_BYTES = 500 * 10**6  # The aggregator may share this disk.


class _Batch(NamedTuple):
    """`statement` is run with each of `rows` once the points are written."""

    points: list[str]
    statement: str
    rows: Sequence[tuple[int, ...]]


class Exporter:
    def __init__(
        self,
        db: sqlite3.Connection,
        aggregator: AggregatorSettings,
        deployment: deployments.Deployment,
        blocks: BlockPoints,
        influx: Influx,
    ) -> None:
        self._db, self._deployment, self._blocks, self._influx = db, deployment, blocks, influx
        self._path, self._clock = aggregator.database, open_clock(aggregator.clock_file)
        self._sampled_at = self._send_at = -math.inf
        self.problems = Problems(log)
        self.written = self.refused = 0

    def step(self) -> bool:
        """Does what is due. Returns whether there is more to do at once."""
        if abs(self._clock() - self._sampled_at) >= _SAMPLE_SECONDS:
            self.sample()
        if time.monotonic() < self._send_at:
            return False
        busy = self.send()
        self._send_at = time.monotonic() + (0 if busy else _REST_SECONDS)
        return busy

    def sample(self) -> None:
        """Keeps the present state until it can be sent."""
        self._sampled_at = now = int(self._clock())
        with self.problems.watch("samples"):
            with self._records() as records:
                points = samples.sample(records, self._deployment, member_names(self._path), now)
                followed = followed_block(records)
            with self.problems.watch("chain"):
                head = self._blocks.head()
                behind = None if followed is None else max(head - followed, 0)
                points.append(point("chain", {}, {"head": head, "behind": behind}, now))
            self._keep(points)

    def send(self) -> bool:
        """Sends a batch of each kind. Returns whether more may be waiting."""
        busy = False
        with self.problems.watch("influxdb"):
            for points, statement, rows in self._batches():
                refused = self._influx.write(points)
                with self._db:
                    self._db.executemany(statement, rows)
                self.written, self.refused = self.written + len(points) - refused, self.refused + refused
                busy = True
        return busy and "influxdb" not in self.problems.current()

    def _batches(self) -> Iterator[_Batch]:
        """No view of the records is open while one is written, as that would hold up their checkpoints."""
        # Newest first, so that alerts are right as soon as an outage ends.
        query = "SELECT id, points FROM samples ORDER BY id DESC LIMIT ?"
        for number, packed in self._db.execute(query, (_SAMPLES_A_STEP,)).fetchall():
            yield _Batch(zlib.decompress(packed).decode().split("\n"), "DELETE FROM samples WHERE id = ?", [(number,)])
        with self.problems.watch("records"):
            sent = dict(self._db.execute("SELECT home, lines FROM sent_lines"))
            with self._records() as records:
                zones = records.execute("SELECT DISTINCT zone FROM homes").fetchall()
            for (zone,) in zones:
                with self._records() as records:
                    points, counts = slots.new_points(records, self._deployment.calendar, zone, sent)
                if counts:
                    yield _Batch(points, "INSERT OR REPLACE INTO sent_lines VALUES (?, ?)", list(counts.items()))
        with self.problems.watch("chain"):
            points, last = self._blocks.new_points(self._db.execute("SELECT max(block) FROM sent_block").fetchone()[0])
            if points:
                yield _Batch(points, "INSERT OR REPLACE INTO sent_block VALUES (1, ?)", [(last,)])

    def _keep(self, points: list[str]) -> None:
        if not points:
            return
        db = self._db
        with db:
            db.execute("INSERT INTO samples VALUES (NULL, ?)", (zlib.compress("\n".join(points).encode()),))
            (size,) = db.execute("SELECT sum(length(points)) FROM samples").fetchone()
            if full := size > _MAX_SAMPLE_BYTES:
                db.execute("DELETE FROM samples WHERE id = (SELECT min(id) FROM samples)")
        self.problems.set("backlog", "too many samples wait for InfluxDB; the oldest are dropped" if full else None)

    def _records(self) -> AbstractContextManager[sqlite3.Connection]:
        return database.reading(self._path, schema.SCHEMA)


@contextmanager
def running(monitor: MonitorSettings) -> Iterator[Exporter]:
    aggregator = settings.load(monitor.aggregator, AggregatorSettings)
    deployment = deployments.load(aggregator.deployment)
    owner = f"{deployment.name} in InfluxDB's {monitor.influxdb.database!r}"
    with (
        closing(Influx(monitor.influxdb)) as influx,
        closing(BlockPoints(aggregator.rpc_url, deployment)) as blocks,
        database.writing(monitor.database, SCHEMA, owner) as db,
    ):
        yield Exporter(db, aggregator, deployment, blocks, influx)
