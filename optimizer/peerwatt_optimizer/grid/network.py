"""The wires between the homes: a feeder, or without one a single bus for each zone, joined without loss."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from peerwatt_market.feeder import Feeder, Transformer
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.grid.powerflow import PowerFlow, PowerFlowResult
from peerwatt_optimizer.grid.tracing import TreeFlow
from peerwatt_optimizer.home.model import ZoneLimit
from peerwatt_optimizer.linear import Array

Window = tuple[int, float, float, float, float]
"""A grid operator's limit: the zone, its start and end in Unix time, and the most kW in and out."""


class Violation(NamedTuple):
    """A voltage or a loading past its limit in one slot, or a slot whose power flow has no solution."""

    slot: int
    kind: str
    place: str
    value: float | None
    limit: float | None


@dataclass
class Survey:
    """What a feeder has carried, slot after slot."""

    lost_wh: dict[int, float] = field(default_factory=dict)  # By zone.
    squared_kwh: dict[int, float] = field(default_factory=dict)  # By zone: the sum over its homes and the slots.
    lowest_pu: float | None = None
    highest_pu: float | None = None
    highest_loading: float | None = None
    violations: list[Violation] = field(default_factory=list)

    @property
    def loss_coefficients(self) -> list[float]:
        """For each zone from 1 on, the coefficient with which eq. 19 of Yang et al. 2021 adds up to its losses."""
        zones = range(1, max(self.lost_wh, default=0) + 1)
        return [self.lost_wh[z] / self.squared_kwh[z] if self.squared_kwh.get(z) else 0.0 for z in zones]


class PowerNetwork:
    """A community's wires: what flows in them, and what they limit each zone to.

    `zones` gives each home's zone. Arrays by home follow its order.
    """

    def __init__(self, calendar: Calendar, zones: Mapping[int, int], feeder: Feeder | None = None) -> None:
        self._calendar, self.feeder, self.homes = calendar, feeder, list(zones)
        numbers, own = np.unique(list(zones.values()), return_inverse=True)
        self._members = {int(zone): own == i for i, zone in enumerate(numbers)}
        self._buses = feeder.buses() if feeder else []
        self._solver = PowerFlow(feeder, self.homes) if feeder else None
        # Without a feeder, bus 0 meets the grid and each zone's bus hangs from it.
        self._parents = [0] * (len(numbers) + 1)
        self._home_buses = own + 1
        if feeder:
            index = {bus.name: i for i, bus in enumerate(self._buses)}
            placed = {each.home: index[each.bus] for each in feeder.homes}
            self._parents = [bus.parent for bus in self._buses]
            self._home_buses = np.array([placed[home] for home in zones])
        self._ratings_kw = {zone: self._rating_kw(members) for zone, members in self._members.items()}

    def flows(self, slots: range, metered_wh: Array, survey: Survey | None = None) -> list[TreeFlow]:
        """Each slot's flows, from readings by slot and home. Losses and violations are added to `survey`.

        A slot whose power flow has no solution is taken without losses.
        """
        sent_wh = received_wh = self._sum_beyond(metered_wh)
        if self._solver:
            hours = self._calendar.slot_hours
            solved = self._solver.solve(metered_wh / hours)
            sent_wh = np.where(solved.failed[:, None], sent_wh, solved.sent_w * hours)
            received_wh = np.where(solved.failed[:, None], received_wh, solved.received_w * hours)
            if survey:
                self._count_losses(survey, (sent_wh - received_wh)[~solved.failed], metered_wh[~solved.failed])
                self._note_violations(survey, slots, solved)
        return [TreeFlow(self._parents, self._home_buses, *each) for each in zip(sent_wh, received_wh, strict=True)]

    def limit(
        self, zone: int, slots: range, transformer_kw: Sequence[float], windows: Iterable[Window]
    ) -> ZoneLimit | None:
        """The tightest limit on a zone in each slot; None if it has none.

        A window limits every slot that it touches.
        """
        rating_kw = min([self._ratings_kw.get(zone, np.inf), *transformer_kw[zone - 1 : zone]])
        most_kw = np.full((len(slots), 2), float(rating_kw))
        starts = np.array([self._calendar.start(slot) for slot in slots])
        for its_zone, start, end, *window_kw in windows:
            if its_zone == zone:
                during = (starts < end) & (starts + self._calendar.slot_seconds > start)
                most_kw[during] = np.minimum(most_kw[during], window_kw)
        return ZoneLimit(*most_kw.T * 1000 * self._calendar.slot_hours) if np.isfinite(most_kw).any() else None

    def _rating_kw(self, members: Array) -> float:
        """A zone's share of its transformer. Zones behind one transformer share it by their numbers of homes."""
        own, everyone = self._sum_beyond(np.array([members, np.ones(len(members))]))
        shares_kva = [
            bus.branch.kva * own[i] / everyone[i]
            for i, bus in enumerate(self._buses)
            if isinstance(bus.branch, Transformer) and own[i] == members.sum()
        ]
        return float(min(shares_kva)) * self.feeder.power_factor if self.feeder and shares_kva else np.inf

    def _sum_beyond(self, by_home: Array) -> Array:
        """For each row, the sum over the homes at each bus and beyond it."""
        sums = np.zeros((len(self._parents), len(by_home)))
        np.add.at(sums, self._home_buses, by_home.T)
        for bus in range(len(self._parents) - 1, 0, -1):
            sums[self._parents[bus]] += sums[bus]
        return sums.T

    def _count_losses(self, survey: Survey, lost_wh: Array, metered_wh: Array) -> None:
        """Zones share a branch's loss by the energy of their homes beyond it."""
        moved_wh = np.abs(metered_wh)
        loss_per_wh = lost_wh / np.maximum(self._sum_beyond(moved_wh), 1)
        for zone, members in self._members.items():
            share_wh = float((self._sum_beyond(moved_wh * members) * loss_per_wh).sum())
            survey.lost_wh[zone] = survey.lost_wh.get(zone, 0) + share_wh
            squared = float(((metered_wh[:, members] / 1000) ** 2).sum())
            survey.squared_kwh[zone] = survey.squared_kwh.get(zone, 0) + squared

    def _note_violations(self, survey: Survey, slots: range, solved: PowerFlowResult) -> None:
        assert self.feeder
        buses, branches = [f"bus {bus.name!r}" for bus in self._buses], [str(bus.branch) for bus in self._buses]
        found = [Violation(slots[i], "no solution", "the feeder", None, None) for i in np.flatnonzero(solved.failed)]
        for kind, places, values, limit, sign in (
            ("low voltage", buses, solved.lowest_pu, self.feeder.min_pu, -1),
            ("high voltage", buses, solved.highest_pu, self.feeder.max_pu, 1),
            ("overload", branches, solved.loading, 1.0, 1),
        ):
            past = np.argwhere(sign * values > sign * limit).tolist()
            found += [Violation(slots[i], kind, places[bus], float(values[i, bus]), limit) for i, bus in past]
        survey.violations += sorted(found, key=lambda each: each.slot)
        survey.lowest_pu = _extreme(np.fmin, solved.lowest_pu, survey.lowest_pu)
        survey.highest_pu = _extreme(np.fmax, solved.highest_pu, survey.highest_pu)
        survey.highest_loading = _extreme(np.fmax, solved.loading[:, 1:], survey.highest_loading)


def _extreme(pick: np.ufunc, values: Array, so_far: float | None) -> float | None:
    found = float(pick.reduce(values.ravel(), initial=np.nan if so_far is None else so_far))
    return None if np.isnan(found) else found
