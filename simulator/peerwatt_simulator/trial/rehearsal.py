"""Moves a trial's clock through its days as fast as its processes keep up."""

import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from functools import cache, partial
from pathlib import Path

import msgspec

from peerwatt_broker.records.schema import SCHEMA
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
_IDLE = """
    SELECT count(*) FROM idle JOIN followed USING (block)
    WHERE at = ? AND NOT EXISTS (SELECT 1 FROM deals WHERE state IN ('proposed', 'signed'))
"""


class Rehearsal:
    """It begins a day before the first plan is made, so that forecasts have that day's readings."""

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
        wait = partial(self._wait, watch)
        wait("gateways to report", "SELECT count(*) FROM gateways", (), self._homes)
        stop = self.slots.stop if until is None else until
        slots, self._next_slot = range(self._next_slot, stop), stop
        for slot in slots:
            stage = (
                f"Market slot {slot - self.slots.start + 1} of {stop - self.slots.start}"
                if slot in self.slots
                else "Gathering history"
            )
            progress(f"{stage}: {calendar.local(slot):%a %d %b %H:%M}")
            if slot in self._replans:
                wait("new plans", "SELECT count(*) FROM replanned WHERE slot = ?", (slot,), self._zones)
                self._wait_for_plans(watch, calendar.day_of(slot).start)
            for moment, first_slot in self._plan_times.items():
                if calendar.start(slot) <= moment < calendar.end(slot):
                    set_time(moment)
                    query = (
                        "SELECT count(*) FROM proposals WHERE first_slot = ? AND state NOT IN ('proposed', 'signed')"
                    )
                    wait("orders", query, (first_slot,), self._homes)
                    wait("the auctions", _IDLE, (moment,), 1)
            set_time(calendar.end(slot))
            # A gateway commands its devices before it publishes, so the clock may move on after this.
            wait(
                "readings",
                "SELECT count(*) FROM homes CROSS JOIN readings USING (home) WHERE slot = ?",
                (slot,),
                self._homes,
            )
            if slot in self.slots:
                wait("settlement", "SELECT count(DISTINCT home) FROM lines WHERE slot = ?", (slot,), self._homes)
            wait("the aggregator", _IDLE, (calendar.end(slot),), 1)

    def _wait_for_plans(self, watch: Callable[[], None], first_slot: int) -> None:
        """Nothing acknowledges a new plan, so the gateways' own records are read."""
        query = """
            SELECT home, plan FROM plans JOIN proposals USING (first_slot, home)
            WHERE first_slot = ? AND signature IS NOT NULL
        """
        with database.reading(self._database, SCHEMA) as db:
            sent = {home: msgspec.json.decode(plan, type=Plan) for home, plan in db.execute(query, (first_slot,))}

        def held(path: Path, plan: Plan) -> bool:
            with database.reading(path, GATEWAY_SCHEMA) as db:
                (proposal,) = db.execute("SELECT proposal FROM days WHERE first_slot = ?", (first_slot,)).fetchone()
            return msgspec.json.decode(proposal, type=Proposal).plan == plan

        for home, plan in sent.items():
            if plan != Plan():
                path = settings.load(self._folder / f"gateway-{home}.toml", GatewaySettings).database
                wait_until(partial(held, path, plan), f"gateway {home} to take its new plan", watch)

    def _wait(self, watch: Callable[[], None], what: str, query: str, values: tuple[int, ...], count: int) -> None:
        stack = ExitStack()
        # Opening parses the whole schema, which at every look would slow the processes that are waited for.
        opened = cache(lambda: stack.enter_context(database.reading(self._database, SCHEMA)))

        def done() -> bool:
            try:
                opened().rollback()  # Out of the snapshot that it was opened with.
                return bool(opened().execute(query, values).fetchone()[0] >= count)
            except (PeerwattError, sqlite3.Error):
                return False  # The aggregator is still starting.

        with stack:
            wait_until(done, what, watch)


def wait_until(done: Callable[[], bool], what: str, watch: Callable[[], None]) -> None:
    give_up = time.monotonic() + _PATIENCE_SECONDS
    while not done():
        watch()
        if time.monotonic() > give_up:
            raise PeerwattError(f"waited {_PATIENCE_SECONDS} s in vain for {what}")
        time.sleep(0.01)
