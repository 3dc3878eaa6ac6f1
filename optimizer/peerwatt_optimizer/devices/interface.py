"""What a kind of device implements, and what it is given to work on.

A kind has two halves, which must agree. Its physics takes it through one `Step` at a time, for the simulator and for
a plan that is already in force. Its part of the linear program is written into a `ModelDraft`, and read back into a
`SolvedPlan`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from msgspec import Struct

from peerwatt_market.home import DAY_MINUTES, DeviceState, Equipment, Setpoints
from peerwatt_optimizer.linear import Array, Mask, Program, Solution, Term

ZERO_KWH = 1e-6  # Less than this in a solution is the solver's rounding.
TIE_BREAK = 1e-6  # A cost per kWh that only decides between plans that are otherwise equal.
LEFT_OVER_WORTH = 0.9  # Of what it would cost to replace, so that nothing is bought only to be left over.


class PhysicalState(Struct, frozen=True, order=True):
    """A home's devices at one moment: a `DeviceState` with nothing unknown, and nothing rounded."""

    stored_wh: float = 0.0
    indoor_c: float = 20.0
    heat_wh: float = 0.0
    due_wh: float | None = None  # None outside the shiftable load's times.
    pump_minutes: float = -DAY_MINUTES


class Conditions(NamedTuple):
    """What a home does not control, during one step."""

    load_w: float
    solar_w: float
    outdoor_c: float
    minute: int  # Of the local day.


class Step(Struct):
    """A stretch of time in which every power is constant. Each device in turn adds what it does."""

    state: PhysicalState  # As the step begins.
    given: Conditions
    wanted: Setpoints
    hours: float
    least_w: float  # The grid's limits on the meter; infinite where there is none.
    most_w: float

    meter_w: float  # With the devices that have had their turn.
    used_w: float  # By the load, and by devices that give nothing back.
    solar_w: float  # Less what is curtailed.
    power_w: dict[str, float]  # What each device really does, by the name of its setpoint.
    backup_w: float = 0.0  # What storage could give, to keep the home under its import limit.
    generated_w: float = 0.0
    discharged_w: float = 0.0
    unmet_wh: float = 0.0  # What was still needed at a deadline that has just passed.
    min_indoor_c: float = -math.inf  # Below this, the house counts as cold.

    @property
    def available_w(self) -> float:
        """The most that the next load may take without passing the import limit."""
        return self.most_w - self.meter_w + self.backup_w


@dataclass
class ModelDraft:
    """A home's linear program while its devices add to it. Energy is in kWh for each slot, and money in currency."""

    program: Program
    start: PhysicalState
    hours: float  # Of one slot.
    minutes: Array  # Of the local day, as each slot starts.
    load_wh: Array
    solar_wh: Array
    outdoor_c: Array
    later_price: float  # What a kWh is taken to cost after the last slot.
    dearest_price: float  # Limits are soft, so that there is always a plan. Their penalties are multiples of this.
    delay_cost: Array  # A tie-break that grows by the slot: a plan that acts early copes best with surprises.
    meter_terms: list[Term] = field(default_factory=list)  # What the devices add to the meter.

    def kwh(self, power_w: float) -> float:
        """The energy of one slot at this power."""
        return power_w * self.hours / 1000

    def only_in(self, slot: int, value: float) -> Array:
        """An array with this value in one slot, and zero in the others."""
        values = np.zeros(self.program.slots)
        values[slot] = value
        return values


@dataclass
class SolvedPlan:
    """A solution, while each device reads its own part out of it."""

    values: dict[str, Array]  # By variable.
    metered_kwh: Array
    stored_kwh: Array  # In the battery, after each slot.
    setpoints: dict[str, tuple[int | None, ...]] = field(default_factory=dict)  # By their names in `Plan`.
    cold_kelvin_hours: float = 0.0
    unmet_wh: float = 0.0

    def set(self, name: str, power_w: Array, left_alone: Mask | None = None) -> None:
        """Gives a setpoint for each slot, in whole watts, except in those where the device is `left_alone`."""
        whole = power_w.round().astype(int)
        if left_alone is not None:
            whole = np.where(left_alone, np.array(None), whole)
        self.setpoints[name] = tuple(whole.tolist())


class Switching(NamedTuple):
    """What the planner needs to know of a device that is either on or off for a whole slot."""

    variable: str  # It must come out as 0 or 1.
    full_kwh: float  # What the device takes in a slot in which it is on.
    good_schedule: Callable[[Array], Array]  # Ones and zeros, from what it costs to run in each slot.
    discomfort: Callable[[Solution], float]  # No saving may add to this.


class Device(ABC):
    """One home's device of some kind. It holds only what the household declared, and no state."""

    program_order: ClassVar[int]
    """Its place among the program's variables and rows, which decides between plans of equal cost."""

    dispatch_order: ClassVar[int]
    """Its turn in a step: supply below 100, then loads with the most needed first, and storage from 200."""

    can_serve_neighbours: ClassVar[bool] = False
    """Whether it can export energy that it could have kept for its own home."""

    @classmethod
    @abstractmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """The home's device of this kind, if it has one."""

    def known_state(self, state: PhysicalState, reported: DeviceState) -> PhysicalState:
        """`state` with this device's part taken from a report. What is not known is taken at its least favourable."""
        return state

    def new_state(self, state: PhysicalState) -> PhysicalState:
        """`state` with this device's part as a simulated home starts out."""
        return self.known_state(state, DeviceState())

    def backup_w(self, step: Step) -> float:
        """The power that it could give throughout the step, so that loads can run under an import limit."""
        return 0.0

    @abstractmethod
    def dispatch(self, step: Step) -> None:
        """Adds to the step what the device's own controls make of its setpoint, or do without one."""

    def cut_export(self, step: Step, excess_w: float) -> float:
        """Gives up to `excess_w` less, to keep the export limit, and returns by how much. The caller books that."""
        return 0.0

    def advance(self, state: PhysicalState, step: Step, hours: float) -> PhysicalState:
        """`state` with this device's part moved on by `hours` of the step."""
        return state

    @abstractmethod
    def add_to(self, draft: ModelDraft) -> None:
        """Adds its variables and rows to the program, and what it takes or gives to `draft.meter_terms`."""

    def rule_out(self, draft: ModelDraft, solution: Solution) -> bool:
        """Narrows its bounds where the solution does what it cannot. Returns whether to solve again."""
        return False

    def switching(self, draft: ModelDraft) -> Switching | None:
        """How to plan it, if it can only be on or off. At most one device of a home can be."""
        return None

    @abstractmethod
    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Adds its setpoints to the plan, and whatever it falls short by."""


def retained(loss_per_day: float, hours: float) -> float:
    """The share of its energy that a store keeps when left alone."""
    return math.pow(1 - loss_per_day, hours / 24)


def clip(value: float, least: float, most: float) -> float:
    """The value, brought within two bounds. For one number, this is much faster than numpy's."""
    return least if value < least else most if value > most else value
