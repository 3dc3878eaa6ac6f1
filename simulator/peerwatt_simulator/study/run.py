"""Takes one retailer's homes through a study's days, in one case."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from peerwatt_market.community import Market, Positions
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.settlement import Metered
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule, Scope, Terms
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, Weather
from peerwatt_optimizer.home.model import PlanningInput, ZoneLimit
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array
from peerwatt_optimizer.zone import cycle, retailer
from peerwatt_simulator.homes.home import TICK_SECONDS, LifetimeTotals
from peerwatt_simulator.study.allowances import Allowances
from peerwatt_simulator.study.grid_model import GridFindings, GridModel, HomeCounters
from peerwatt_simulator.study.inputs import HomeInputs, RetailerInputs
from peerwatt_simulator.study.passive import PassiveHome, is_passive
from peerwatt_simulator.study.street import MeteredHome, Recording

_MAX_SLOT_WH = 50_000

_Home = MeteredHome | PassiveHome


@dataclass(frozen=True)
class Case:
    """One way of running the homes: which of their equipment counts, and which market they are in."""

    name: str
    terms: Terms | None = None  # None: each home deals with its retailer alone.
    solar: bool = True
    batteries: bool = True
    planned: bool = True
    foresight: bool = False  # Each day is planned on its true load and weather.
    sets_prices: bool = False  # The retailer's game is played against this case's homes.


@dataclass
class CaseRecord:
    """What one retailer's homes metered and paid in one case, on the market days. Arrays have a column a home."""

    metered_wh: Array  # By slot.
    local_wh: Array  # By slot: from neighbours.
    bills: Array  # By day, in the market's unit of money.
    tariffs: list[Tariff]
    totals: list[LifetimeTotals] = field(default_factory=list)
    deferred_wh: Array = field(default_factory=lambda: np.zeros(0))  # Shiftable load put off past the end.
    surplus: int = 0  # What buyers paid beyond what sellers got, with the fees.
    allowance_cost: int = 0  # The part of the bills that is for carbon.
    findings: GridFindings | None = None
    fallbacks: int = 0  # Plans for which the solver failed.
    largest_gap: float = 0.0  # The share of its cost by which a plan may have missed the best.
    games: list[tuple[float, float]] = field(default_factory=list)  # Each day's expected profit, and that when flat.


def simulate(inputs: RetailerInputs, case: Case, day_done: Callable[[], None] = lambda: None) -> CaseRecord:
    """Runs the homes through every slot: plans, orders, clearing, readings and settlement."""
    return _Run(inputs, case).run(day_done)


def _has_both_sides(energies_wh: Sequence[int]) -> bool:
    """Whether one home takes energy while another gives some. Without that, no rule can make a trade."""
    return min(energies_wh) < 0 < max(energies_wh)


