"""A heat pump, with its house and any thermal store. Left to itself, it keeps the minimum temperature."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from peerwatt_market.home import DAY_MINUTES, DeviceState, Equipment, HeatPump, OnOff, Setpoints
from peerwatt_optimizer.devices.interface import (
    LEFT_OVER_WORTH,
    Device,
    ModelDraft,
    PhysicalState,
    SolvedPlan,
    Step,
    Switching,
    clip,
    retained,
)
from peerwatt_optimizer.devices.registry import register
from peerwatt_optimizer.linear import Array, Solution, Term

_RATED_OUTDOOR_C = 7
_SWITCHING_MARGIN_K = 0.05  # A thermostat does not overrule an on/off heat pump for less.
_PENALTY_PER_KELVIN_HOUR = 20  # Times the dearest price.
_SEARCH_STEPS = 10_000  # The work allowed. It sets how finely states are told apart, so short slots take no longer.


def cop(pump: HeatPump, outdoor_c: float) -> float:
    """The heat that the pump gives for each unit of electricity, at this outdoor temperature."""
    return max(1.0, pump.cop + pump.cop_per_k * (outdoor_c - _RATED_OUTDOOR_C))


def house_response(pump: HeatPump, hours: float) -> tuple[float, float]:
    """The 1R1C house of Hua et al. 2022, eq. 10.

    Returns the share of its lead over the outdoor temperature that the house keeps after `hours`, and the
    kelvin that it gains for each watt of heat.
    """
    kept = math.exp(-hours * pump.heat_loss_w_per_k / pump.heat_capacity_wh_per_k)
    return kept, (1 - kept) / pump.heat_loss_w_per_k


@register
@dataclass
class HeatPumpDevice(Device):
    """The heat pump, house and store of Hua et al. 2022. The pump modulates, or is switched on and off."""

    program_order = 20
    dispatch_order = 110

    pump: HeatPump

    @classmethod
    def find_in(cls, equipment: Equipment) -> Self | None:
        """Applies to a home with `[equipment.heat_pump]`."""
        return cls(equipment.heat_pump) if equipment.heat_pump else None

    def known_state(self, state: PhysicalState, reported: DeviceState) -> PhysicalState:
        """Takes the report, and without one a house at its minimum, an empty store and a pump that has rested."""
        pump = self.pump
        return replace(
            state,
            indoor_c=pump.min_c if reported.indoor_c is None else reported.indoor_c,
            heat_wh=clip(reported.heat_wh or 0, 0, pump.store.capacity_wh if pump.store else 0),
            pump_minutes=reported.pump_minutes or -DAY_MINUTES,
        )

    def dispatch(self, step: Step) -> None:
        """Follows its setpoints, unless the thermostat, the store or the import limit overrules them."""
        power_w, store_w = _heating_w(
            self.pump, step.state, step.given.outdoor_c, step.wanted, step.available_w, step.hours
        )
        step.power_w["heat_pump_w"] = power_w
        step.power_w["store_w"] = store_w
        step.used_w += power_w
        step.meter_w += power_w
        step.min_indoor_c = self.pump.min_c

    def advance(self, state: PhysicalState, step: Step, hours: float) -> PhysicalState:
        """Moves on the indoor temperature, the store's heat, and the time since the pump started or stopped."""
        power_w = step.power_w
        return _heated(self.pump, state, step.given.outdoor_c, power_w["heat_pump_w"], power_w["store_w"], hours)

    def add_to(self, draft: ModelDraft) -> None:
        """Adds `pump`, its share of full power, and the house, which is at `comfortable` plus `warm` minus `cold`."""
        pump, program = self.pump, draft.program
        full_kwh = draft.kwh(pump.power_w)
        cops = np.array([cop(pump, c) for c in draft.outdoor_c.tolist()]) if pump.cop_per_k else pump.cop
        program.variable("pump", high=1)
        draft.meter_terms.append(Term("pump", full_kwh))
        house_heat = [Term("pump", cops * full_kwh)]
        if store := pump.store:
            kept, most = retained(store.loss_per_day, draft.hours), draft.kwh(store.power_w)
            worth = LEFT_OVER_WORTH * draft.later_price / float(np.max(cops))
            program.variable("to_store", -most, most)
            program.variable("heat", high=store.capacity_wh / 1000, cost=draft.only_in(-1, -worth))
            program.equate(
                [Term("heat", 1), Term("heat", -kept, 1), Term("to_store", -1)],
                draft.only_in(0, kept * draft.start.heat_wh / 1000),
            )
            house_heat.append(Term("to_store", -1))
            program.constrain(0, house_heat, np.inf)  # The house cannot heat the store.

        kept, k_per_w = house_response(pump, draft.hours)
        penalty = _PENALTY_PER_KELVIN_HOUR * draft.hours * draft.dearest_price
        program.variable("comfortable", pump.min_c, pump.max_c)
        program.variable("warm", cost=penalty)
        program.variable("cold", cost=penalty)
        terms = [Term(name, factor * (-k_per_w * 1000 / draft.hours)) for name, factor, _ in house_heat]
        for name, sign in (("comfortable", 1), ("warm", 1), ("cold", -1)):
            terms += [Term(name, sign), Term(name, -sign * kept, 1)]
        program.equate(terms, (1 - kept) * draft.outdoor_c + draft.only_in(0, kept * draft.start.indoor_c))
        if pump.on_off:
            _add_run_and_rest_times(draft, pump.on_off)

    def switching(self, draft: ModelDraft) -> Switching | None:
        """Has the pump planned in whole slots, if it has `on_off`."""
        pump = self.pump
        if pump.on_off is None:
            return None
        return Switching(
            "pump", draft.kwh(pump.power_w), partial(_good_schedule, pump, pump.on_off, draft), _discomfort
        )

    def read_plan(self, draft: ModelDraft, solved: SolvedPlan) -> None:
        """Sets the pump's and the store's power in every slot, and reports how cold the house gets."""
        solved.set("heat_pump_w", solved.values["pump"] * self.pump.power_w)
        if self.pump.store:
            solved.set("store_w", solved.values["to_store"] * (1000 / draft.hours))
        solved.cold_kelvin_hours += float(solved.values["cold"].sum()) * draft.hours


