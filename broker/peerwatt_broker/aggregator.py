"""The aggregator's parts, and the order in which they run. Each finds its work in the database."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt_broker.gateways.ingest import Ingest
from peerwatt_broker.gateways.statements import StatementSender
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.grid.tracing import CarbonTracer
from peerwatt_broker.planning.planner import Planner
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.gateways import store_status
from peerwatt_broker.records.homes import gateway_of, served_homes, served_zones
from peerwatt_broker.records.progress import note_idle
from peerwatt_broker.records.settlement import next_slot_to_settle
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.settlement.across_zones import AcrossZones
from peerwatt_broker.settlement.notices import NoticeLog
from peerwatt_broker.settlement.rebilling import Rebiller
from peerwatt_broker.settlement.settler import Settler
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
_TOO_EARLY = {
    "AwaitingReading",
    "GateOpen",
    "LotRunning",
    "NotYourTurn",
    "SlotNotOver",
    "CanStillClear",
    "JobWaiting",
    "NotStalled",
}


class Aggregator:
    """Runs a community's daily cycle, one `step` at a time. `problems` says which parts are failing."""

    def __init__(
        self,
        settings: AggregatorSettings,
        db: Database,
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
        self._auctions = BilateralAuctions(db, contracts, self._follower, key, link) if contracts.bilateral else None
        self._submitter = OrderSubmitter(db, contracts, self._follower, key, self._auctions)
        self._clearer = SlotClearer(db, contracts, self._follower, key)
        self._settler = Settler(db, contracts, self._follower, key)
        self._rebiller = Rebiller(db, contracts, self._follower, key)
        self._across_zones = AcrossZones(db, contracts, self._follower, key)
        self._grid = GridFiles(db, settings.grid, contracts.deployment.calendar, self.problems)
        self._tracer = None if settings.grid.intensity is None else CarbonTracer(db, contracts.deployment, self._grid)
        self._planner = Planner(
            db, contracts.deployment, link, settings, self.problems, self._settler.positions, self._grid
        )
        self._statements = StatementSender(db, link)
        self._notices = NoticeLog(db, contracts)
        self._log = SparingLog(log)
        self._follow_at = 0.0
        self._rehearsal = settings.clock_file is not None
        self._connected_at: float | None = None

    def step(self) -> bool:
        """Does what is due. Returns whether there is more to do at once."""
        now = self._clock()
        self.problems.set("broker", None if self._link.connecting else self._link.problem)
        if self._link.problem:
            self._connected_at = None
        elif self._connected_at is None:
            self._connected_at = now
        if now >= self._follow_at:
            with self.problems.watch("chain"):
                self._follower.catch_up()
                self._follow_at = now + _FOLLOW_SECONDS
            self._link.listen_to(served_homes(self._db))
        self._receive(now)
        self._grid.refresh()
        busy = False
        with self.problems.watch("planning"):
            busy = self._planner.step(now)
        if "chain" not in self.problems.current():
            busy |= self._transact(now)
            if not busy:
                with self.problems.watch("notices"):
                    self._notices.step(now)
        self._statements.send()
        if self._tracer and not busy:
            with self.problems.watch("carbon tracing"):
                busy = self._tracer.step()
        if self._rehearsal and not busy:
            with transaction(self._db):
                note_idle(self._db, now)
        return busy

    def _receive(self, now: float) -> None:
        """Stores all waiting messages in one transaction, and only then tells gateways that they are on disk."""
        answers = []
        with transaction(self._db):
            for home, message in self._link.receive():
                gateway = gateway_of(self._db, home)
                match message:
                    case _ if gateway is None:
                        self._log.tell("unknown homes", f"ignored a message from home {home}, which has no gateway")
                    case messages.Readings():
                        answers.append((home, self._ingest.take_readings(home, gateway, message, now)))
                    case messages.Signed():
                        self._ingest.take_signature(home, gateway, message)
                    case messages.Declined():
                        self._ingest.take_refusal(home, message)
                    case messages.Moves() if self._auctions:
                        self._auctions.take_moves(home, gateway, message)
                    case messages.Status():
                        store_status(self._db, home, message, now)
                        self._statements.note_request(home, message.next_line, now)
        for home, stored in answers:
            self._link.send(home, stored)

    def _transact(self, now: float) -> bool:
        """Sends what is due to the chain. Returns whether there is more to send at once."""
        busy = False
        listening = self._connected_at is not None and now >= self._connected_at + _GRACE_SECONDS
        if self._tariff:
            with self._attempt("tariff"):
                self._submitter.publish_tariff(*self._tariff, now, self._planner.tariffs)
        zones = served_zones(self._db)
        for zone in zones:
            with self._attempt(f"orders of zone {zone}"):
                self._submitter.submit(zone, now)
            with self._attempt(f"clearing of zone {zone}"):
                self._clearer.clear(zone, now)
            with self._attempt(f"settlement of zone {zone}"):
                busy |= self._settler.settle(zone, now, listening=listening)
            with self._attempt(f"escrow of zone {zone}"):
                self._settler.free_escrow(zone, now)
            if self._auctions:
                with self._attempt(f"auctions of zone {zone}"):
                    self._auctions.propose_allowances(zone, next_slot_to_settle(self._db, zone) or 0, now)
                    self._auctions.step(zone, now)
        with self._attempt("corrections"):
            busy |= self._settler.correct()
        return self._bill_again(zones, now) | busy

    def _bill_again(self, zones: list[int], now: float) -> bool:
        """Sends what follows from settled slots and from changes to them. Returns whether there is more at once."""
        rebilling = False
        for zone in zones:
            with self._attempt(f"late readings of zone {zone}"):
                rebilling |= self._rebiller.reshare(zone, now)
            with self._attempt(f"amendments of zone {zone}"):
                rebilling |= self._rebiller.carry_out(zone, now)
        if rebilling:  # The rest would have to be done again after each part of a backlog.
            return True
        busy = False
        with self._attempt("between zones"):
            busy |= self._across_zones.pool()
        with self._attempt("carbon period"):
            busy |= self._across_zones.close_period()
        with self._attempt("changed carbon period"):
            busy |= self._across_zones.close_again()
        with self._attempt("amendments"):
            busy |= self._rebiller.preview()
        return busy

    @contextmanager
    def _attempt(self, part: str) -> Iterator[None]:
        """Runs one part's transactions. A failure becomes that part's problem, unless it was only too early."""
        with self.problems.watch(part):
            try:
                yield
            except Reverted as refusal:
                self._follow_at = 0  # Someone else may have got there first.
                if refusal.name not in _TOO_EARLY:
                    raise
