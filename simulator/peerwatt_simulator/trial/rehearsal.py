"""Moves a trial's clock through its days as fast as its processes keep up."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path

import msgspec

from peerwatt_broker.records.connection import Database, DatabaseError, leave_snapshot
from peerwatt_broker.records.gateways import count_readings, count_reporting_gateways
from peerwatt_broker.records.homes import served_homes
from peerwatt_broker.records.plans import count_decided_proposals, plan_in_force, replanned_zones
from peerwatt_broker.records.progress import is_idle_at
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.statements import count_billed_homes
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_edge.schema import SCHEMA as GATEWAY_SCHEMA
from peerwatt_edge.settings import GatewaySettings
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.zone import cycle
from peerwatt_runtime import database, settings
from peerwatt_runtime.errors import PeerwattError

_PATIENCE_SECONDS = 180


class Rehearsal:
    """Drives a trial's clock from `first_day` to `last_day`.

    It begins a day before the first plan is made, so that forecasts have that day's readings.
    """

    def __init__(self, folder: Path, first_day: date, last_day: date) -> None:
        community = settings.load(folder / "community.toml", CommunitySettings)
        aggregator = settings.load(folder / "aggregator.toml", AggregatorSettings)
        self.calendar = calendar = Calendar(community.market.slot_minutes, community.market.timezone)
        self.slots = range(calendar.day(first_day).start, calendar.day(last_day).stop)
        self._homes, self._database = len(community.homes), aggregator.database
        lead = (community.market.gate_minutes + aggregator.plan_minutes) * 60
        self._plan_times = {calendar.start(s) - lead: s for s in {calendar.day_of(slot).start for slot in self.slots}}
        self._next_slot = calendar.slot_at(min(self._plan_times) - 24 * 3600)
        self.start = calendar.start(self._next_slot)
        self._folder, self._zones = folder, len({home.zone for home in community.homes})
        days = map(calendar.day_of, self._plan_times.values())
        self._replans = {s for day in days for s in cycle.replan_slots(calendar, day, aggregator.replan_minutes)}

    def run(
        self,
        set_time: Callable[[int], None],
        watch: Callable[[], None],
        progress: Callable[[str], None],
        until: int | None = None,
    ) -> None:
        """Goes on from where it stopped, up to the slot `until` or to the end.

        `watch` is called while waiting, and should raise if a process has died.
        """
        calendar = self.calendar
        self._wait("gateways to report", lambda db: count_reporting_gateways(db) >= self._homes, watch)
        stop = self.slots.stop if until is None else until
        slots, self._next_slot = range(self._next_slot, stop), stop
        for slot in slots:
            stage = (
                f"Market slot {slot - self.slots.start + 1} of {stop - self.slots.start}"
                if slot in self.slots
                else "Gathering history"
            )
            progress(f"{stage}: {calendar.local(slot):%a %d %b %H:%M}")
            self._run_slot(slot, set_time, watch)

    def _run_slot(self, slot: int, set_time: Callable[[int], None], watch: Callable[[], None]) -> None:
        """Moves the clock to the end of a slot, stopping on the way where a day is planned."""
        start, end = self.calendar.start(slot), self.calendar.end(slot)
        if slot in self._replans:
            self._wait("new plans", lambda db: len(replanned_zones(db, slot)) >= self._zones, watch)
            self._wait_for_plans(self.calendar.day_of(slot).start, watch)
        for moment, first_slot in self._plan_times.items():
            if start <= moment < end:
                set_time(moment)
                self._wait_for_orders(moment, first_slot, watch)
        set_time(end)
        # A gateway commands its devices before it publishes, so the clock may move on after this.
        self._wait("readings", lambda db: count_readings(db, slot) >= self._homes, watch)
        if slot in self.slots:
            self._wait("settlement", lambda db: count_billed_homes(db, slot) >= self._homes, watch)
        self._wait("the aggregator", lambda db: is_idle_at(db, end), watch)

    def _wait_for_orders(self, moment: int, first_slot: int, watch: Callable[[], None]) -> None:
        self._wait("orders", lambda db: count_decided_proposals(db, first_slot) >= self._homes, watch)
        self._wait("the auctions", lambda db: is_idle_at(db, moment), watch)

    def _wait_for_plans(self, first_slot: int, watch: Callable[[], None]) -> None:
        """Waits until each gateway holds its latest plan.

        Nothing acknowledges a new plan, so the gateways' own records are read.
        """
        with database.reading(self._database, SCHEMA) as db:
            sent = {home: plan_in_force(db, first_slot, home) for home in served_homes(db)}

        def held(path: Path, plan: Plan) -> bool:
            with database.reading(path, GATEWAY_SCHEMA) as db:
                (proposal,) = db.execute("SELECT proposal FROM days WHERE first_slot = ?", (first_slot,)).fetchone()
            return msgspec.json.decode(proposal, type=Proposal).plan == plan

        for home, plan in sent.items():
            if plan is not None and plan != Plan():
                path = settings.load(self._folder / f"gateway-{home}.toml", GatewaySettings).database
                wait_until(partial(held, path, plan), f"gateway {home} to take its new plan", watch)

    def _wait(self, what: str, holds: Callable[[Database], bool], watch: Callable[[], None]) -> None:
        """Waits until something `holds` of the aggregator's records."""
        stack = ExitStack()
        # Opening parses the whole schema, which at every look would slow the processes that are waited for.
        opened = cache(lambda: stack.enter_context(database.reading(self._database, SCHEMA)))

        def done() -> bool:
            try:
                leave_snapshot(opened())
                return holds(opened())
            except (PeerwattError, DatabaseError):
                return False  # The aggregator is still starting.

        with stack:
            wait_until(done, what, watch)


def wait_until(done: Callable[[], bool], what: str, watch: Callable[[], None]) -> None:
    """Polls until `done`, calling `watch` between looks. After three minutes it raises, naming `what`."""
    give_up = time.monotonic() + _PATIENCE_SECONDS
    while not done():
        watch()
        if time.monotonic() > give_up:
            raise PeerwattError(f"waited {_PATIENCE_SECONDS} s in vain for {what}")
        time.sleep(0.01)
