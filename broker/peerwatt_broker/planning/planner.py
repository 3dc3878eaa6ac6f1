"""Proposes each home's plan and orders for the next open day, and plans again as the day goes."""

import logging
import sqlite3
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import msgspec
import numpy as np

from peerwatt_broker.grid import generators
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.planning import histories, imported
from peerwatt_broker.planning.histories import PlannedHome
from peerwatt_broker.planning.weather import WeatherSource
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.web import preferences
from peerwatt_chain.deployment import Deployment
from peerwatt_files.prices.tariffs import TariffSource
from peerwatt_market.book import Position
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal, Replan
from peerwatt_market.tariff import Tariff
from peerwatt_optimizer.home.model import PlanningInput, ZoneLimit
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array
from peerwatt_optimizer.zone import cycle, retailer
from peerwatt_runtime.errors import Problems
from peerwatt_runtime.mqtt import Link

log = logging.getLogger(__name__)

_RESEND_SECONDS = 60
_NOTABLE_WH = 50
_READINGS_SECONDS = 180  # How long a new plan waits for the readings of the slot before.


class Planner:
    def __init__(
        self,
        db: sqlite3.Connection,
        deployment: Deployment,
        link: Link,
        settings: AggregatorSettings,
        problems: Problems,
        positions: Callable[[int, int], list[Position]],  # By zone and slot.
        wires: GridFiles,
    ) -> None:
        self._db, self._deployment, self._link, self._settings = db, deployment, link, settings
        self._calendar = deployment.calendar
        self._policy = cycle.Policy(deployment.terms, deployment.max_slot_wh, settings.coordinate)
        self._problems, self._positions_of, self._wires = problems, positions, wires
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
        everyone = self._members(zone, day)
        homes = [member for member in everyone if (zone, member.home) in waiting]
        limits = {member.home: member.status.limits for member in homes}
        limit, share = self._wires.limit(zone, day), len(homes) / len(everyone)
        if limit:  # Homes that are planned late get their part of it, until the day begins.
            limit = ZoneLimit(limit.import_wh * share, limit.export_wh * share)
        offers = cycle.day_ahead(self._tasks(homes, day, now), limits, day.start, tariffs, self._policy, limit)
        self._check_limit(zone, day, limit, [schedule.metered_wh for schedule, _ in offers])
        proposals = []
        # On disk before it is sent: a gateway signs only one proposal for a day.
        with self._db:
            self._record_limit(zone, day, limit)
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
        if (zone := self._due(slot, day, now)) is None:
            return False
        rest = range(slot + 1, day.stop)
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
            others, limit = [task for home, task in tasks.items() if home not in agreed], self._wires.limit(zone, rest)
            schedules = cycle.replan(
                [tasks[home] for home in agreed],
                [positions_wh[member.seat] for member in homes if member.home in agreed],
                others,
                self._published(day),
                self._policy,
                limit,
            )
            others_wh = [cycle.unplanned_wh(others, len(rest))] if limit else []
            self._check_limit(zone, rest, limit, [*others_wh, *(schedule.metered_wh for schedule in schedules)])
        with self._db:
            self._record_limit(zone, day, self._wires.limit(zone, day))
            self._db.execute("INSERT OR REPLACE INTO replanned VALUES (?, ?)", (zone, slot))
            for (home, plan), schedule in zip(agreed.items(), schedules, strict=True):
                self._record(home, day, plan.spliced(rest.start - day.start, schedule.plan), schedule)
        for home, schedule in zip(agreed, schedules, strict=True):
            self._link.send(home, Replan(rest.start, schedule.plan))
        return True

    def _members(self, zone: int, day: range) -> list[PlannedHome]:
        return preferences.applied(self._settings.database, histories.members(self._db, zone, day.start))

    def _due(self, slot: int, day: range, now: float) -> int | None:
        """A zone to plan again: at the set times, and whenever its limit for the rest of the day has changed."""
        regular = slot in cycle.replan_slots(self._calendar, day, self._settings.replan_minutes)
        query = "SELECT zone, limit_wh FROM limited WHERE first_slot = ?"
        changed, done = set(), slot + 1 - day.start
        for zone, packed in self._db.execute(query, (day.start,)):
            before, after = (
                np.frombuffer(each).reshape(2, -1)[:, done:]
                for each in (packed, _packed(self._wires.limit(zone, day), day))
            )
            if (before != after).any():
                changed.add(zone)
        if not regular and not changed:
            return None
        query = """
            SELECT zone, zone IN (SELECT zone FROM replanned WHERE slot = :slot)
            FROM homes LEFT JOIN readings ON readings.home = homes.home AND readings.slot = :slot - 1
            WHERE gateway IS NOT NULL GROUP BY zone HAVING :late OR count(readings.slot) = count(*)
        """
        late = now >= self._calendar.start(slot) + _READINGS_SECONDS
        ready = self._db.execute(query, {"slot": slot, "late": late}).fetchall()
        return next((zone for zone, replanned in ready if zone in changed or (regular and not replanned)), None)

    def _record_limit(self, zone: int, day: range, limit: ZoneLimit | None) -> None:
        self._db.execute("INSERT OR REPLACE INTO limited VALUES (?, ?, ?)", (zone, day.start, _packed(limit, day)))

    def _check_limit(self, zone: int, slots: range, limit: ZoneLimit | None, planned_wh: list[Array]) -> None:
        problem = None
        excess_wh = np.abs(limit.excess_wh(np.nansum(planned_wh, axis=0))) if limit else np.zeros(1)
        if excess_wh.max() > _NOTABLE_WH:
            kw, worst = excess_wh.max() / 1000 / self._calendar.slot_hours, slots[int(excess_wh.argmax())]
            problem = f"the best plan goes {kw:.1f} kW past it on {self._calendar.local(worst):%d %B at %H:%M}"
        self._problems.set(f"limit of zone {zone}", problem)

    def _tasks(self, homes: list[PlannedHome], slots: range, now: float) -> list[PlanningInput]:
        now_slot = self._calendar.slot_at(now)
        weather = self._weather.over(range(now_slot, slots.stop)) if self._weather else None
        tasks = histories.tasks(self._db, self._calendar, homes, now_slot, slots, weather, self._imported)
        held = generators.allowances(self._db, self._deployment, [member.home for member in homes], slots, now_slot)
        return [replace(task, allowance=allowance) for task, allowance in zip(tasks, held, strict=True)]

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


def _packed(limit: ZoneLimit | None, day: range) -> bytes:
    return np.array(limit or np.full((2, len(day)), np.inf)).tobytes()
