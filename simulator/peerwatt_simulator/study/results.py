"""From the cases' records to a study's figures, in kWh and whole currency."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from peerwatt_market.home import Equipment
from peerwatt_market.mechanisms import ratio_welfare
from peerwatt_market.terms import Mechanism
from peerwatt_market.units import currency
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study import cases, grid_results
from peerwatt_simulator.study.grid_results import GridResult
from peerwatt_simulator.study.inputs import HomeInputs, RetailerInputs
from peerwatt_simulator.study.reading.provenance import Provenance
from peerwatt_simulator.study.run import Case, CaseRecord
from peerwatt_simulator.study.scenario import Scenario

_CENT = 0.005  # A home is worse off only by an amount that a bill would show.
_WELFARE_DAYS = 7
_UTILITY_WEIGHT = 1  # Yang's w of 0.25 coins per kWh squared, in the market's units.


@dataclass(frozen=True)
class Indices:
    """A market's indices after Guo et al. 2023, each usually from 0 to 1. None where there is nothing to measure."""

    condition_adaptation_high: float | None  # Where supply is at least demand.
    condition_adaptation_low: float | None
    value_mining: float | None
    participation_willingness: float


@dataclass(frozen=True)
class WelfareResult:
    """A market's welfare after Yang et al. 2021, over the study's first week."""

    consumers: float
    producers: float
    best_exponent: float


@dataclass(frozen=True)
class CaseResult:
    """The whole community's figures in one case. docs/studies.md defines each."""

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
    """What each of three steps takes off the cost of buying everything from the grid."""

    solar: float
    flexibility: float
    trading: float


@dataclass(frozen=True)
class HomeResult:
    """One home's savings, and its cost in each case."""

    home: int
    name: str
    retailer: int
    zone: int
    has: str  # Its equipment, in words.
    savings: Savings
    costs: dict[str, float]
    meters: list[str]  # The names of its files.
    bought_kwh: float  # From neighbours, in the headline case.
    sold_kwh: float


@dataclass(frozen=True)
class StudyResults:
    """All that a study reports. Each dictionary is by the name of a case."""

    scenario: Scenario
    provenance: Provenance
    headline: str  # The case that the savings are for.
    savings: Savings
    cases: list[CaseResult]
    homes: list[HomeResult]
    dates: list[date]
    daily_bills: dict[str, Array]
    mean_day_kw: dict[str, Array]  # The community's net import, by slot of the local day.
    mean_day_retail: Array
    mean_retail: float  # Per kWh.
    mean_export: float
    prices_vary: bool
    retailer_profit: tuple[float, float] | None  # As the game expected it, and at a flat price.
    grid: dict[str, GridResult]  # By case, if the scenario has [grid].

    @property
    def notes(self) -> list[str]:
        """On where the inputs come from."""
        return self.provenance.notes


def compute(
    retailers: list[RetailerInputs], records: dict[Case, list[CaseRecord]], provenance: Provenance
) -> StudyResults:
    """Sums up each case's records, which are by retailer, and sets the cases against each other."""
    study = _Study(retailers, records)
    scenario = retailers[0].scenario
    headline = cases.headline(list(records))
    by_solar = study.costs[cases.GRID_ONLY] - study.costs[cases.SOLAR]
    by_flexibility = study.costs[cases.SOLAR] - study.costs[cases.NO_TRADING]
    by_trading = study.costs[cases.NO_TRADING] - study.costs[headline]
    bought_wh = np.concatenate([_bought_wh(record).sum(axis=0) for record in records[headline]])
    sold_wh = np.concatenate([_sold_wh(record).sum(axis=0) for record in records[headline]])

    homes: list[HomeResult] = []
    for retailer, inputs in enumerate(retailers, 1):
        for zone, households in enumerate(inputs.zones, 1):
            for given in households:
                i = len(homes)
                home = HomeResult(
                    home=given.number,
                    name=given.name,
                    retailer=retailer,
                    zone=zone,
                    has=describe(given.equipment),
                    savings=Savings(float(by_solar[i]), float(by_flexibility[i]), float(by_trading[i])),
                    costs={case.name: float(by_home[i]) for case, by_home in study.costs.items()},
                    meters=given.meters,
                    bought_kwh=float(bought_wh[i]) / 1000,
                    sold_kwh=float(sold_wh[i]) / 1000,
                )
                homes.append(home)

    numbers = [home.home for home in homes]
    games = [game for record in records[headline] for game in record.games]
    retail = np.mean([[tariff.retail for tariff in record.tariffs] for record in records[headline]], axis=0)
    export = np.array([tariff.export for tariff in retailers[0].tariffs])
    return StudyResults(
        scenario=scenario,
        provenance=provenance,
        headline=headline.name,
        savings=Savings(float(by_solar.sum()), float(by_flexibility.sum()), float(by_trading.sum())),
        cases=[study.result(case) for case in records],
        homes=sorted(homes, key=lambda home: home.home),
        dates=[scenario.first_day + timedelta(day) for day in range(scenario.days)],
        daily_bills={case.name: study.bills(case).sum(axis=1) / 10**9 for case in records},
        mean_day_kw={case.name: study.mean_day(study.net_kw(case)) for case in records},
        mean_day_retail=study.mean_day(retail / 10**6),
        mean_retail=float(retail.mean()) / 10**6,
        mean_export=float(export.mean()) / 10**6,
        prices_vary=bool(np.ptp(retail) or np.ptp(export)),
        retailer_profit=(sum(profit for profit, _ in games), sum(flat for _, flat in games)) if games else None,
        grid={
            case.name: grid_results.compute(found, scenario.calendar, numbers, study.net_kw(case), study.mean_day)
            for case, by_retailer in records.items()
            if (found := by_retailer[0].findings)
        },
    )


