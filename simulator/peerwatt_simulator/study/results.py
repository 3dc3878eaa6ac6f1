"""From the cases' records to a study's figures, in kWh and whole currency."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from peerwatt_market.home import Equipment
from peerwatt_market.mechanisms import ratio_welfare
from peerwatt_market.terms import Mechanism
from peerwatt_market.units import currency
from peerwatt_optimizer import devices
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study import cases, grid_results
from peerwatt_simulator.study.grid_results import GridResult
from peerwatt_simulator.study.inputs import HomeInputs, Inputs
from peerwatt_simulator.study.run import Case, CaseRecord
from peerwatt_simulator.study.scenario import Scenario

_CENT = 0.005  # A home is worse off only by an amount that a bill would show.
_WELFARE_DAYS = 7
_UTILITY_WEIGHT = 1  # Yang's w of 0.25 coins per kWh squared, in the market's units.


@dataclass(frozen=True)
class Indices:
    """Those of Guo et al. 2023, each from 0 to 1 in the usual run of things. None where there is nothing to measure."""

    condition_adaptation_high: float | None  # Where supply is at least demand.
    condition_adaptation_low: float | None
    value_mining: float | None
    participation_willingness: float


@dataclass(frozen=True)
class WelfareResult:
    """That of Yang et al. 2021, over the study's first week."""

    consumers: float
    producers: float
    best_exponent: float


@dataclass(frozen=True)
class CaseResult:
    case: str
    cost: float  # The bills, wear, fuel, and the grid operator's charges.
    bills: float
    market_surplus: float  # What the market kept of the bills. If negative, someone outside must pay it.
    traded_kwh: float
    self_sufficiency: float
    peak_import_kw: float
    above_foresight: float
    cold_kelvin_hours: float
    unmet_kwh: float
    generator_carbon_kg: float
    allowance_cost: float  # Of the bills.
    fallback_plans: int
    largest_gap: float
    worse_off: list[int] | None  # Than with no trading.
    indices: Indices | None
    welfare: WelfareResult | None


@dataclass(frozen=True)
class Savings:
    solar: float
    flexibility: float
    trading: float


@dataclass(frozen=True)
class HomeResult:
    home: int
    name: str
    retailer: int
    zone: int
    has: str
    savings: Savings
    costs: dict[str, float]


@dataclass(frozen=True)
class StudyResults:
    scenario: Scenario
    notes: list[str]
    headline: str
    savings: Savings
    cases: list[CaseResult]
    homes: list[HomeResult]
    dates: list[date]
    daily_bills: dict[str, Array]
    mean_day_kw: dict[str, Array]  # The community's net import, by slot of the local day.
    mean_day_retail: Array
    retailer_profit: tuple[float, float] | None  # As the game expected it, and at a flat price.
    grid: dict[str, GridResult]  # By case, if the scenario has [grid].


def of(retailers: list[Inputs], records: dict[Case, list[CaseRecord]], notes: list[str]) -> StudyResults:
    study = _Study(retailers, records)
    headline, scenario = cases.headline(list(records)), study.scenario
    steps = -np.diff([study.costs[case] for case in (cases.GRID, cases.SOLAR, cases.ALONE, headline)], axis=0) + 0.0
    places = [(r, z) for r, inputs in enumerate(retailers, 1) for z, zone in enumerate(inputs.zones, 1) for _ in zone]
    homes = [
        HomeResult(
            given.number,
            given.name,
            *places[i],
            describe(given.equipment),
            Savings(*steps[:, i].tolist()),
            {case.name: float(costs[i]) for case, costs in study.costs.items()},
        )
        for i, given in enumerate(study.households)
    ]
    numbers = [given.number for given in study.households]
    games = [game for record in records[headline] for game in record.games]
    retail = np.mean([[tariff.retail for tariff in record.tariffs] for record in records[headline]], axis=0)
    return StudyResults(
        scenario,
        notes,
        headline.name,
        Savings(*steps.sum(axis=1).tolist()),
        [study.result(case) for case in records],
        sorted(homes, key=lambda home: home.home),
        [scenario.first_day + timedelta(day) for day in range(scenario.days)],
        {case.name: np.hstack([r.bills for r in each]).sum(axis=1) / 10**9 for case, each in records.items()},
        {case.name: study.mean_day(study.net_kw(case)) for case in records},
        study.mean_day(retail / 10**6),
        (sum(profit for profit, _ in games), sum(flat for _, flat in games)) if games else None,
        {
            case.name: grid_results.of(found, scenario.calendar, numbers, study.net_kw(case), study.mean_day)
            for case, each in records.items()
            if (found := each[0].findings)
        },
    )


