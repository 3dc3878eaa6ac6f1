"""The aggregator's parts, and the order in which they run. Each finds its work in the database."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt_broker.gateways.ingest import Ingest
from peerwatt_broker.gateways.statements import StatementSender
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.grid.tracing import CarbonTracer
from peerwatt_broker.planning.planner import Planner
from peerwatt_broker.records.follower import ChainFollower, followed_block
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.settlement.settler import Settler, next_slot
from peerwatt_broker.trading.bilateral import BilateralAuctions
from peerwatt_broker.trading.clearing import SlotClearer
from peerwatt_broker.trading.orders import OrderSubmitter
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.protocol import messages
from peerwatt_runtime import keyfile
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import Problems, SparingLog
from peerwatt_runtime.mqtt import Link

log = logging.getLogger("aggregator")

_FOLLOW_SECONDS = 2
_GRACE_SECONDS = 300  # After connecting, for gateways to send what they have kept.
# The chain's clock is a moment behind ours.
_TOO_EARLY = {"AwaitingReading", "GateOpen", "LotRunning", "NotYourTurn", "SlotNotOver"}


class Aggregator:
    def __init__(
        self,
        settings: AggregatorSettings,
        db: sqlite3.Connection,
        contracts: Contracts,
        link: Link,
        clock: Clock,
    ) -> None:
        self._db, self._link, self._clock = db, link, clock
        self._tariff = (settings.tariff, keyfile.read(settings.tariff.key)) if settings.tariff else None
        self.problems = Problems(log)
        key = keyfile.read(settings.key)
        self._follower = ChainFollower(db, contracts, settings.zones)
        self._ingest = Ingest(db, contracts.deployment)
        self._dealing = BilateralAuctions(db, contracts, self._follower, key, link) if contracts.bilateral else None
        self._trading = OrderSubmitter(db, contracts, self._follower, key, self._dealing)
        self._clearing = SlotClearer(db, contracts, self._follower, key)
        self._settling = Settler(db, contracts, self._follower, key)
        self._wires = GridFiles(db, settings.grid, contracts.deployment.calendar, self.problems)
        self._tracing = None if settings.grid.intensity is None else CarbonTracer(db, contracts.deployment, self._wires)
        self._planning = Planner(
            db, contracts.deployment, link, settings, self.problems, self._settling.positions, self._wires
        )
        self._statements = StatementSender(db, link)
        self._log = SparingLog(log)
        self._follow_at = 0.0
        self._rehearsal = settings.clock_file is not None
        self._connected_at: float | None = None

    def step(self) -> bool:
        """Does what is due. Returns whether there is more to do at once."""
        now = self._clock()
        self.problems.set("broker", None if self._link.connecting else self._link.problem)
        self._connected_at = None if self._link.problem else self._connected_at or now
        if now >= self._follow_at:
            with self.problems.watch("chain"):
                self._follower.catch_up()
                self._follow_at = now + _FOLLOW_SECONDS
            self._link.listen_to([home for (home,) in self._db.execute("SELECT home FROM homes")])
        self._receive(now)
        self._wires.refresh()
        busy = False
        with self.problems.watch("planning"):
            busy = self._planning.step(now)
        if "chain" not in self.problems.current():
            busy |= self._transact(now)
        self._statements.send()
        if self._tracing and not busy:
            with self.problems.watch("carbon tracing"):
                busy = self._tracing.step()
        if self._rehearsal and not busy:
            with self._db:
                query = "INSERT OR REPLACE INTO idle SELECT 1, ?, ? EXCEPT SELECT * FROM idle"
                self._db.execute(query, (now, followed_block(self._db)))
        return busy

    def _receive(self, now: float) -> None:
        answers = []
        with self._db:
            for home, message in self._link.receive():
                gateway = self._ingest.gateway_of(home)
                match message:
                    case _ if gateway is None:
                        self._log.tell("unknown homes", f"ignored a message from home {home}, which has no gateway")
                    case messages.Readings():
                        answers.append((home, self._ingest.readings(home, gateway, message, now)))
                    case messages.Signed():
                        self._ingest.signed(home, gateway, message)
                    case messages.Declined():
                        self._ingest.declined(home, message)
                    case messages.Moves() if self._dealing:
                        self._dealing.answered(home, gateway, message)
                    case messages.Status():
                        self._ingest.status(home, message, now)
                        self._statements.wanted_from(home, message.next_line, now)
        for home, stored in answers:
            self._link.send(home, stored)

    def _transact(self, now: float) -> bool:
        busy = False
        listening = self._connected_at is not None and now >= self._connected_at + _GRACE_SECONDS
        if self._tariff:
            with self._attempt("tariff"):
                self._trading.publish_tariff(*self._tariff, now, self._planning.tariffs)
        zones = [zone for (zone,) in self._db.execute("SELECT DISTINCT zone FROM homes").fetchall()]
        for zone in zones:
            with self._attempt(f"orders of zone {zone}"):
                self._trading.submit(zone, now)
            with self._attempt(f"settlement of zone {zone}"):
                self._clearing.clear(zone, now)
                busy |= self._settling.settle(zone, now, listening=listening)
            if self._dealing:
                with self._attempt(f"auctions of zone {zone}"):
                    self._dealing.propose_allowances(zone, next_slot(self._db, zone) or 0, now)
                    self._dealing.step(zone, now)
        with self._attempt("corrections"):
            busy |= self._settling.correct()
        with self._attempt("between zones"):
            busy |= self._settling.finish(zones)
        return busy

    @contextmanager
    def _attempt(self, part: str) -> Iterator[None]:
        with self.problems.watch(part):
            try:
                yield
            except Reverted as refusal:
                self._follow_at = 0  # Someone else may have got there first.
                if refusal.name not in _TOO_EARLY:
                    raise