class _Study:
    """The records of all retailers together. An array by home is in the order of retailers, zones and seats."""

    def __init__(self, retailers: list[RetailerInputs], records: dict[Case, list[CaseRecord]]) -> None:
        self._retailers = retailers
        self._records = records
        self._households = [household for inputs in retailers for household in inputs.households]
        self._calendar = retailers[0].scenario.calendar
        times = [self._calendar.local(slot) for slot in retailers[0].scenario.market_slots()]
        self._minutes = np.array([time.hour * 60 + time.minute for time in times])
        self._month_starts = np.flatnonzero(np.diff([time.month for time in times], prepend=0))
        self.costs = {case: self._costs(case) for case in records}
        self._foresight_cost = float(next(costs for case, costs in self.costs.items() if case.foresight).sum())

    def bills(self, case: Case) -> Array:
        """By day and home, in the market's unit of money."""
        return np.hstack([record.bills for record in self._records[case]])

    def net_kw(self, case: Case) -> Array:
        """At the community's connection, where homes' imports and exports cancel whether or not they are traded."""
        net_wh = np.sum([record.metered_wh.sum(axis=1) for record in self._records[case]], axis=0)
        net_kw: Array = net_wh / 1000 / self._calendar.slot_hours
        return net_kw

    def mean_day(self, by_slot: Array) -> Array:
        """The mean for each slot of the local day."""
        time_of_day = self._minutes // self._calendar.slot_minutes
        counts = np.bincount(time_of_day)
        return np.where(counts, np.bincount(time_of_day, by_slot) / np.maximum(counts, 1), np.nan)

    def result(self, case: Case) -> CaseResult:
        records = self._records[case]
        cost = float(self.costs[case].sum())
        net_kw = self.net_kw(case)
        totals = [totals for record in records for totals in record.totals]
        used_kwh = sum(each.used_wh for each in totals) / 1000
        import_kwh = float(np.maximum(net_kw, 0).sum()) * self._calendar.slot_hours
        generator_carbon_mg = sum(
            generator.carbon_g_per_kwh * each.generated_wh
            for given, each in zip(self._households, totals, strict=True)
            if (generator := given.equipment.generator)
        )
        return CaseResult(
            case=case.name,
            cost=cost,
            bills=currency(sum(int(record.bills.sum()) for record in records)),
            market_surplus=currency(sum(record.surplus for record in records)),
            traded_kwh=sum(int(_traded_wh(record).sum()) for record in records) / 1000,
            self_sufficiency=max(0.0, 1 - import_kwh / used_kwh) if used_kwh > 0 else 0.0,
            peak_import_kw=max(0.0, float(net_kw.max())),
            above_foresight=cost - self._foresight_cost,
            cold_kelvin_hours=sum(each.cold_kelvin_hours for each in totals),
            unmet_kwh=sum(each.unmet_wh for each in totals) / 1000,
            generator_carbon_kg=generator_carbon_mg / 10**6,
            allowance_cost=currency(sum(record.allowance_cost for record in records)),
            fallback_plans=sum(record.fallbacks for record in records),
            largest_gap=max(record.largest_gap for record in records),
            worse_off=self._worse_off(case) if case.terms else None,
            indices=self._indices(case) if case.terms else None,
            welfare=self._welfare(case, records),
        )

    def _worse_off(self, case: Case) -> list[int]:
        losses = self.costs[case] - self.costs[cases.NO_TRADING]
        return sorted(given.number for given, loss in zip(self._households, losses, strict=True) if loss > _CENT)

    def _indices(self, case: Case) -> Indices:
        saved = -float((self.costs[case] - self.costs[cases.NO_TRADING]).sum())
        possible = float(self.costs[cases.NO_TRADING].sum()) - self._foresight_cost
        return Indices(
            condition_adaptation_high=_adaptation(self._records[case], supply_suffices=True),
            condition_adaptation_low=_adaptation(self._records[case], supply_suffices=False),
            value_mining=saved / possible if possible > _CENT else None,
            participation_willingness=1 - len(self._worse_off(case)) / len(self._households),
        )

    def _costs(self, case: Case) -> Array:
        """By home: its bills, wear and fuel, and the grid operator's charges."""
        slots_per_day = 24 * 60 // self._calendar.slot_minutes
        costs = []
        for inputs, record in zip(self._retailers, self._records[case], strict=True):
            # Charging that is put off past the last midnight must have a price, or a plan would save all of it.
            deferred_price = min(tariff.retail for tariff in record.tariffs[-slots_per_day:])
            for i, (given, totals) in enumerate(zip(inputs.households, record.totals, strict=True)):
                battery, generator = given.equipment.battery, given.equipment.generator
                wear = battery.wear_per_kwh * totals.discharged_wh / 1000 if battery else 0
                fuel = generator.cost_per_kwh * totals.generated_wh / 1000 if generator else 0
                charges = self._grid_charges(given, record.metered_wh[:, i])
                energy = currency(int(record.bills[:, i].sum() + record.deferred_wh[i] * deferred_price))
                costs.append(energy + wear + fuel + charges)
        return np.array(costs)

    def _grid_charges(self, given: HomeInputs, metered_wh: Array) -> float:
        grid, import_kwh = given.equipment.grid, np.maximum(metered_wh, 0) / 1000
        peaks_kw = np.maximum.reduceat(import_kwh, self._month_starts) / self._calendar.slot_hours
        minutes, minute_of_slot = np.unique(self._minutes, return_inverse=True)
        fees = np.array([grid.fee_per_kwh(int(minute)) for minute in minutes])[minute_of_slot]
        return float(fees @ import_kwh + grid.peak_per_kw * peaks_kw.sum())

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
        if not slots:
            return None
        found = ratio_welfare.welfare(slots, case.terms.quarters, _UTILITY_WEIGHT)
        best = ratio_welfare.best_exponent(slots, _UTILITY_WEIGHT) / 4
        return WelfareResult(currency(found.consumers), currency(found.producers), best)