def _heating_w(
    pump: HeatPump, state: PhysicalState, outdoor_c: float, wanted: Setpoints, available_w: float, hours: float
) -> tuple[float, float]:
    """The heat pump's electric power, and the heat that goes into the store."""
    kept, k_per_w = house_response(pump, hours)
    ratio = cop(pump, outdoor_c)
    unheated_c = outdoor_c + kept * (state.indoor_c - outdoor_c)
    least_house_w = max(0.0, (pump.min_c - unheated_c) / k_per_w)
    most_house_w = max(0.0, (pump.max_c - unheated_c) / k_per_w)
    least_store_w = most_store_w = 0.0
    if store := pump.store:
        left_wh = state.heat_wh * retained(store.loss_per_day, hours)
        least_store_w = -min(store.power_w, left_wh / hours)
        most_store_w = min(store.power_w, (store.capacity_wh - left_wh) / hours)
    store_w = clip(wanted.store_w or 0, least_store_w, most_store_w)
    house_w = clip((wanted.heat_pump_w or 0) * ratio - store_w, least_house_w, most_house_w)

    if times := pump.on_off:
        margin_w = _SWITCHING_MARGIN_K / k_per_w
        asked = bool(wanted.heat_pump_w) and pump.power_w * ratio - most_store_w <= most_house_w + margin_w
        needed = least_house_w + least_store_w > (0 if wanted.heat_pump_w is None else margin_w)
        running = 0 < state.pump_minutes < times.min_run_minutes
        resting = 0 < -state.pump_minutes < times.min_rest_minutes
        on = (running or asked or needed) and not resting and pump.power_w <= available_w + 1
        power_w = float(pump.power_w if on else 0)
    else:
        power_w = max(0.0, min((house_w + store_w) / ratio, pump.power_w, available_w))
    return power_w, clip(power_w * ratio - house_w, least_store_w, most_store_w)


def _heated(
    pump: HeatPump, state: PhysicalState, outdoor_c: float, power_w: float, store_w: float, hours: float
) -> PhysicalState:
    """The state after `hours` at this electric power, with `store_w` of its heat going into the store."""
    kept, k_per_w = house_response(pump, hours)
    house_w = power_w * cop(pump, outdoor_c) - store_w
    indoor_c = outdoor_c + kept * (state.indoor_c - outdoor_c) + k_per_w * house_w
    heat_wh, minutes = state.heat_wh, state.pump_minutes
    if pump.store:
        heat_wh = heat_wh * retained(pump.store.loss_per_day, hours) + store_w * hours
    if pump.on_off:
        sign = 1 if power_w else -1
        minutes = sign * min(max(sign * minutes, 0) + hours * 60, DAY_MINUTES)
    return replace(state, indoor_c=indoor_c, heat_wh=heat_wh, pump_minutes=minutes)


