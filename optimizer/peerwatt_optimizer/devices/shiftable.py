"""A load, such as a car, that needs some energy every day by a deadline. Left to itself, it runs at once."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from peerwatt_market.home import DAY_MINUTES, DeviceState, Equipment, Shiftable, minute_of
from peerwatt_optimizer.devices.interface import (
    LEFT_OVER_WORTH,
    Device,
    ModelDraft,
    PhysicalState,
    SolvedPlan,
    Step,
    clip,
)
from peerwatt_optimizer.devices.registry import register
from peerwatt_optimizer.linear import Term

_PENALTY_PER_UNMET_KWH = 10  # Times the dearest price.


@register
class ShiftableDevice(Device):
    """A load that takes any power up to its rating, between its start and its deadline."""

    program_order = 30
    dispatch_order = 120

    def __init__(self, load: Shiftable) -> None:
        self._load = load
        self._deadline = minute_of(load.deadline)
        self._window_minutes = (self._deadline - minute_of(load.start)) % DAY_MINUTES

    @classmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """Applies to a home with `[equipment.shiftable]`."""
        return cls(equipment.shiftable) if equipment.shiftable else None

    def known_state(self, state: PhysicalState, reported: DeviceState) -> PhysicalState:
        """Takes what is reported as still due. Without a report, the whole day's need is."""
        if reported.due_wh is None:
            return state
        return replace(state, due_wh=clip(reported.due_wh, 0, self._load.energy_wh))

    def dispatch(self, step: Step) -> None:
        """Follows its setpoint, but takes more where it could not otherwise meet its deadline."""
        steps = self._steps_left(step.given.minute, step.hours)
        if not steps:
            step.unmet_wh += step.state.due_wh or 0
            return
        rated_w, wanted_w = self._load.power_w, step.wanted.shiftable_w
        finishing_w = self._due_wh(step.state) / step.hours
        urgent_w = finishing_w - (steps - 1) * rated_w
        asked_w = rated_w if wanted_w is None else max(wanted_w, urgent_w)
        power_w = max(0.0, min(asked_w, rated_w, finishing_w, step.available_w))
        step.power_w["shiftable_w"] = power_w
        step.used_w += power_w
        step.meter_w += power_w

    def advance(self, state: PhysicalState, step: Step, hours: float) -> PhysicalState:
        """Counts down what is due. Outside its times, nothing is."""
        power_w = step.power_w.get("shiftable_w")
        return replace(state, due_wh=None if power_w is None else self._due_wh(state) - power_w * hours)

    def _due_wh(self, state: PhysicalState) -> float:
        return self._load.energy_wh if state.due_wh is None else state.due_wh

    def _steps_left(self, minute: int, hours: float) -> int:
        """The whole steps from this minute to the deadline; none outside the load's times."""
        minutes_left = (self._deadline - minute) % DAY_MINUTES
        return minutes_left // round(hours * 60) if minutes_left <= self._window_minutes else 0

    def add_to(self, draft: ModelDraft) -> None:
        """Adds what is `shifted` into each slot, and still `due` after it. What can wait for tomorrow is priced so."""
        program, most = draft.program, draft.kwh(self._load.power_w)
        left = np.array([self._steps_left(int(minute), draft.hours) for minute in draft.minutes])
        present = left > 0
        arriving = present & ~np.concatenate(([False], present[:-1]))
        needed = arriving * self._load.energy_wh / 1000
        if present[0] and draft.start.due_wh is not None:
            needed[0] = draft.start.due_wh / 1000
        may_wait = np.where(np.concatenate((present[1:], [False])), np.inf, 0)
        may_wait[-1] = max(left[-1] - 1, 0) * most
        program.variable("shifted", high=present * most, cost=draft.delay_cost)
        program.variable("due", high=may_wait, cost=draft.only_in(-1, draft.later_price / LEFT_OVER_WORTH))
        program.variable("unmet", cost=_PENALTY_PER_UNMET_KWH * draft.dearest_price)
        program.equate([Term("due", 1), Term("due", -1, 1), Term("shifted", 1), Term("unmet", 1)], needed)
        draft.meter_terms.append(Term("shifted", 1))

    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Sets its power in every slot, and reports what it misses at its deadline."""
        solved.set("shiftable_w", solved.values["shifted"] * (1000 / draft.hours))
        solved.unmet_wh += float(solved.values["unmet"].sum()) * 1000
