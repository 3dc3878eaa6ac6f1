"""Proposes each home's plan and orders for the next open day, and plans again as the day goes."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from peerwatt_broker.grid import generators
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.planning import histories, imported, preferences
from peerwatt_broker.planning.affordable import within_collateral
from peerwatt_broker.planning.weather import WeatherSource
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.gateways import PlannedHome, plannable_homes
from peerwatt_broker.records.homes import home_record, served_zones
from peerwatt_broker.records.plans import (
    PlanRecord,
    add_proposal,
    note_replanned,
    plan_in_force,
    planned_limits,
    replanned_zones,
    store_plan,
    store_planned_limit,
    unanswered_proposals,
    unplanned_homes,
    zones_ready_to_replan,
)
from peerwatt_broker.records.progress import closing_slot
from peerwatt_broker.records.settlement import next_slot_to_settle
from peerwatt_broker.records.trading.day_ahead import published_tariffs
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain.deployment import Deployment
from peerwatt_files.prices.tariffs import TariffSource
from peerwatt_market.book import Position
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal, Replan
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import to_money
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
_CUT = "its orders are cut to the collateral that its funds and its daily limit allow"


class Planner:
    """Plans each zone's homes, and sends their gateways the proposals and new plans."""

    def __init__(
        self,
        db: Database,
        deployment: Deployment,
        link: Link,
        settings: AggregatorSettings,
        problems: Problems,
        positions: Callable[[int, int], list[Position]],  # By zone and slot.
        grid: GridFiles,
    ) -> None:
        self._db, self._deployment, self._link, self._settings = db, deployment, link, settings
        self._calendar = deployment.calendar
        self._policy = cycle.Policy(deployment.terms, deployment.max_slot_wh, settings.coordinate)
        self._problems, self._positions_of, self._grid = problems, positions, grid
        self._prices = TariffSource(settings.tariff, self._calendar) if settings.tariff else None
        self._weather = WeatherSource(settings.weather, self._calendar, problems) if settings.weather else None
        self._imported = imported.read_histories(settings.history, self._calendar) if settings.history else {}
        self._priced: tuple[range, list[Tariff]] = range(0), []
        self._resend_at = 0.0

    def step(self, now: float) -> bool:
        """Plans at most one zone, so that readings are not kept waiting. Returns whether it did."""
        if self._weather:
            self._weather.refresh(now)
        return self._propose_day(now) or self._replan(now)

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
            inputs = [self._inputs(self._homes(zone, day), day, now) for zone in served_zones(self._db)]
            wholesale = [tariff.export for tariff in tariffs]
            tariffs = retailer.play(inputs, wholesale, bounds, trading=self._policy.coordinate).tariffs
        self._priced = day, tariffs
        return tariffs

    def _planned_at(self, day: range) -> int:
        return self._deployment.gate(day.start) - self._settings.plan_minutes * 60

    def _propose_day(self, now: float) -> bool:
        """Proposes the next open day to one zone's homes that lack a proposal. Returns whether any did."""
        day = self._deployment.next_open_day(now)
        if now < self._planned_at(day) or day.stop > closing_slot(self._db):
            return False
        if not (tariffs := self._published(day)):
            return False
        if now >= self._resend_at:
            self._resend_at = now + _RESEND_SECONDS
            for proposal in unanswered_proposals(self._db, day.start):
                self._link.send(proposal.orders.home, proposal)

        waiting = unplanned_homes(self._db, day)
        if not waiting:
            return False
        zone = min(waiting)
        everyone = self._homes(zone, day)
        homes = [member for member in everyone if member.home in waiting[zone]]
        limits = {member.home: member.status.limits for member in homes}
        limit, share = self._grid.limit(zone, day), len(homes) / len(everyone)
        if limit:  # Homes that are planned late get their part of it, until the day begins.
            limit = ZoneLimit(limit.import_wh * share, limit.export_wh * share)
        offers = cycle.day_ahead(self._inputs(homes, day, now), limits, day.start, tariffs, self._policy, limit)
        self._check_limit(zone, day, limit, [schedule.metered_wh for schedule, _ in offers])
        affordable = self._affordable(zone, homes, [orders for _, orders in offers], tariffs)
        proposals = [Proposal(orders, schedule.plan) for orders, (schedule, _) in zip(affordable, offers, strict=True)]
        # On disk before it is sent: a gateway signs only one proposal for a day.
        with transaction(self._db):
            self._store_limit(zone, day, limit)
            for proposal, (schedule, wanted) in zip(proposals, offers, strict=True):
                add_proposal(self._db, proposal)
                self._store_plan(wanted.home, day, schedule.plan, schedule, _CUT if proposal.orders != wanted else None)
        for proposal in proposals:
            self._link.send(proposal.orders.home, proposal)
        return True

    def _affordable(
        self, zone: int, homes: list[PlannedHome], days: list[DayOrders], tariffs: list[Tariff]
    ) -> list[DayOrders]:
        """Each home's orders, cut to the collateral that its free funds and its daily limit allow.

        Version 1 holds only what the limit already counts, and gets the orders as its release made them.
        """
        terms, first_slot = self._deployment.terms, days[0].first_slot
        if self._deployment.contracts == 1 or not terms.mechanism.takes_orders:
            return days
        in_escrow: Counter[int] = Counter()
        for slot in range(next_slot_to_settle(self._db, zone) or first_slot, first_slot):
            in_escrow.update({seat: position.escrow for seat, position in enumerate(self._positions_of(zone, slot))})
        affordable = []
        for member, day in zip(homes, days, strict=True):
            record = home_record(self._db, member.home)
            free = record.funds - record.debt - in_escrow[member.seat]
            budget = min(free, to_money(member.status.limits.max_day_cost))
            affordable.append(within_collateral(day, tariffs, terms, budget))
        return affordable

    def _replan(self, now: float) -> bool:
        """Plans the rest of today again for one zone, around its positions. Returns whether one was due."""
        slot = self._calendar.slot_at(now)
        day = self._calendar.day_of(slot)
        if (zone := self._zone_to_replan(slot, day, now)) is None:
            return False
        rest = range(slot + 1, day.stop)
        homes = self._homes(zone, day)
        agreed = {
            member.home: plan
            for member in homes
            if member.status.equipment.controllable
            and (plan := plan_in_force(self._db, day.start, member.home)) is not None
        }
        schedules = []
        if agreed:
            positions_wh = self._positions(zone, rest)
            inputs = {member.home: given for member, given in zip(homes, self._inputs(homes, rest, now), strict=True)}
            others = [given for home, given in inputs.items() if home not in agreed]
            limit = self._grid.limit(zone, rest)
            schedules = cycle.replan(
                [inputs[home] for home in agreed],
                [positions_wh[member.seat] for member in homes if member.home in agreed],
                others,
                self._published(day),
                self._policy,
                limit,
            )
            others_wh = [cycle.unplanned_wh(others, len(rest))] if limit else []
            self._check_limit(zone, rest, limit, [*others_wh, *(schedule.metered_wh for schedule in schedules)])
        with transaction(self._db):
            self._store_limit(zone, day, self._grid.limit(zone, day))
            note_replanned(self._db, zone, slot)
            for (home, plan), schedule in zip(agreed.items(), schedules, strict=True):
                self._store_plan(home, day, plan.spliced(rest.start - day.start, schedule.plan), schedule)
        for home, schedule in zip(agreed, schedules, strict=True):
            self._link.send(home, Replan(rest.start, schedule.plan))
        return True

    def _homes(self, zone: int, day: range) -> list[PlannedHome]:
        return preferences.narrowed_homes(self._settings.database, plannable_homes(self._db, zone, day))

    def _zone_to_replan(self, slot: int, day: range, now: float) -> int | None:
        """A zone to plan again: at the set times, and whenever its limit for the rest of the day has changed."""
        regular = slot in cycle.replan_slots(self._calendar, day, self._settings.replan_minutes)
        changed = {
            zone
            for zone, planned_for in planned_limits(self._db, day.start).items()
            if _differ_from(slot + 1 - day.start, planned_for, _packed(self._grid.limit(zone, day), day))
        }
        if not regular and not changed:
            return None
        await_readings = now < self._calendar.start(slot) + _READINGS_SECONDS
        done = replanned_zones(self._db, slot)
        for zone in zones_ready_to_replan(self._db, slot, await_readings=await_readings):
            if zone in changed or (regular and zone not in done):
                return zone
        return None

    def _store_limit(self, zone: int, day: range, limit: ZoneLimit | None) -> None:
        store_planned_limit(self._db, zone, day.start, _packed(limit, day))

    def _check_limit(self, zone: int, slots: range, limit: ZoneLimit | None, planned_wh: list[Array]) -> None:
        """Reports a problem while the plans together go notably past the zone's limit."""
        problem = None
        excess_wh = np.abs(limit.excess_wh(np.nansum(planned_wh, axis=0))) if limit else np.zeros(1)
        if excess_wh.max() > _NOTABLE_WH:
            kw, worst = excess_wh.max() / 1000 / self._calendar.slot_hours, slots[int(excess_wh.argmax())]
            problem = f"the best plan goes {kw:.1f} kW past it on {self._calendar.local(worst):%d %B at %H:%M}"
        self._problems.set(f"limit of zone {zone}", problem)

    def _inputs(self, homes: list[PlannedHome], slots: range, now: float) -> list[PlanningInput]:
        now_slot = self._calendar.slot_at(now)
        weather = self._weather.over(range(now_slot, slots.stop)) if self._weather else None
        inputs = histories.planning_inputs(self._db, self._calendar, homes, now_slot, slots, weather, self._imported)
        held = generators.emission_costs(self._db, self._deployment, [member.home for member in homes], slots, now_slot)
        return [replace(given, allowance=allowance) for given, allowance in zip(inputs, held, strict=True)]

    def _published(self, day: range) -> list[Tariff]:
        """A day's prices, or nothing unless all of them are published."""
        tariffs = list(published_tariffs(self._db, day).values())
        return tariffs if len(tariffs) == len(day) else []

    def _positions(self, zone: int, slots: range) -> dict[int, Array]:
        """By seat, the energy that each home has bought for each of `slots`, in Wh."""
        by_seat: dict[int, Array] = defaultdict(lambda: np.zeros(len(slots)))
        for i, slot in enumerate(slots):
            for seat, position in enumerate(self._positions_of(zone, slot)):
                by_seat[seat][i] = position.energy_wh
        return by_seat

    def _store_plan(self, home: int, day: range, plan: Plan, schedule: Schedule, note: str | None = None) -> None:
        warning = "; ".join(filter(None, (schedule.failure, str(schedule.shortfall), note))) or None
        if warning:
            log.warning("the plan of home %d for %s: %s", home, self._calendar.local(day.start).date(), warning)
        store_plan(self._db, PlanRecord(day.start, home, plan, warning, schedule.gap))


def _packed(limit: ZoneLimit | None, day: range) -> bytes:
    """A day's limit as it is stored: the import Wh of each slot and then the export Wh, infinite for none."""
    return np.array(limit or np.full((2, len(day)), np.inf)).tobytes()


def _differ_from(index: int, packed_limit: bytes, other: bytes) -> bool:
    """Whether two packed limits differ in the day's slot of that index, or in a later one."""
    one, two = (np.frombuffer(each).reshape(2, -1)[:, index:] for each in (packed_limit, other))
    return bool((one != two).any())
