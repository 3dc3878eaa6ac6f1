"""One home's gateway: its parts, and the order in which they run."""

import logging
import math
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from peerwatt_chain import deployment as deployments
from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light.client import LightClient
from peerwatt_edge.consent import Consent
from peerwatt_edge.devices.controller import Controller
from peerwatt_edge.meter import Meter, load_profile
from peerwatt_edge.metering import Metering
from peerwatt_edge.modbus import Bus
from peerwatt_edge.outbox import Outbox
from peerwatt_edge.schema import SCHEMA
from peerwatt_edge.settings import GatewaySettings
from peerwatt_edge.statement import Statement
from peerwatt_market import messages
from peerwatt_market.crypto import Key
from peerwatt_runtime import database, keyfile
from peerwatt_runtime.clock import Clock, open_clock
from peerwatt_runtime.errors import Problems
from peerwatt_runtime.mqtt import Link, MqttLink

_HEARTBEAT_SECONDS = 300
_RECHECK_SECONDS = 30
_COMMAND_MARGIN_SECONDS = 120  # A command outlasts its slot by this, so that the next one is in time.


class Gateway:
    def __init__(
        self,
        settings: GatewaySettings,
        deployment: Deployment,
        key: Key,
        db: sqlite3.Connection,
        link: Link,
        meter: Meter,
        controller: Controller | None,
        clock: Clock,
    ) -> None:
        self._settings, self._db, self._link = settings, db, link
        self._controller, self._clock, self._calendar = controller, clock, deployment.calendar
        self._log = logging.getLogger(f"gateway {settings.home}")
        self.problems = Problems(self._log)
        with db:
            self._outbox = Outbox(db, settings.home, key, deployment.readings_domain)
        self._metering = Metering(db, meter, settings.meter.max_power_w, self._outbox, self._calendar, clock)
        self._consent = Consent(db, settings, deployment, key)
        light = LightClient(settings.chain.rpc_url, deployment, allow_unsealed=settings.chain.allow_unsealed)
        self._statement = Statement(db, lambda: light.account(settings.home), self._outbox, self._consent)
        self._polled_at = self._check_at = self._heartbeat_at = 0.0
        self._status: messages.Status | None = None

    def step(self) -> None:
        now = self._clock()
        new_slot = self._calendar.slot_at(now) != self._calendar.slot_at(self._polled_at)
        if new_slot or abs(now - self._polled_at) >= self._settings.meter.poll_seconds:
            self._polled_at = now
            self._poll(now)
        for _, message in self._link.receive():
            with self.problems.watch("aggregator"):
                self._handle(message, now)
        self._publish(now)
        if now >= self._check_at:
            self._check(now)

    def _poll(self, now: float) -> None:
        devices_wh, state = (None if self._controller else 0), None
        if self._controller:
            with self.problems.watch("device telemetry"):
                devices_wh, state = self._controller.read()
        with self.problems.watch("meter"):
            self._metering.poll(now, devices_wh, state)
        slot = self._calendar.slot_at(now)
        if self._controller and (setpoints := self._consent.setpoints(slot)):
            with self.problems.watch("devices"):
                self._controller.command(setpoints, round(self._calendar.end(slot) - now) + _COMMAND_MARGIN_SECONDS)

    def _handle(self, message: messages.Up | messages.Down, now: float) -> None:
        match message:
            case messages.Stored():
                with self._db:
                    self._outbox.mark_stored(message.slots)
            case messages.Proposal():
                answer = self._consent.answer(message, now)
                if isinstance(answer, messages.Declined):
                    self._log.warning("declined the orders from slot %d: %s", answer.first_slot, answer.reason)
                self._link.send(self._settings.home, answer)
            case messages.Replan():
                self._consent.replan(message, now)
            case messages.Statement():
                self._statement.receive(message)
                self._check_at = 0

    def _publish(self, now: float) -> None:
        self.problems.set("broker", None if self._link.connecting else self._link.problem)
        if self._link.problem:
            self._outbox.hurry()
            self._heartbeat_at = 0
            return
        if now >= self._heartbeat_at:
            self._heartbeat_at, self._status = now + _HEARTBEAT_SECONDS, None
            self._report()
        if readings := self._outbox.due(now):
            self._link.send(self._settings.home, readings)

    def _check(self, now: float) -> None:
        self._check_at = now + _RECHECK_SECONDS
        with self.problems.watch("chain"):
            if not self._statement.check():
                self._check_at = math.inf
        self._report()

    def _report(self) -> None:
        """Sends the gateway's status, if it has changed."""
        counts, settings = self._statement.counts(), self._settings
        disputed = counts.get("disputed", 0)
        status = messages.Status(
            settings.equipment,
            settings.limits,
            self._statement.next_line(),
            counts.get("verified", 0),
            disputed,
        )
        self.problems.set("statement", f"{disputed} lines are disputed" if disputed else None)
        if status != self._status:
            self._status = status
            self._link.send(settings.home, status)


@contextmanager
def running(settings: GatewaySettings, wake: threading.Event) -> Iterator[Gateway]:
    """A gateway with its files open and its links up. `wake` is set when it has a message to handle."""
    deployment, key = deployments.load(settings.deployment), keyfile.read(settings.key)
    profile, clock = load_profile(settings.meter.profile), open_clock(settings.clock_file)
    # Many devices take one connection only, so units at one address share it.
    buses = {unit.url: Bus(unit.url) for unit in (settings.meter, settings.devices) if unit}
    meter = Meter(buses[settings.meter.url], settings.meter.unit, profile)
    controller = Controller(buses[settings.devices.url], settings.devices.unit) if settings.devices else None
    link = MqttLink(settings.broker, deployment.name, settings.home, wake)
    with ExitStack() as stack:
        for bus in buses.values():
            stack.callback(bus.close)
        db = stack.enter_context(
            database.writing(settings.database, SCHEMA, f"home {settings.home} of {deployment.name}")
        )
        stack.enter_context(link.running())
        yield Gateway(settings, deployment, key, db, link, meter, controller, clock)
