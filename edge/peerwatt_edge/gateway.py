"""One home's gateway: its parts, and the order in which they run."""

import logging
import math
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt_chain import deployment as deployments
from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light import storage
from peerwatt_chain.light.client import LightClient, Proven
from peerwatt_edge import household, polling
from peerwatt_edge.devices.drivers import HomeDrivers
from peerwatt_edge.devices.override import Override
from peerwatt_edge.home_assistant import HomeAssistant, LiveValues
from peerwatt_edge.household import HomeHardware
from peerwatt_edge.readings import counters, metering
from peerwatt_edge.readings.outbox import Outbox
from peerwatt_edge.readings.review import PlausibilityCheck
from peerwatt_edge.readings.totals import EnergyTotals
from peerwatt_edge.schema import SCHEMA
from peerwatt_edge.settings import GatewaySettings
from peerwatt_edge.timekeeper import UNSYNCHRONISED, Timekeeper
from peerwatt_edge.trading.consent import Consent
from peerwatt_edge.trading.direct import DirectSubmitter
from peerwatt_edge.trading.moves import MoveSigner
from peerwatt_edge.trading.standing import WAITING_AMENDMENTS, StandingWatch
from peerwatt_edge.trading.statement import StatementChecker
from peerwatt_market.protocol import messages
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule
from peerwatt_runtime import database, keyfile
from peerwatt_runtime.clock import HostTime, open_host_time
from peerwatt_runtime.errors import Problems
from peerwatt_runtime.mqtt import Link, MqttLink

_HEARTBEAT_SECONDS = 300
_RECHECK_SECONDS = 30
_COMMAND_MARGIN_SECONDS = 120  # A command outlasts its slot by this, so that the next one is in time.
_SWITCH_OVERRIDE_SECONDS = 24 * 3600