def _add_run_and_rest_times(draft: ModelDraft, times: OnOff) -> None:
    """A start within the least run time means on, and a stop within the least rest means off."""
    program, slot_minutes = draft.program, draft.hours * 60
    minutes = draft.start.pump_minutes
    is_on = minutes > 0
    program.variable("started", high=1)
    program.variable("stopped", high=1)
    program.equate(
        [Term("pump", 1), Term("pump", -1, 1), Term("started", -1), Term("stopped", 1)], draft.only_in(0, is_on)
    )
    run_slots = max(1, math.ceil(times.min_run_minutes / slot_minutes))
    rest_slots = max(1, math.ceil(times.min_rest_minutes / slot_minutes))
    program.constrain(0, [Term("pump", 1), *(Term("started", -1, lag) for lag in range(run_slots))], np.inf)
    program.constrain(-np.inf, [Term("pump", 1), *(Term("stopped", 1, lag) for lag in range(rest_slots))], 1)

    # The run or rest that is under way goes on until its time is up.
    owed_minutes = times.min_run_minutes - minutes if is_on else times.min_rest_minutes + minutes
    owed_slots = max(0, math.ceil(owed_minutes / slot_minutes))
    pump = program.index["pump"]
    program.low[pump, :owed_slots] = program.high[pump, :owed_slots] = is_on


def _discomfort(solution: Solution) -> float:
    return float((solution.values["cold"] + solution.values["warm"]).sum())


class _Path(NamedTuple):
    """One way to run the slots so far. Paths are ordered by comfort first, and then by cost."""

    discomfort_k: float
    cost: float
    on: tuple[bool, ...]
    state: PhysicalState


def _good_schedule(pump: HeatPump, times: OnOff, draft: ModelDraft, running_cost: Array) -> Array:
    """When to run an on/off pump, by dynamic programming over the heat that the house and its store hold.

    The store is filled first, and drawn on when needed.
    """
    hours, store, program = draft.hours, pump.store, draft.program
    choices = [Setpoints(heat_pump_w=w, store_w=store.power_w if store else None) for w in (0, pump.power_w)]
    phases = sum(max(1, math.ceil(least / 60 / hours)) for least in (times.min_run_minutes, times.min_rest_minutes))
    levels = max(4, _SEARCH_STEPS // (len(running_cost) * phases))
    span_wh = max(pump.max_c - pump.min_c, 1) * pump.heat_capacity_wh_per_k + (store.capacity_wh if store else 0)

    def bucket(state: PhysicalState) -> tuple[float, int]:
        """Of the paths that end in the same phase of a run or rest, with about the same heat, only one is kept."""
        phase = clip(state.pump_minutes, -max(times.min_rest_minutes, 1), max(times.min_run_minutes, 1))
        return phase, round((state.indoor_c * pump.heat_capacity_wh_per_k + state.heat_wh) / span_wh * levels)

    paths = [_Path(0.0, 0.0, (), draft.start)]
    for outdoor_c, cost in zip(draft.outdoor_c.tolist(), running_cost.tolist(), strict=True):
        best: dict[tuple[float, int], _Path] = {}
        for path in paths:
            moves = [_heating_w(pump, path.state, outdoor_c, wanted, math.inf, hours) for wanted in choices]
            for power_w, store_w in dict.fromkeys(moves):
                state, on = _heated(pump, path.state, outdoor_c, power_w, store_w, hours), power_w > 0
                outside_k = max(pump.min_c - state.indoor_c, state.indoor_c - pump.max_c, 0)
                longer = _Path(round(path.discomfort_k + outside_k, 6), path.cost + on * cost, (*path.on, on), state)
                key = bucket(state)
                best[key] = min(longer, best.get(key, longer))
        paths = list(best.values())
    worth_per_kwh = -float(program.cost[program.index["heat"], -1]) if store else 0.0  # Of heat that is left over.
    chosen = min(paths, key=lambda end: (end.discomfort_k, end.cost - worth_per_kwh * end.state.heat_wh / 1000))
    return np.array(chosen.on, float)
