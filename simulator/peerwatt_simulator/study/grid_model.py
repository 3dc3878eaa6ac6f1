"""What a case's readings mean for the wires: the feeder's state, the zones' limits, and where the carbon goes."""

from dataclasses import dataclass, field
from typing import NamedTuple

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
    windows: list[Limit]  # The zones' limits at certain times.
    g_per_kwh: Array | None  # By slot of the market days.


@dataclass
class GridFindings:
    """What the wires carried in one case, with its carbon in grams. Without an intensity, there is only the survey."""

    parts_g: Array  # Three rows by home: own generation used, own generation sent, and taken from others.
    allowed_pu: tuple[float, float] | None  # None without a feeder.
    survey: Survey = field(default_factory=Survey)
    generated_g: list[float] = field(default_factory=list)  # By slot.
    imported_g: list[float] = field(default_factory=list)
    exported_g: float = 0.0
    lost_g: float = 0.0
    stored_g: float = 0.0  # More than at the start.


class HomeCounters(NamedTuple):
    """By home: what it has generated and emitted so far, and what its battery holds now."""

    generated_wh: Array
    emitted_g: Array
    stored_wh: Array


class GridModel:
    """Follows one case's readings through the feeder, day by day. `zones` has each home's zone."""

    def __init__(self, scenario: Scenario, grid: GridInputs, zones: dict[int, int]) -> None:
        self._scenario = scenario
        self._grid = grid
        self._zones = np.array(list(zones.values()))
        self._network = PowerNetwork(scenario.calendar, zones, grid.feeder)
        self._counters = HomeCounters(*np.zeros((3, len(zones))))
        self._batteries = Batteries(*np.zeros((2, len(zones))))
        self._today: list[HomeFlows] = []
        allowed_pu = (grid.feeder.min_pu, grid.feeder.max_pu) if grid.feeder else None
        self.findings = GridFindings(np.zeros((3, len(zones))), allowed_pu)

    def limit(self, zone: int, slots: range) -> ZoneLimit | None:
        """The most that a zone may import and export in each of the slots; None if it has no limit."""
        return self._network.limit(zone, slots, self._scenario.grid.transformer_kw, self._grid.windows)

    def begin(self, counters: HomeCounters) -> None:
        """Starts the market days. What the batteries hold by then is taken to have come from the grid."""
        g_per_kwh = 0 if self._grid.g_per_kwh is None else self._grid.g_per_kwh[0]
        self._counters = counters
        self._batteries = Batteries(counters.stored_wh, counters.stored_wh * g_per_kwh / 1000)

    def record(self, slot: int, day: range, readings_wh: list[int], counters: HomeCounters) -> None:
        """Takes a slot's readings, and with the day's last, adds the day to the findings."""
        generated_wh = counters.generated_wh - self._counters.generated_wh
        emitted_g = counters.emitted_g - self._counters.emitted_g
        self._today.append(HomeFlows(np.array(readings_wh, float), generated_wh, emitted_g, counters.stored_wh))
        self._counters = counters
        if slot == day[-1]:
            self._add_day(day, self._today)
            self._today = []

    def _add_day(self, day: range, slots: list[HomeFlows]) -> None:
        found = self.findings
        metered_wh = np.array([slot.metered_wh for slot in slots])
        flows = self._network.flows(day, metered_wh, found.survey)
        self._check_limits(day, metered_wh)
        if self._grid.g_per_kwh is None:
            return
        slots_done = len(found.imported_g)
        intensities = self._grid.g_per_kwh[slots_done : slots_done + len(day)].tolist()
        for flow, homes, g_per_kwh in zip(flows, slots, intensities, strict=True):
            traced = trace(flow, homes, self._batteries, g_per_kwh)
            found.parts_g += np.array([traced.own_used_g, traced.own_sent_g, traced.from_others_g])
            found.generated_g.append(float(homes.emitted_g.sum()))
            found.imported_g.append(traced.imported_g)
            found.exported_g += traced.exported_g
            found.lost_g += traced.lost_g
            found.stored_g += float(traced.batteries.stored_g.sum() - self._batteries.stored_g.sum())
            self._batteries = traced.batteries

    def _check_limits(self, day: range, metered_wh: Array) -> None:
        to_kw = 1 / 1000 / self._scenario.calendar.slot_hours
        for zone in np.unique(self._zones).tolist():
            limit = self.limit(zone, day)
            if not limit:
                continue
            members = self._zones == zone
            net_wh = metered_wh[:, members].sum(axis=1)
            excess_wh = limit.excess_wh(net_wh)
            for i in np.flatnonzero(np.abs(excess_wh) > _ROUNDING_WH * members.sum()).tolist():
                kind = "import limit" if excess_wh[i] > 0 else "export limit"
                flow_kw = float(abs(net_wh[i])) * to_kw
                limit_kw = float(abs(net_wh[i] - excess_wh[i])) * to_kw
                self.findings.survey.violations.append(Violation(day[i], kind, f"zone {zone}", flow_kw, limit_kw))
