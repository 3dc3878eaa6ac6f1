"""Takes one retailer's homes through a study's days, in one case."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from peerwatt_market.community import Market, Positions
from peerwatt_market.settlement import Metered
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule, Terms
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, Weather
from peerwatt_optimizer.home.model import PlanningInput, ZoneLimit
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array
from peerwatt_optimizer.zone import cycle, retailer
from peerwatt_simulator.homes.home import TICK_SECONDS, LifetimeTotals
from peerwatt_simulator.study.allowances import Allowances
from peerwatt_simulator.study.grid_model import GridFindings, GridModel
from peerwatt_simulator.study.inputs import HomeInputs, Inputs
from peerwatt_simulator.study.street import MeteredHome, Recording

_MAX_SLOT_WH = 50_000


@dataclass(frozen=True)
class Case:
    name: str
    terms: Terms | None = None  # None: each home deals with its retailer alone.
    solar: bool = True
    batteries: bool = True
    planned: bool = True
    foresight: bool = False
    sets_prices: bool = False  # The retailer's game is played against this case's homes.


@dataclass
class CaseRecord:
    """Of the market days. The columns are the homes, zone by zone."""

    metered_wh: Array  # By slot.
    local_wh: Array  # By slot: from neighbours.
    bills: Array  # By day, in the market's unit of money.
    tariffs: list[Tariff]
    totals: list[LifetimeTotals] = field(default_factory=list)
    deferred_wh: Array = field(default_factory=lambda: np.zeros(0))  # Shiftable load put off past the end.
    surplus: int = 0  # What buyers paid beyond what sellers got, with the fees.
    allowance_cost: int = 0  # The part of the bills that is for carbon.
    findings: GridFindings | None = None
    fallbacks: int = 0
    largest_gap: float = 0.0
    games: list[tuple[float, float]] = field(default_factory=list)  # Each day's expected profit, and that when flat.


def simulate(inputs: Inputs, case: Case, day_done: Callable[[], None] = lambda: None) -> CaseRecord:
    return _Run(inputs, case).run(day_done)


class _Run:
    def __init__(self, inputs: Inputs, case: Case) -> None:
        self._inputs, self._case, self._scenario = inputs, case, inputs.scenario
        self._calendar, self._slots, self._days = (
            self._scenario.calendar,
            self._scenario.slots(),
            self._scenario.market_days(),
        )
        self._ticks = self._calendar.slot_seconds // TICK_SECONDS
        first_tick, zone = self._slots.start * self._ticks, ZoneInfo(self._scenario.timezone)
        times = (datetime.fromtimestamp((first_tick + i) * TICK_SECONDS, zone) for i in range(len(inputs.outdoor_c)))
        shared = inputs.outdoor_c.tolist(), [time.hour * 60 + time.minute for time in times]

        def build(given: HomeInputs) -> MeteredHome:
            equipment = given.equipment if case.batteries else replace(given.equipment, battery=None)
            recording = Recording(first_tick, given.load_w.tolist(), (given.solar_w * case.solar).tolist(), *shared)
            return MeteredHome(equipment, recording, self._calendar, self._slots)

        self._zones = [{given.number: build(given) for given in zone} for zone in inputs.zones]
        self._homes = {number: home for zone in self._zones for number, home in zone.items()}
        self._limits = {given.number: given.limits for given in inputs.households}
        generators = {given.number: given.generator for given in inputs.households if given.generator}
        seats, pot = [list(zone) for zone in self._zones], round(self._scenario.carbon_pot * 10**9)
        self._market = Market(case.terms, seats, generators=generators, carbon_pot=pot) if case.terms else None
        # A home with no market is held to the first market's allowances, so that their costs compare.
        carbon = next((terms.carbon for terms in (case.terms, *self._scenario.markets) if terms), None)
        span, hourly = range(self._days[0].start, self._slots.stop), 60 // self._calendar.slot_minutes
        self._allowances = Allowances(carbon, generators, self._market, span, hourly) if carbon else None
        zones = {number: z for z, zone in enumerate(self._zones, 1) for number in zone}
        self._wires = GridModel(self._scenario, inputs.grid, zones) if inputs.grid else None
        alone = Terms(adjustment=Rule.RETAILER)
        coordinate = case.terms is not None and (self._scenario.coordinate or case.foresight)
        self._policy = cycle.Policy(case.terms or alone, _MAX_SLOT_WH, coordinate)
        self._positions: dict[int, Positions] = {}
        self._first = self._days[0].start
        by_slot = np.zeros((2, self._slots.stop - self._first, len(self._homes)), np.int32)
        bills = np.zeros((len(self._days), len(self._homes)), np.int64)
        self._record = CaseRecord(by_slot[0], by_slot[1], bills, list(inputs.tariffs))

    def run(self, day_done: Callable[[], None]) -> CaseRecord:
        case, scenario, calendar, homes = self._case, self._scenario, self._calendar, self._homes.values()
        days = self._days if case.planned else []
        planning = {day.start if case.foresight else scenario.planning_slot(day): day for day in days}
        every = 0 if case.foresight else scenario.replan_minutes
        replanning = {slot for day in days for slot in cycle.replan_slots(calendar, day, every)}
        today, day_number, before = calendar.day_of(self._slots.start), 0, []
        for slot in self._slots:
            today = today if slot in today else calendar.day_of(slot)
            if slot == self._first:
                before, due_wh = [home.home.totals for home in homes], self._due_wh()
                if self._wires:
                    self._wires.begin(self._counters())
            if slot in replanning:
                self._replan(slot, today)
            if slot in planning:
                self._plan(slot, today, planning[slot])
            readings_wh = [home.run(slot, today) for home in homes]
            if slot >= self._first:
                self._settle(slot, day_number, readings_wh)
                if self._allowances:
                    self._pay_for_carbon(
                        day_number, self._allowances.after(slot, dict(zip(self._homes, readings_wh, strict=True)))
                    )
                if self._wires:
                    self._wires.record(slot, today, readings_wh, self._counters())
                if slot == today[-1]:
                    day_number += 1
                    day_done()
        ends = (home.home.totals for home in homes)
        self._record.totals = [
            LifetimeTotals(*np.subtract(end, start).tolist()) for end, start in zip(ends, before, strict=True)
        ]
        self._record.deferred_wh = self._due_wh() - due_wh
        self._record.findings = self._wires.findings if self._wires else None
        return self._record

    def _plan(self, slot: int, today: range, day: range) -> None:
        record, span = self._record, slice(day.start - self._first, day.stop - self._first)
        tasks = [self._tasks(zone, slot, today, day) for zone in self._zones]
        if self._case.sets_prices and (bounds := self._scenario.tariff.game):
            wholesale = [tariff.export for tariff in record.tariffs[span]]
            game = retailer.play(tasks, wholesale, bounds, trading=self._policy.coordinate)
            record.tariffs[span] = game.tariffs
            record.games.append((game.profit, game.flat_profit))
        orders = []
        for z, (zone, zone_tasks) in enumerate(zip(self._zones, tasks, strict=True)):
            limits = {number: self._limits[number] for number in zone}
            offers = cycle.day_ahead(
                zone_tasks, limits, day.start, record.tariffs[span], self._policy, self._limit(z, day)
            )
            for home, offer in zip(zone.values(), offers, strict=True):
                home.plans = {first: plan for first, plan in home.plans.items() if first == today.start}
                home.plans[day.start] = self._noted(offer.schedule).plan
                orders.append(offer.orders)
        if self._market:
            self._positions |= zip(day, self._market.clear_day(orders, day.start, record.tariffs[span]), strict=True)

    def _replan(self, slot: int, today: range) -> None:
        rest, tariffs = range(slot + 1, today.stop), self._record.tariffs[today.start - self._first :][: len(today)]
        for z, zone in enumerate(self._zones):
            homes = list(zone.values())
            steered = [seat for seat, home in enumerate(homes) if home.controllable]
            if not steered:
                continue
            tasks, positions_wh = self._tasks(zone, slot, today, rest), np.zeros((len(homes), len(rest)))
            for i, held in enumerate(self._positions[s][z] for s in rest if self._market):
                positions_wh[: len(held), i] = [position.energy_wh for position in held]
            others = [task for task, home in zip(tasks, homes, strict=True) if not home.controllable]
            chosen = [tasks[seat] for seat in steered], list(positions_wh[steered])
            schedules = cycle.replan(*chosen, others, tariffs, self._policy, self._limit(z, rest))
            for seat, schedule in zip(steered, schedules, strict=True):
                plans = homes[seat].plans
                plans[today.start] = plans[today.start].spliced(rest.start - today.start, self._noted(schedule).plan)

    def _tasks(self, zone: dict[int, MeteredHome], slot: int, today: range, slots: range) -> list[PlanningInput]:
        if self._case.foresight:
            tasks = [home.foreseen(slots) for home in zone.values()]
        else:
            forecaster = Forecaster(self._calendar, range(slot, slots.stop), self._weather(slot, slots.stop))
            tasks = [home.expected(forecaster, slots, today) for home in zone.values()]
        if not self._allowances:
            return tasks
        held = (self._allowances.for_plan(number, slots, slot) for number in zone)
        return [dataclasses.replace(task, allowance=allowance) for task, allowance in zip(tasks, held, strict=True)]

    def _limit(self, z: int, slots: range) -> ZoneLimit | None:
        """With no market there is no aggregator to keep it."""
        return self._wires.limit(z + 1, slots) if self._wires and self._market else None

    def _due_wh(self) -> Array:
        return np.array([home.home.state.due_wh or 0.0 for home in self._homes.values()])

    def _counters(self) -> Array:
        rows = []
        for home in self._homes.values():
            totals, generator = home.home.totals, home.equipment.generator
            emitted_g = totals.generated_wh * generator.carbon_g_per_kwh / 1000 if generator else 0
            rows.append((totals.solar_wh + totals.generated_wh, emitted_g, home.home.stored_wh))
        return np.array(rows).T

    def _pay_for_carbon(self, day_number: int, payments: list[tuple[int, int]]) -> None:
        for home, cost in payments:
            self._record.bills[day_number, list(self._homes).index(home)] += cost
            self._record.allowance_cost += cost

    def _weather(self, slot: int, stop: int) -> Weather | None:
        if not (self._scenario.weather and self._scenario.weather.known_ahead):
            return None
        index = np.arange(slot - forecast.history_slots(self._calendar), stop) - self._slots.start
        series = self._inputs.outdoor_c, self._inputs.irradiance
        return Weather(*(np.where(index < 0, np.nan, values[np.maximum(index, 0) * self._ticks]) for values in series))

    def _noted(self, schedule: Schedule) -> Schedule:
        self._record.fallbacks += schedule.failure is not None
        self._record.largest_gap = max(self._record.largest_gap, schedule.gap)
        return schedule

    def _settle(self, slot: int, day_number: int, readings_wh: list[int]) -> None:
        record, i = self._record, slot - self._first
        tariff = record.tariffs[i]
        record.metered_wh[i] = readings_wh
        if not self._market:
            record.bills[day_number] += [tariff.grid_cost(wh) for wh in readings_wh]
            return
        meters = dict(zip(self._homes, map(Metered, readings_wh), strict=True))
        lines = self._market.settle(slot, tariff, self._positions.pop(slot), meters)
        record.bills[day_number] += [sum(line.cost for line in lines[home]) for home in self._homes]
        record.surplus += sum(line.payment for own in lines.values() for line in own)
        record.local_wh[i] = [sum(line.local_wh for line in lines[home]) for home in self._homes]