class GatewayService:
    """A running gateway, which its caller steps.

    Its timers run on uptime. The time of day, `now`, is None until the clock can be trusted.
    """

    def __init__(
        self,
        settings: GatewaySettings,
        deployment: Deployment,
        key: Key,
        db: sqlite3.Connection,
        link: Link,
        home: HomeHardware,
        host: HostTime,
    ) -> None:
        self._settings, self._link, self._home, self._host = settings, link, home, host
        self._deployment, self._db = deployment, db
        self._calendar = calendar = deployment.calendar
        self._log = logging.getLogger(f"gateway {settings.home}")
        self.problems = Problems(self._log)
        with db:
            self._outbox = Outbox(db, settings.home, key, deployment.readings_domain)
        self._timekeeper = Timekeeper(host, metering.saved_anchor(db))
        # In a rehearsal every sample comes after a gap, and no second one follows.
        rules = counters.CounterRules(
            calendar, settings.meter.max_power_w, math.inf if host.rehearsal else counters.GAP_SECONDS
        )
        self._review = PlausibilityCheck(settings.equipment, calendar, deployment.max_slot_wh)
        self._metering = metering.Metering(db, rules, self._outbox, self._review, host.boot)
        self._devices = HomeDrivers(home.drivers, self.problems)
        self._override = Override(settings.database)
        self._consent = Consent(db, settings, deployment, key)
        self._move_signer = MoveSigner(db, settings.home, settings.limits, deployment, key, self._consent)
        chain = settings.chain
        self._light_client = LightClient(
            chain.rpc_url,
            deployment,
            allow_unsealed=chain.allow_unsealed,
            checkpoint=chain.checkpoint,
            file=settings.trust_file,
            clock=host.clock,
        )
        self._direct = DirectSubmitter(
            chain.rpc_url, deployment, settings.home, key, self._outbox.unsettled, self._consent.orders_for
        )
        self._statement = StatementChecker(db, self._prove, self._outbox, self._consent, self._export_price)
        self._standing = StandingWatch(self._light_client, deployment, settings.home, key.address, self.problems)
        self._day_tariffs: dict[int, Tariff] = {}  # The latest that had to be proven, by slot.
        self._assistant = None
        if home.broker and (topics := home.broker.assistant_topics):
            totals = EnergyTotals(db, netted=settings.meter.phases == "netted")
            self._assistant = HomeAssistant(
                home.broker.session, topics, totals, solar=bool(home.solar_meter), devices=bool(home.drivers)
            )
        self._poll_at = self._check_at = self._heartbeat_at = -math.inf
        self._slot: int | None = None
        self._polled = polling.PollResult()
        self._balance: int | None = None
        self._verification = "waiting"
        self._status: messages.Status | None = None

    def step(self) -> None:
        """Does whatever is due: polls, commands the devices, answers messages, publishes and checks the bill."""
        uptime, now = self._timekeeper.now()
        self.problems.set("clock", UNSYNCHRONISED if now is None else None)
        self._listen_at_home(now)
        slot = None if now is None else self._calendar.slot_at(now)
        polls = slot != self._slot or uptime >= self._poll_at
        if polls:
            self._slot, self._poll_at = slot, uptime + self._settings.meter.poll_seconds
            self._poll(uptime)
            self._command(now)
        for _, message in self._link.receive():
            with self.problems.watch("aggregator"):
                self._handle(message, now)
        if now is not None:
            self._check_standing(now)
        self._publish(uptime)
        if uptime >= self._check_at:
            self._check_statement(uptime)
        if now is not None:
            self.problems.set("chain progress", self._light_client.watch())
            self.problems.set("direct submission", self._direct.step(now))
        if self._assistant and (polls or self._assistant.is_due):
            self._assistant.show(self._live(now))

    def stop(self) -> None:
        """Returns the devices to normal, and saves the counters' state."""
        self._devices.release()
        with self.problems.watch("disk"):
            self._metering.close()

    def _listen_at_home(self, now: float | None) -> None:
        if not (broker := self._home.broker):
            return
        self.problems.set("home broker", None if broker.session.connecting else broker.session.problem)
        for topic, payload, retained in broker.listen():
            if self._assistant and (on := self._assistant.hear(topic, payload, retained=retained)) is not None:
                self._poll_at = -math.inf
                with self.problems.watch("override"):
                    self._override.set((now or self._host.clock()) + _SWITCH_OVERRIDE_SECONDS if on else None)

    def _poll(self, uptime: float) -> None:
        self._polled = polled = polling.poll(
            self._home, self._settings.meter, self._devices, self._host.uptime, self.problems
        )
        if polled.sample:
            self._metering.take(polled.sample, self._timekeeper.anchor, polled.state)
        self.problems.set("counters", self._metering.problem or self._review.problem)
        with self.problems.watch("disk"):
            self._metering.save(uptime)

    def _command(self, now: float | None) -> None:
        if now is not None and self._home.drivers and not self._override.is_on(now):
            slot = self._calendar.slot_at(now)
            if setpoints := self._consent.setpoints(slot):
                self._devices.follow(setpoints, round(self._calendar.end(slot) - now) + _COMMAND_MARGIN_SECONDS)
                return
        self._devices.release()

    def _handle(self, message: messages.Up | messages.Down, now: float | None) -> None:
        match message:
            case messages.Stored():
                self._outbox.mark_stored(message.slots)
            case messages.Proposal() if now is not None:
                answer = self._consent.answer(message, now)
                if isinstance(answer, messages.Declined):
                    self._log.warning("declined the orders from slot %d: %s", answer.first_slot, answer.reason)
                self._link.send(self._settings.home, answer)
            case messages.Replan() if now is not None:
                self._consent.replan(message, now)
            case messages.Deals() if now is not None:
                self._link.send(self._settings.home, self._move_signer.answer(message, now))
            case messages.Statement():
                self._statement.receive(message)
                self._check_at = -math.inf

    def _check_standing(self, now: float) -> None:
        self._standing.step(now)
        if (end_slot := self._standing.end_slot) is not None and self._calendar.slot_at(now) > end_slot:
            with self.problems.watch("disk"), self._db:
                self._outbox.withhold_from(end_slot)

    def _publish(self, uptime: float) -> None:
        self.problems.set("broker", None if self._link.connecting else self._link.problem)
        if self._link.problem:
            self._outbox.hurry()
            self._heartbeat_at = -math.inf
            return
        if uptime >= self._heartbeat_at:
            self._heartbeat_at, self._status = uptime + _HEARTBEAT_SECONDS, None
            self._report()
        if readings := self._outbox.due(uptime):
            self._link.send(self._settings.home, readings)

    def _prove(self) -> Proven:
        proven = self._light_client.account(self._settings.home)
        self._balance = proven.account.balance
        return proven

    def _export_price(self, slot: int) -> int | None:
        """The least that a seller may get under `delivered`, where sellers share a gap. Otherwise its limit holds."""
        if self._deployment.terms.adjustment is not Rule.DELIVERED:
            return None
        if slot not in self._day_tariffs:
            first = self._calendar.day_of(slot).start
            tariffs = self._light_client.storage(lambda prove: storage.day_tariffs(prove, self._deployment, first))
            self._day_tariffs = dict(enumerate(tariffs, first))
        return self._day_tariffs[slot].export if slot in self._day_tariffs else None

    def _check_statement(self, uptime: float) -> None:
        self._check_at = uptime + _RECHECK_SECONDS
        with self.problems.watch("chain"):
            pending = self._statement.check()
            if self._assistant and self._balance is None:
                self._prove()
            if not pending:
                self._check_at = math.inf
        self._report()

    def _report(self) -> None:
        """Sends the gateway's status, if it has changed."""
        counts, settings = self._statement.counts(), self._settings
        disputed = counts.get("disputed", 0)
        self.problems.set("statement", f"{disputed} lines are disputed" if disputed else None)
        held = self._statement.held_by_contract()
        cause = "they pass the daily cap, or are exports from before the arbiter vouched for this home"
        self.problems.set("held readings", f"{held} are held for review, as {cause}" if held else None)
        self._verification = _worst_state(counts)
        faults = self.problems.current()
        faults.pop(WAITING_AMENDMENTS, None)
        status = messages.Status(
            settings.equipment,
            settings.limits,
            self._statement.next_line(),
            counts.get("verified", 0),
            disputed,
            self._outbox.queued(),
            {part: problem[: messages.MAX_PROBLEM] for part, problem in faults.items()},
            self._statement.disputed() if disputed else [],
        )
        if status != self._status:
            self._status = status
            self._link.send(settings.home, status)

    def _live(self, now: float | None) -> LiveValues:
        sample = self._polled.sample
        return LiveValues(
            sample.power_w if sample else None,
            self._polled.solar_w,
            self._balance,
            self._verification,
            self._override.is_on(now or self._host.clock()),
            self.problems.current(),
        )


def _worst_state(line_counts: dict[str, int]) -> str:
    """The statement's state as Home Assistant shows it: that of its least certain line."""
    for state in ("disputed", "pending", "unsealed", "verified"):
        if line_counts.get(state):
            return "waiting" if state == "pending" else state
    return "waiting"


@contextmanager
def running(settings: GatewaySettings, wake: threading.Event) -> Iterator[GatewayService]:
    """A gateway with its files open and its links up. `wake` is set when it has a message to handle."""
    deployment, key = deployments.load(settings.deployment), keyfile.read_private(settings.key)
    host = open_host_time(settings.clock_file, trusted=settings.trust_clock)
    link = MqttLink(settings.broker, deployment.name, settings.home, wake)
    with (
        database.writing(settings.database, SCHEMA, f"home {settings.home} of {deployment.name}") as db,
        household.connected(settings, deployment.name, host.uptime, wake) as home,
        link.running(),
    ):
        gateway = GatewayService(settings, deployment, key, db, link, home, host)
        try:
            yield gateway
        finally:
            gateway.stop()