def _adaptation(records: list[CaseRecord], *, supply_suffices: bool) -> float | None:
    """Of the metered energy that neighbours could have traded, the share that they did.

    It counts either the slots in which supply is at least demand, or the others.
    """
    traded_wh = possible_wh = 0
    for record in records:
        demand_wh = np.maximum(record.metered_wh, 0).sum(axis=1)
        supply_wh = np.maximum(-record.metered_wh, 0).sum(axis=1)
        counted = (supply_wh >= demand_wh) == supply_suffices
        allowed = np.array([tariff.allows_trade for tariff in record.tariffs])
        traded_wh += int(_traded_wh(record)[counted].sum())
        possible_wh += int(np.minimum(demand_wh, supply_wh)[counted & allowed].sum())
    return traded_wh / possible_wh if possible_wh else None


def _traded_wh(record: CaseRecord) -> Array:
    """By slot: what was traded, and also left one meter and entered another."""
    traded_wh: Array = np.minimum(_bought_wh(record).sum(axis=1), _sold_wh(record).sum(axis=1))
    return traded_wh


def _bought_wh(record: CaseRecord) -> Array:
    """By slot and home: what it bought from neighbours and also imported."""
    return np.minimum(record.local_wh, record.metered_wh).clip(0)


def _sold_wh(record: CaseRecord) -> Array:
    """By slot and home: what it sold to neighbours and also exported."""
    return np.minimum(-record.local_wh, -record.metered_wh).clip(0)


def describe(equipment: Equipment) -> str:
    """A home's equipment in a few words, such as "solar, battery"."""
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