class _Study:
    def __init__(self, retailers: list[Inputs], records: dict[Case, list[CaseRecord]]) -> None:
        self._retailers, self._records, self.scenario = retailers, records, retailers[0].scenario
        self.households = [household for inputs in retailers for household in inputs.households]
        self._calendar, days = self.scenario.calendar, self.scenario.market_days()
        times = [self._calendar.local(slot) for slot in range(days[0].start, days[-1].stop)]
        self._minutes = np.array([time.hour * 60 + time.minute for time in times])
        self._month_starts = np.flatnonzero(np.diff([time.month for time in times], prepend=0))
        self.costs = {case: self._costs(case) for case in records}
        self._foresight = float(next(costs for case, costs in self.costs.items() if case.foresight).sum())

    def net_kw(self, case: Case) -> Array:
        """At the community's connection, where homes' imports and exports cancel whether or not they are traded."""
        net_wh = np.sum([record.metered_wh.sum(axis=1) for record in self._records[case]], axis=0)
        net_kw: Array = net_wh / 1000 / self._calendar.slot_hours
        return net_kw

    def mean_day(self, by_slot: Array) -> Array:
        time = self._minutes // self._calendar.slot_minutes
        counts = np.bincount(time)
        return np.where(counts, np.bincount(time, by_slot) / np.maximum(counts, 1), np.nan)

    def result(self, case: Case) -> CaseResult:
        records, cost, net_kw = self._records[case], float(self.costs[case].sum()), self.net_kw(case)
        totals = [totals for record in records for totals in record.totals]
        used_kwh = sum(each.used_wh for each in totals) / 1000
        import_kwh = float(np.maximum(net_kw, 0).sum()) * self._calendar.slot_hours
        generators = [(given.equipment.generator, each) for given, each in zip(self.households, totals, strict=True)]
        worse_off = indices = None
        if case.terms:
            lost = self.costs[case] - self.costs[cases.ALONE]
            worse_off = sorted(given.number for given, loss in zip(self.households, lost, strict=True) if loss > _CENT)
            possible = float(self.costs[cases.ALONE].sum()) - self._foresight
            mined = -float(lost.sum()) / possible if possible > _CENT else None
            indices = Indices(*self._adaptation(records), mined, 1 - len(worse_off) / len(lost))
        return CaseResult(
            case=case.name,
            cost=cost,
            bills=currency(sum(int(record.bills.sum()) for record in records)),
            market_surplus=currency(sum(record.surplus for record in records)),
            traded_kwh=sum(int(_traded_wh(record).sum()) for record in records) / 1000,
            self_sufficiency=max(0.0, 1 - import_kwh / used_kwh) if used_kwh > 0 else 0.0,
            peak_import_kw=max(0.0, float(net_kw.max())),
            above_foresight=cost - self._foresight,
            cold_kelvin_hours=sum(each.cold_kelvin_hours for each in totals),
            unmet_kwh=sum(each.unmet_wh for each in totals) / 1000,
            generator_carbon_kg=sum(g.carbon_g_per_kwh * each.generated_wh for g, each in generators if g) / 10**6,
            allowance_cost=currency(sum(record.allowance_cost for record in records)),
            fallback_plans=sum(record.fallbacks for record in records),
            largest_gap=max(record.largest_gap for record in records),
            worse_off=worse_off,
            indices=indices,
            welfare=self._welfare(case, records),
        )

    def _costs(self, case: Case) -> Array:
        costs = []
        for inputs, record in zip(self._retailers, self._records[case], strict=True):
            # Or a plan would save the whole of the last night's charging, by putting it off until after midnight.
            lowest = min(tariff.retail for tariff in record.tariffs[-round(24 / self._calendar.slot_hours) :])
            for i, (given, totals) in enumerate(zip(inputs.households, record.totals, strict=True)):
                battery, generator = given.equipment.battery, given.equipment.generator
                wear = battery.wear_per_kwh * totals.discharged_wh / 1000 if battery else 0
                fuel = generator.cost_per_kwh * totals.generated_wh / 1000 if generator else 0
                charges = self._grid_charges(given, record.metered_wh[:, i])
                costs.append(
                    currency(int(record.bills[:, i].sum() + record.deferred_wh[i] * lowest)) + wear + fuel + charges
                )
        return np.array(costs)

    def _grid_charges(self, given: HomeInputs, metered_wh: Array) -> float:
        grid, import_kwh = given.equipment.grid, np.maximum(metered_wh, 0) / 1000
        peaks_kw = np.maximum.reduceat(import_kwh, self._month_starts) / self._calendar.slot_hours
        minutes, which = np.unique(self._minutes, return_inverse=True)
        fees = np.array([devices.fee_per_kwh(grid, int(minute)) for minute in minutes])[which]
        return float(fees @ import_kwh + grid.peak_per_kw * peaks_kw.sum())

    def _adaptation(self, records: list[CaseRecord]) -> tuple[float | None, float | None]:
        """Of the metered energy that neighbours could have traded, the share that they did."""
        traded, possible = np.zeros((2, 2))
        for record in records:
            demand, supply = (np.maximum(sign * record.metered_wh, 0).sum(axis=1) for sign in (1, -1))
            allowed, low = np.array([tariff.allows_trade for tariff in record.tariffs]), (supply < demand).astype(int)
            traded += np.bincount(low, _traded_wh(record), 2)
            possible += np.bincount(low, np.minimum(demand, supply) * allowed, 2)
        high, low_share = (float(part / whole) if whole else None for part, whole in zip(traded, possible, strict=True))
        return high, low_share

    def _welfare(self, case: Case, records: list[CaseRecord]) -> WelfareResult | None:
        if not case.terms or case.terms.mechanism is not Mechanism.SDR:
            return None
        week = _WELFARE_DAYS * 24 * 60 // self._calendar.slot_minutes
        slots = [
            ratio_welfare.Slot(tariff, wh[wh > 0].tolist(), -int(wh[wh < 0].sum()))
            for record in records
            for tariff, wh in zip(record.tariffs[:week], record.metered_wh, strict=False)
            if tariff.allows_trade and wh.min() < 0 < wh.max()
        ]
        found = ratio_welfare.welfare(slots, case.terms.quarters, _UTILITY_WEIGHT)
        best = ratio_welfare.best_exponent(slots, _UTILITY_WEIGHT) / 4
        return WelfareResult(currency(found.consumers), currency(found.producers), best) if slots else None


def _traded_wh(record: CaseRecord) -> Array:
    """By slot: what was traded, and also left one meter and entered another."""
    bought, sold = (
        np.minimum(sign * record.local_wh, sign * record.metered_wh).clip(0).sum(axis=1) for sign in (1, -1)
    )
    traded_wh: Array = np.minimum(bought, sold)
    return traded_wh


def describe(equipment: Equipment) -> str:
    pump = equipment.heat_pump
    parts = {
        "solar": equipment.solar_wp,
        "battery": equipment.battery,
        "heat pump": pump,
        "store": pump and pump.store,
        "shiftable load": equipment.shiftable,
        "generator": equipment.generator,
    }
    return ", ".join(name for name, part in parts.items() if part) or "-"