class _Run:
    def __init__(self, inputs: RetailerInputs, case: Case) -> None:
        self._inputs = inputs
        self._case = case
        self._scenario = scenario = inputs.scenario
        self._calendar = scenario.calendar
        self._slots = scenario.slots()
        self._market_slots = scenario.market_slots()
        self._ticks_per_slot = self._calendar.slot_seconds // TICK_SECONDS

        self._zones = self._new_zones()
        self._homes = {number: home for zone in self._zones for number, home in zone.items()}
        self._limits = {given.number: given.limits for given in inputs.households}
        self._generators = {given.number: given.generator for given in inputs.households if given.generator}
        self._market = self._new_market()
        self._allowances = self._new_allowances()
        zone_of_home = {home: number for number, zone in enumerate(self._zones, 1) for home in zone}
        self._grid = GridModel(scenario, inputs.grid, zone_of_home) if inputs.grid else None
        coordinate = case.terms is not None and (scenario.coordinate or case.foresight)
        self._policy = cycle.Policy(case.terms or Terms(adjustment=Rule.RETAILER), _MAX_SLOT_WH, coordinate)

        days = scenario.market_days() if case.planned else []
        self._day_planned_in = {day.start if case.foresight else scenario.planning_slot(day): day for day in days}
        every = 0 if case.foresight else scenario.replan_minutes
        self._replan_slots = {slot for day in days for slot in cycle.replan_slots(self._calendar, day, every)}
        self._positions: dict[int, Positions] = {}  # By slot, if it was cleared, until it is settled.
        self._record = CaseRecord(
            metered_wh=np.zeros((len(self._market_slots), len(self._homes)), np.int32),
            local_wh=np.zeros((len(self._market_slots), len(self._homes)), np.int32),
            bills=np.zeros((scenario.days, len(self._homes)), np.int64),
            tariffs=list(inputs.tariffs),
        )

    def run(self, day_done: Callable[[], None]) -> CaseRecord:
        for slot in range(self._slots.start, self._market_slots.start):
            self._step(slot, self._calendar.day_of(slot))
        totals_before, due_before_wh = self._totals(), self._due_wh()
        if self._grid:
            self._grid.begin(self._counters())
        for day_number, today in enumerate(self._scenario.market_days()):
            for slot in today:
                readings_wh = self._step(slot, today)
                self._record.bills[day_number] += self._settle(slot, readings_wh)
                self._pay_for_carbon(slot, day_number, readings_wh)
                if self._grid:
                    self._grid.record(slot, today, readings_wh, self._counters())
            day_done()
        self._record.totals = [LifetimeTotals(*row) for row in (self._totals() - totals_before).tolist()]
        self._record.deferred_wh = self._due_wh() - due_before_wh
        self._record.findings = self._grid.findings if self._grid else None
        return self._record

    def _new_zones(self) -> list[dict[int, _Home]]:
        """Each zone's homes by number, with only the equipment that counts in this case."""
        inputs, case = self._inputs, self._case
        first_tick, timezone = self._slots.start * self._ticks_per_slot, ZoneInfo(self._scenario.timezone)
        outdoor_c = inputs.outdoor_c.tolist()
        times = (datetime.fromtimestamp((first_tick + i) * TICK_SECONDS, timezone) for i in range(len(outdoor_c)))
        minutes = [time.hour * 60 + time.minute for time in times]
        minutes_array = np.array(minutes)

        def new_home(given: HomeInputs) -> _Home:
            equipment = given.equipment if case.batteries else replace(given.equipment, battery=None)
            solar_w = given.solar_w if case.solar else np.zeros_like(given.solar_w)
            if is_passive(equipment):
                return PassiveHome(equipment, given.load_w, solar_w, minutes_array, self._calendar, self._slots)
            recording = Recording(first_tick, given.load_w.tolist(), solar_w.tolist(), outdoor_c, minutes)
            return MeteredHome(equipment, recording, self._calendar, self._slots)

        return [{given.number: new_home(given) for given in zone} for zone in inputs.zones]

    def _new_market(self) -> Market | None:
        if not self._case.terms:
            return None
        seats = [list(zone) for zone in self._zones]
        pot = round(self._scenario.carbon_pot * 10**9)
        return Market(self._case.terms, seats, generators=self._generators, carbon_pot=pot)

    def _new_allowances(self) -> Allowances | None:
        # A home with no market is held to the first market's allowances, so that their costs compare.
        terms = self._case.terms or next(iter(self._scenario.markets), None)
        if not (terms and terms.carbon):
            return None
        slots_per_hour = 60 // self._calendar.slot_minutes
        return Allowances(terms.carbon, self._generators, self._market, self._market_slots, slots_per_hour)

    def _step(self, slot: int, today: range) -> list[int]:
        """Makes the plans that are due in a slot, and returns the homes' readings for it."""
        if slot in self._replan_slots:
            self._replan(slot, today)
        if slot in self._day_planned_in:
            self._plan(slot, today, self._day_planned_in[slot])
        return [home.run(slot, today) for home in self._homes.values()]

    def _plan(self, slot: int, today: range, day: range) -> None:
        """Plans `day`, and clears its orders."""
        record, rows = self._record, self._rows(day)
        tasks = [self._planning_inputs(zone, slot, today, day) for zone in self._zones]
        if self._case.sets_prices and (bounds := self._scenario.tariff.game):
            wholesale = [tariff.export for tariff in record.tariffs[rows]]
            game = retailer.play(tasks, wholesale, bounds, trading=self._policy.coordinate)
            record.tariffs[rows] = game.tariffs
            record.games.append((game.profit, game.flat_profit))
        tariffs = record.tariffs[rows]
        orders = []
        for index, zone in enumerate(self._zones):
            limits = {number: self._limits[number] for number in zone}
            zone_limit = self._zone_limit(index, day)
            offers = cycle.day_ahead(tasks[index], limits, day.start, tariffs, self._policy, zone_limit)
            for home, offer in zip(zone.values(), offers, strict=True):
                home.plans = {first: plan for first, plan in home.plans.items() if first == today.start}
                home.plans[day.start] = offer.schedule.plan
                self._note_quality(offer.schedule)
                orders.append(offer.orders)
        if self._market:
            self._clear(self._market, orders, day)

    def _clear(self, market: Market, orders: list[DayOrders], day: range) -> None:
        """Clears the part of the day from the first slot with both bids and offers to the last."""
        energies_wh = zip(*([energy_wh for energy_wh, _ in home.orders] for home in orders), strict=True)
        two_sided = [i for i, in_slot_wh in enumerate(energies_wh) if _has_both_sides(in_slot_wh)]
        if not two_sided:
            return
        part = slice(two_sided[0], two_sided[-1] + 1)
        slots = day[part]
        orders = [replace(home, first_slot=slots.start, orders=home.orders[part]) for home in orders]
        cleared = market.clear_day(orders, slots.start, self._record.tariffs[self._rows(slots)])
        self._positions.update(zip(slots, cleared, strict=True))

    def _replan(self, slot: int, today: range) -> None:
        """Plans the rest of today again, for the homes that have something to steer."""
        rest = range(slot + 1, today.stop)
        tariffs = self._record.tariffs[self._rows(today)]
        for index, zone in enumerate(self._zones):
            homes = list(zone.values())
            steered = [seat for seat, home in enumerate(homes) if home.controllable]
            if not steered:
                continue
            tasks = self._planning_inputs(zone, slot, today, rest)
            schedules = cycle.replan(
                [tasks[seat] for seat in steered],
                list(self._positions_wh(index, rest)[steered]),
                [task for task, home in zip(tasks, homes, strict=True) if not home.controllable],
                tariffs,
                self._policy,
                self._zone_limit(index, rest),
            )
            for seat, schedule in zip(steered, schedules, strict=True):
                plans = homes[seat].plans
                plans[today.start] = plans[today.start].spliced(rest.start - today.start, schedule.plan)
                self._note_quality(schedule)

    def _planning_inputs(self, zone: dict[int, _Home], slot: int, today: range, slots: range) -> list[PlanningInput]:
        """What the planner knows of each home during `slot`, for planning `slots`."""
        if self._case.foresight:
            tasks = [home.foreseen(slots) for home in zone.values()]
        else:
            forecaster = Forecaster(self._calendar, range(slot, slots.stop), self._known_weather(slot, slots.stop))
            tasks = [home.expected(forecaster, slots, today) for home in zone.values()]
        if not self._allowances:
            return tasks
        return [
            dataclasses.replace(task, allowance=self._allowances.for_plan(number, slots, slot))
            for number, task in zip(zone, tasks, strict=True)
        ]

    def _known_weather(self, slot: int, stop: int) -> Weather | None:
        """From the start of a forecast's history until `stop`, if the scenario lets the planner see it."""
        if not (self._scenario.weather and self._scenario.weather.known_ahead):
            return None
        index = np.arange(slot - forecast.history_slots(self._calendar), stop) - self._slots.start
        ticks = np.maximum(index, 0) * self._ticks_per_slot
        return Weather(
            outdoor_c=np.where(index < 0, np.nan, self._inputs.outdoor_c[ticks]),
            irradiance=np.where(index < 0, np.nan, self._inputs.irradiance[ticks]),
        )

    def _positions_wh(self, zone_index: int, slots: range) -> Array:
        """By seat and slot."""
        positions_wh = np.zeros((len(self._zones[zone_index]), len(slots)))
        if self._market:
            for column, slot in enumerate(slots):
                held = self._positions[slot][zone_index] if slot in self._positions else []
                positions_wh[: len(held), column] = [position.energy_wh for position in held]
        return positions_wh

    def _zone_limit(self, zone_index: int, slots: range) -> ZoneLimit | None:
        """None without a market, as there is then no aggregator to keep it."""
        return self._grid.limit(zone_index + 1, slots) if self._grid and self._market else None

    def _note_quality(self, schedule: Schedule) -> None:
        if schedule.failure is not None:
            self._record.fallbacks += 1
        self._record.largest_gap = max(self._record.largest_gap, schedule.gap)

    def _settle(self, slot: int, readings_wh: list[int]) -> list[int]:
        """Records a slot, and returns what it costs each home."""
        record, row = self._record, slot - self._market_slots.start
        tariff = record.tariffs[row]
        record.metered_wh[row] = readings_wh
        positions = self._positions.pop(slot, None)
        # Carbon is counted in every slot. Otherwise the market has nothing to do at night, which is half of a study.
        if not self._market or not (positions or _has_both_sides(readings_wh) or self._allowances):
            return list(map(tariff.grid_cost, readings_wh))
        meters = dict(zip(self._homes, map(Metered, readings_wh), strict=True))
        lines = self._market.settle(slot, tariff, positions or [[] for _ in self._zones], meters)
        costs, local_wh = [0] * len(meters), [0] * len(meters)
        for column, home in enumerate(self._homes):
            for line in lines[home]:
                costs[column] += line.cost
                local_wh[column] += line.local_wh
                record.surplus += line.payment
        record.local_wh[row] = local_wh
        if self._market.terms.scope is Scope.SHARED:  # Each home's own supplier bills the rest.
            return [
                cost + tariff.grid_cost(wh - local)
                for cost, wh, local in zip(costs, readings_wh, local_wh, strict=True)
            ]
        return costs

    def _pay_for_carbon(self, slot: int, day_number: int, readings_wh: list[int]) -> None:
        if not self._allowances:
            return
        numbers = list(self._homes)
        for home, cost in self._allowances.payments_after(slot, dict(zip(numbers, readings_wh, strict=True))):
            self._record.bills[day_number, numbers.index(home)] += cost
            self._record.allowance_cost += cost

    def _rows(self, slots: range) -> slice:
        """Where the record keeps these slots."""
        return slice(slots.start - self._market_slots.start, slots.stop - self._market_slots.start)

    def _totals(self) -> Array:
        return np.array([home.totals for home in self._homes.values()])

    def _due_wh(self) -> Array:
        """What each home's shiftable load still needs."""
        return np.array([home.state.due_wh or 0.0 for home in self._homes.values()])

    def _counters(self) -> HomeCounters:
        rows = []
        for home in self._homes.values():
            totals, generator = home.totals, home.equipment.generator
            emitted_g = totals.generated_wh * generator.carbon_g_per_kwh / 1000 if generator else 0
            rows.append((totals.solar_wh + totals.generated_wh, emitted_g, home.state.stored_wh))
        return HomeCounters(*np.array(rows).T)
