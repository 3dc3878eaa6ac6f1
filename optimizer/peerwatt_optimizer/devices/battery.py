"""A home battery. Left to itself, it serves its own home."""

from typing import Self

import numpy as np
from msgspec.structs import replace

from peerwatt_market.home import Battery, DeviceState, Equipment
from peerwatt_optimizer.devices.interface import (
    LEFT_OVER_WORTH,
    ZERO_KWH,
    Device,
    ModelDraft,
    PhysicalState,
    SolvedPlan,
    Step,
    clip,
    retained,
)
from peerwatt_optimizer.devices.registry import register
from peerwatt_optimizer.linear import Solution, Term

_NEW_CHARGE = 0.2  # Of its capacity.
# A zone pays the same whoever imports. Valuing a night of the home's own load more highly than other left-over energy
# keeps a battery from serving neighbours now and leaving its own home to buy later.
_OWN_NIGHT_HOURS = 6
_OWN_NIGHT_WORTH = 0.99


@register
class BatteryDevice(Device):
    """A battery with losses each way and over time. Its power is measured at its terminals."""

    program_order = 10
    dispatch_order = 200
    can_serve_neighbours = True

    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._charging = battery.efficiency
        self._discharging = battery.discharge_efficiency or battery.efficiency

    @classmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """Applies to a home with `[equipment.battery]`."""
        return cls(equipment.battery) if equipment.battery else None

    def known_state(self, state: PhysicalState, reported: DeviceState) -> PhysicalState:
        """Takes the reported charge, and empty if there is none."""
        return replace(state, stored_wh=clip(reported.stored_wh or 0, 0, self._battery.capacity_wh))

    def new_state(self, state: PhysicalState) -> PhysicalState:
        """Starts out partly charged."""
        return replace(state, stored_wh=_NEW_CHARGE * self._battery.capacity_wh)

    def backup_w(self, step: Step) -> float:
        """The most that it can discharge throughout the step."""
        return -self._range_w(step)[0]

    def dispatch(self, step: Step) -> None:
        """Follows its setpoint, or else cancels the meter, as far as the grid's limits and its charge allow."""
        meter_w, wanted_w = step.meter_w, step.wanted.battery_w
        asked_w = -meter_w if wanted_w is None else wanted_w
        least_w, most_w = self._range_w(step)
        power_w = clip(clip(asked_w, step.least_w - meter_w, step.most_w - meter_w), least_w, most_w)
        step.power_w["battery_w"] = power_w
        step.meter_w += power_w
        if power_w < 0:
            step.discharged_w -= power_w

    def advance(self, state: PhysicalState, step: Step, hours: float) -> PhysicalState:
        """Moves the charge on, less the losses."""
        power_w = step.power_w["battery_w"]
        gain_w = power_w * (self._charging if power_w > 0 else 1 / self._discharging)
        return replace(state, stored_wh=state.stored_wh * retained(self._battery.loss_per_day, hours) + gain_w * hours)

    def _range_w(self, step: Step) -> tuple[float, float]:
        """The least and the most power that it can keep up throughout the step."""
        battery, hours = self._battery, step.hours
        left_wh = step.state.stored_wh * retained(battery.loss_per_day, hours)
        return (
            -min(battery.power_w, left_wh * self._discharging / hours),
            min(battery.power_w, (battery.capacity_wh - left_wh) / self._charging / hours),
        )

    def add_to(self, draft: ModelDraft) -> None:
        """Adds the charge after each slot: `stored`, plus after the last slot what is `reserved` for the night."""
        battery, program = self._battery, draft.program
        most = draft.kwh(battery.power_w)
        kept = retained(battery.loss_per_day, draft.hours)
        worth = draft.only_in(-1, max(0.0, draft.later_price - battery.wear_per_kwh) * self._discharging)
        night_wh = _OWN_NIGHT_HOURS * draft.load_wh.mean() / draft.hours
        night = draft.only_in(-1, min(max(night_wh, 0), battery.capacity_wh) / 1000)
        program.variable("charge", high=most, cost=draft.delay_cost)
        program.variable("discharge", high=most, cost=battery.wear_per_kwh + draft.delay_cost)
        program.variable("stored", high=battery.capacity_wh / 1000 - night, cost=-LEFT_OVER_WORTH * worth)
        program.variable("reserved", high=night, cost=-_OWN_NIGHT_WORTH * worth)
        program.equate(
            [
                Term("stored", 1),
                Term("reserved", 1),
                Term("stored", -kept, 1),
                Term("charge", -self._charging),
                Term("discharge", 1 / self._discharging),
            ],
            draft.only_in(0, kept * draft.start.stored_wh / 1000),
        )
        draft.meter_terms += [Term("charge", 1), Term("discharge", -1)]

    def rule_out(self, draft: ModelDraft, solution: Solution) -> bool:
        """Keeps only the larger direction in a slot that both charges and discharges, as pays at a negative price."""
        charge, discharge = solution.values["charge"], solution.values["discharge"]
        both = np.minimum(charge, discharge) > ZERO_KWH
        if not both.any():
            return False
        program = draft.program
        program.high[program.index["discharge"], both & (charge >= discharge)] = 0
        program.high[program.index["charge"], both & (charge < discharge)] = 0
        return True

    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Sets its power, except where the plan is what it would do alone: it then follows the real load."""
        flow = solved.values["charge"] - solved.values["discharge"]
        stored = solved.values["stored"] + solved.values["reserved"]
        metered = solved.metered_kwh
        balancing = np.abs(metered) < ZERO_KWH
        empty = (metered > 0) & (stored < ZERO_KWH) & (flow < ZERO_KWH)
        full = (metered < 0) & (stored > self._battery.capacity_wh / 1000 - ZERO_KWH) & (flow > -ZERO_KWH)
        solved.set("battery_w", flow * (1000 / draft.hours), left_alone=balancing | empty | full)
        solved.stored_kwh = stored
