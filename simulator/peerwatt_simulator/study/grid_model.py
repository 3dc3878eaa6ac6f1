"""What a case's readings mean for the wires: the feeder's state, the zones' limits, and where the carbon goes."""

from dataclasses import dataclass, field

import numpy as np

from peerwatt_files.grid.limits import Limit
from peerwatt_market.feeder import Feeder
from peerwatt_optimizer.grid.network import PowerNetwork, Survey, Violation
from peerwatt_optimizer.grid.tracing import Batteries, HomeFlows, trace
from peerwatt_optimizer.home.model import ZoneLimit
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study.scenario import Scenario

_ROUNDING_WH = 2  # For each home: its reading's, and its setpoints'.


@dataclass(frozen=True)
class GridInputs:
    """What the files of `[grid]` hold."""

    feeder: Feeder | None
    windows: list[Limit]
    g_per_kwh: Array | None  # By slot of the market days.


@dataclass
class GridFindings:
    """In grams. Without an intensity, only the survey has anything."""

    parts_g: Array  # The three parts, by home.
    allowed_pu: tuple[float, float] | None  # None without a feeder.
    survey: Survey = field(default_factory=Survey)
    generated_g: list[float] = field(default_factory=list)  # By slot.
    imported_g: list[float] = field(default_factory=list)
    exported_g: float = 0.0
    lost_g: float = 0.0
    stored_g: float = 0.0  # More than at the start.


class GridModel:
    def __init__(self, scenario: Scenario, grid: GridInputs, zones: dict[int, int]) -> None:
        self._scenario, self._grid, self._zones = scenario, grid, np.array(list(zones.values()))
        self._network = PowerNetwork(scenario.calendar, zones, grid.feeder)
        self._counters, self._batteries = np.zeros((3, len(zones))), Batteries(*np.zeros((2, len(zones))))
        self._today: list[HomeFlows] = []
        self.findings = GridFindings(
            np.zeros((3, len(zones))), (grid.feeder.min_pu, grid.feeder.max_pu) if grid.feeder else None
        )

    def limit(self, zone: int, slots: range) -> ZoneLimit | None:
        return self._network.limit(zone, slots, self._scenario.grid.transformer_kw, self._grid.windows)

    def begin(self, counters: Array) -> None:
        """`counters` has three rows by home: the Wh generated so far, the grams emitted, and the Wh in the battery.

        What the batteries hold at first is taken to have come from the grid.
        """
        g_per_kwh = 0 if self._grid.g_per_kwh is None else self._grid.g_per_kwh[0]
        self._counters, self._batteries = counters, Batteries(counters[2], counters[2] * g_per_kwh / 1000)

    def record(self, slot: int, day: range, readings_wh: list[int], counters: Array) -> None:
        generated_wh, emitted_g, _ = counters - self._counters
        self._today.append(HomeFlows(np.array(readings_wh, float), generated_wh, emitted_g, counters[2]))
        self._counters = counters
        if slot == day[-1]:
            self._carry(day, self._today)
            self._today = []

    def _carry(self, day: range, slots: list[HomeFlows]) -> None:
        found, metered_wh = self.findings, np.array([slot.metered_wh for slot in slots])
        flows = self._network.flows(day, metered_wh, found.survey)
        self._check_limits(day, metered_wh)
        if self._grid.g_per_kwh is None:
            return
        intensities = self._grid.g_per_kwh[len(found.imported_g) :][: len(day)].tolist()
        for flow, homes, g_per_kwh in zip(flows, slots, intensities, strict=True):
            traced = trace(flow, homes, self._batteries, g_per_kwh)
            found.parts_g += traced[:3]
            found.generated_g.append(float(homes.emitted_g.sum()))
            found.imported_g.append(traced.imported_g)
            found.exported_g += traced.exported_g
            found.lost_g += traced.lost_g
            found.stored_g += float(traced.batteries.stored_g.sum() - self._batteries.stored_g.sum())
            self._batteries = traced.batteries

    def _check_limits(self, day: range, metered_wh: Array) -> None:
        to_kw = 1 / 1000 / self._scenario.calendar.slot_hours
        for zone in np.unique(self._zones).tolist():
            if limit := self.limit(zone, day):
                members = self._zones == zone
                net_wh = metered_wh[:, members].sum(axis=1)
                excess_wh = limit.excess_wh(net_wh)
                for i in np.flatnonzero(np.abs(excess_wh) > _ROUNDING_WH * members.sum()).tolist():
                    kind = "import limit" if excess_wh[i] > 0 else "export limit"
                    kw, most_kw = (float(abs(wh)) * to_kw for wh in (net_wh[i], net_wh[i] - excess_wh[i]))
                    self.findings.survey.violations.append(Violation(day[i], kind, f"zone {zone}", kw, most_kw))
