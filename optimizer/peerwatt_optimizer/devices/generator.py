"""A generator that burns fuel. Left to itself, it is off."""

from dataclasses import dataclass
from typing import Self

from peerwatt_market.home import Equipment, Generator
from peerwatt_optimizer.devices.interface import Device, ModelDraft, SolvedPlan, Step, clip
from peerwatt_optimizer.devices.registry import register
from peerwatt_optimizer.linear import Term


@register
@dataclass
class GeneratorDevice(Device):
    """A generator that gives any power up to its rating, at a fixed cost per kWh."""

    program_order = 40
    dispatch_order = 20

    generator: Generator

    @classmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """Applies to a home with `[equipment.generator]`."""
        return cls(equipment.generator) if equipment.generator else None

    def dispatch(self, step: Step) -> None:
        """Gives what its setpoint asks."""
        power_w = clip(step.wanted.generator_w or 0, 0, self.generator.power_w)
        step.power_w["generator_w"] = power_w
        step.generated_w += power_w
        step.meter_w -= power_w

    def cut_export(self, step: Step, excess_w: float) -> float:
        """Throttles, down to nothing."""
        cut_w = min(step.power_w["generator_w"], excess_w)
        step.power_w["generator_w"] -= cut_w
        step.generated_w -= cut_w
        return cut_w

    def add_to(self, draft: ModelDraft) -> None:
        """Adds the energy that is `generated`, at the cost of its fuel."""
        draft.program.variable("generated", high=draft.kwh(self.generator.power_w), cost=self.generator.cost_per_kwh)
        draft.meter_terms.append(Term("generated", -1))

    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Sets its power in every slot."""
        solved.set("generator_w", solved.values["generated"] * (1000 / draft.hours))
