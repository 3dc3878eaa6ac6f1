"""A solar inverter that takes a limit on its output. Left to itself, it gives all that the export limit allows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from peerwatt_market.home import Equipment
from peerwatt_optimizer.devices.interface import TIE_BREAK, ZERO_KWH, Device, ModelDraft, SolvedPlan, Step, clip
from peerwatt_optimizer.devices.registry import register
from peerwatt_optimizer.linear import Term

_COST_PER_KWH = 100 * TIE_BREAK  # Of equal plans, the one that wastes no sunshine.


@register
@dataclass
class CurtailmentDevice(Device):
    """The part of a roof's output that is thrown away. With no `solar_wp`, it is not planned."""

    program_order = 50
    dispatch_order = 0  # First, as it sets the meter's starting point; and so the last to cut its export.

    solar_wp: int

    @classmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """Applies to a home with `curtailable = true`."""
        return cls(equipment.solar_wp) if equipment.curtailable else None

    def dispatch(self, step: Step) -> None:
        """Holds the roof to its setpoint."""
        if step.wanted.solar_limit_w is not None:
            step.solar_w = clip(step.wanted.solar_limit_w, 0, step.solar_w)
            step.meter_w = step.given.load_w - step.solar_w

    def cut_export(self, step: Step, excess_w: float) -> float:
        """Curtails further, down to nothing."""
        cut_w = min(step.solar_w, excess_w)
        step.solar_w -= cut_w
        return cut_w

    def add_to(self, draft: ModelDraft) -> None:
        """Adds the energy that is `curtailed`, up to all that is expected."""
        if self.solar_wp:
            draft.program.variable("curtailed", high=draft.solar_wh / 1000, cost=_COST_PER_KWH)
            draft.meter_terms.append(Term("curtailed", 1))

    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Sets a limit in the slots in which something is curtailed."""
        if self.solar_wp:
            curtailed = solved.values["curtailed"]
            limit_w = np.clip((draft.solar_wh / 1000 - curtailed) * (1000 / draft.hours), 0, self.solar_wp)
            solved.set("solar_limit_w", limit_w, left_alone=curtailed < ZERO_KWH)
