"""Copies the records to InfluxDB. A cursor moves only after the server has answered for what it covers."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from typing import NamedTuple

from peerwatt_broker.monitoring import samples, slots
from peerwatt_broker.monitoring.blocks import BlockPoints
from peerwatt_broker.monitoring.influx import Influx, point
from peerwatt_broker.monitoring.settings import MonitorSettings
from peerwatt_broker.records import schema
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.homes import served_zones
from peerwatt_broker.records.monitor import (
    MONITOR_SCHEMA,
    add_sample,
    newest_samples,
    remove_sample,
    sent_block,
    sent_line_counts,
    set_sent_block,
    set_sent_line_counts,
)
from peerwatt_broker.records.progress import followed_block
from peerwatt_broker.records.web.web_store import member_names
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain import deployment as deployments
from peerwatt_runtime import database, settings
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.errors import Problems

log = logging.getLogger("monitor")


_SAMPLE_SECONDS = 60
_REST_SECONDS = 5
_SAMPLES_A_STEP = 20
_MAX_SAMPLE_BYTES = 500 * 10**6  # The aggregator may share this disk.


class _Batch(NamedTuple):
    """Points to write, and what to store once InfluxDB has answered for them."""

    points: list[str]
    note_sent: Callable[[], None]


class Exporter:
    """Sends samples, settled slots and blocks to InfluxDB. `written` and `refused` count the points."""

    def __init__(
        self,
        db: Database,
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
            for points, note_sent in self._batches():
                refused = self._influx.write(points)
                with transaction(self._db):
                    note_sent()
                self.written, self.refused = self.written + len(points) - refused, self.refused + refused
                busy = True
        return busy and "influxdb" not in self.problems.current()

    def _batches(self) -> Iterator[_Batch]:
        """What is waiting.

        No view of the records is open while one is written, as that would hold up their checkpoints.
        """
        # Newest first, so that alerts are right as soon as an outage ends.
        for waiting in newest_samples(self._db, _SAMPLES_A_STEP):
            yield _Batch(waiting.points, partial(remove_sample, self._db, waiting.number))
        with self.problems.watch("records"):
            sent = sent_line_counts(self._db)
            with self._records() as records:
                zones = served_zones(records)
            for zone in zones:
                with self._records() as records:
                    points, counts = slots.new_points(records, self._deployment, zone, sent)
                if counts:
                    yield _Batch(points, partial(set_sent_line_counts, self._db, counts))
        with self.problems.watch("chain"):
            points, last = self._blocks.new_points(sent_block(self._db))
            if points:
                yield _Batch(points, partial(set_sent_block, self._db, last))

    def _keep(self, points: list[str]) -> None:
        if not points:
            return
        with transaction(self._db):
            full = add_sample(self._db, points, _MAX_SAMPLE_BYTES)
        self.problems.set("backlog", "too many samples wait for InfluxDB; the oldest are dropped" if full else None)

    def _records(self) -> AbstractContextManager[Database]:
        return database.reading(self._path, schema.SCHEMA)


@contextmanager
def running(monitor: MonitorSettings) -> Iterator[Exporter]:
    """Yields an exporter for the caller to step, with its database and its clients open."""
    aggregator = settings.load(monitor.aggregator, AggregatorSettings)
    deployment = deployments.load(aggregator.deployment)
    owner = f"{deployment.name} in InfluxDB's {monitor.influxdb.database!r}"
    with (
        closing(Influx(monitor.influxdb)) as influx,
        closing(BlockPoints(aggregator.rpc_url, deployment)) as blocks,
        database.writing(monitor.database, MONITOR_SCHEMA, owner) as db,
    ):
        yield Exporter(db, aggregator, deployment, blocks, influx)
