"""Proposes each home's plan and orders for the next open day, and plans again as the day goes."""

import logging
import sqlite3
from collections import defaultdict
from collections.abc import Callable

import msgspec
import numpy as np

from peerwatt_broker import histories, imported
from peerwatt_broker.histories import Member
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.weather import WeatherSource
from peerwatt_broker.web import preferences
from peerwatt_chain.deployment import Deployment
from peerwatt_files.tariffs import TariffSource
from peerwatt_market.book import Position
from peerwatt_market.home import Plan
from peerwatt_market.messages import Proposal, Replan
from peerwatt_market.tariff import Tariff
from peerwatt_optimizer import cycle, retailer
from peerwatt_optimizer.linear import Array
from peerwatt_optimizer.model import Task
from peerwatt_optimizer.planner import Schedule
from peerwatt_runtime.errors import Problems
from peerwatt_runtime.mqtt import Link

log = logging.getLogger(__name__)

_RESEND_SECONDS = 60
_READINGS_SECONDS = 180  # How long a new plan waits for the readings of the slot before.


class Planning:
    def __init__(
        self,
        db: sqlite3.Connection,
        deployment: Deployment,
        link: Link,
        settings: AggregatorSettings,
        problems: Problems,
        positions: Callable[[int, int], list[Position]],  # By zone and slot.
    ) -> None:
        self._db, self._deployment, self._link, self._settings = db, deployment, link, settings
        self._calendar = deployment.calendar
        self._policy = cycle.Policy(deployment.terms, deployment.max_slot_wh, settings.coordinate)
        self._problems, self._positions_of = problems, positions
        self._prices = TariffSource(settings.tariff, self._calendar) if settings.tariff else None
        self._weather = WeatherSource(settings.weather, self._calendar, problems) if settings.weather else None
        self._imported = imported.read(settings.history, self._calendar) if settings.history else {}
        self._priced: tuple[range, list[Tariff]] = range(0), []
        self._resend_at = 0.0

    def step(self, now: float) -> bool:
        """Plans at most one zone, so that readings are not kept waiting. Returns whether it did."""
        if self._weather:
            self._weather.refresh(now)
        return self._day_ahead(now) or self._replan(now)

    def tariffs(self, day: range, now: float) -> list[Tariff] | None:
        """The prices to publish. None while a feed's are awaited, which is until the day must be planned."""
        if self._priced[0] == day:
            return self._priced[1]
        if self._prices is None or self._settings.tariff is None:
            return None
        found = self._prices.day(day, now, self._planned_at(day))
        self._problems.set("prices", (found and found.fallback) or self._prices.problem)
        if found is None:
            return None
        for note in found.notes:
            log.info("prices: %s", note)
        tariffs = found.tariffs
        if bounds := self._settings.tariff.game:
            zones = self._db.execute("SELECT DISTINCT zone FROM homes ORDER BY zone").fetchall()
            tasks = [self._tasks(self._members(zone, day), day, now) for (zone,) in zones]
            wholesale = [tariff.export for tariff in tariffs]
            tariffs = retailer.play(tasks, wholesale, bounds, trading=self._policy.coordinate).tariffs
        self._priced = day, tariffs
        return tariffs

    def _planned_at(self, day: range) -> int:
        return self._deployment.gate(day.start) - self._settings.plan_minutes * 60

    def _day_ahead(self, now: float) -> bool:
        day = self._deployment.next_open_day(now)
        if now < self._planned_at(day):
            return False
        if not (tariffs := self._published(day)):
            return False
        if now >= self._resend_at:
            self._resend_at = now + _RESEND_SECONDS
            query = "SELECT home, proposal FROM proposals WHERE first_slot = ? AND state = 'proposed'"
            for home, proposal in self._db.execute(query, (day.start,)):
                self._link.send(home, msgspec.json.decode(proposal, type=Proposal))

        query = """
            SELECT zone, home FROM homes JOIN gateways USING (home)
            WHERE gateway IS NOT NULL AND first_slot <= :first
                AND home NOT IN (SELECT home FROM proposals WHERE first_slot = :first)
            ORDER BY zone
        """
        waiting = set(self._db.execute(query, {"first": day.start}))
        if not waiting:
            return False
        zone = min(waiting)[0]
        homes = [member for member in self._members(zone, day) if (zone, member.home) in waiting]
        limits = {member.home: member.status.limits for member in homes}
        offers = cycle.day_ahead(self._tasks(homes, day, now), limits, day.start, tariffs, self._policy)
        proposals = []
        # On disk before it is sent: a gateway signs only one proposal for a day.
        with self._db:
            for schedule, orders in offers:
                proposals.append(Proposal(orders, schedule.plan))
                row = day.start, orders.home, msgspec.json.encode(proposals[-1])
                self._db.execute("INSERT INTO proposals VALUES (?, ?, ?, 'proposed', NULL, NULL)", row)
                self._record(orders.home, day, schedule.plan, schedule)
        for proposal in proposals:
            self._link.send(proposal.orders.home, proposal)
        return True

    def _replan(self, now: float) -> bool:
        slot = self._calendar.slot_at(now)
        day = self._calendar.day_of(slot)
        if slot not in cycle.replan_slots(self._calendar, day, self._settings.replan_minutes):
            return False
        query = """
            SELECT zone FROM homes LEFT JOIN readings ON readings.home = homes.home AND readings.slot = :slot - 1
            WHERE gateway IS NOT NULL AND zone NOT IN (SELECT zone FROM replanned WHERE slot = :slot)
            GROUP BY zone HAVING :late OR count(readings.slot) = count(*) LIMIT 1
        """
        late = now >= self._calendar.start(slot) + _READINGS_SECONDS
        if (row := self._db.execute(query, {"slot": slot, "late": late}).fetchone()) is None:
            return False
        (zone,), rest = row, range(slot + 1, day.stop)
        homes = self._members(zone, day)
        agreed = {
            member.home: plan
            for member in homes
            if member.status.equipment.controllable
            and (plan := histories.plan_in_force(self._db, member.home, day.start)) is not None
        }
        schedules = []
        if agreed:
            positions_wh = self._positions(zone, rest)
            tasks = {member.home: task for member, task in zip(homes, self._tasks(homes, rest, now), strict=True)}
            schedules = cycle.replan(
                [tasks[home] for home in agreed],
                [positions_wh[member.seat] for member in homes if member.home in agreed],
                [task for home, task in tasks.items() if home not in agreed],
                self._published(day),
                self._policy,
            )
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO replanned VALUES (?, ?)", (zone, slot))
            for (home, plan), schedule in zip(agreed.items(), schedules, strict=True):
                self._record(home, day, plan.spliced(rest.start - day.start, schedule.plan), schedule)
        for home, schedule in zip(agreed, schedules, strict=True):
            self._link.send(home, Replan(rest.start, schedule.plan))
        return True

    def _members(self, zone: int, day: range) -> list[Member]:
        return preferences.applied(self._settings.database, histories.members(self._db, zone, day.start))

    def _tasks(self, homes: list[Member], slots: range, now: float) -> list[Task]:
        now_slot = self._calendar.slot_at(now)
        weather = self._weather.over(range(now_slot, slots.stop)) if self._weather else None
        return histories.tasks(self._db, self._calendar, homes, now_slot, slots, weather, self._imported)

    def _published(self, day: range) -> list[Tariff]:
        query = "SELECT retail, export FROM tariffs WHERE slot >= ? AND slot < ? ORDER BY slot"
        tariffs = [Tariff(*row) for row in self._db.execute(query, (day.start, day.stop))]
        return tariffs if len(tariffs) == len(day) else []

    def _positions(self, zone: int, slots: range) -> dict[int, Array]:
        by_seat: dict[int, Array] = defaultdict(lambda: np.zeros(len(slots)))
        for i, slot in enumerate(slots):
            for seat, position in enumerate(self._positions_of(zone, slot)):
                by_seat[seat][i] = position.energy_wh
        return by_seat

    def _record(self, home: int, day: range, plan: Plan, schedule: Schedule) -> None:
        warning = "; ".join(filter(None, (schedule.failure, str(schedule.shortfall)))) or None
        if warning:
            log.warning("the plan of home %d for %s: %s", home, self._calendar.local(day.start).date(), warning)
        row = day.start, home, msgspec.json.encode(plan), warning, schedule.gap
        self._db.execute("INSERT OR REPLACE INTO plans VALUES (?, ?, ?, ?, ?)", row)
