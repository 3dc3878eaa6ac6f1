"""When to run an on/off heat pump, by dynamic programming over the heat that the house and its store hold.

Branch and bound takes seconds to find as good a schedule, so it starts from this one.
"""

import math
from typing import NamedTuple

import numpy as np

from peerwatt_market.home import Equipment, HeatPump, OnOff, Setpoints
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices import Conditions, PhysicalState
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.linear import Array

_STEPS = 10_000  # The work allowed. It sets how finely states are told apart, so that short slots take no longer.


class _Path(NamedTuple):
    """Ordered by comfort first, and then by cost."""

    discomfort_k: float
    cost: float
    on: tuple[bool, ...]
    state: PhysicalState


def cheapest(
    task: PlanningInput, pump: HeatPump, times: OnOff, running_cost: Array, stored_worth_per_kwh: float
) -> Array:
    """Ones and zeros, for what it costs to run in each slot. The store is filled first, and drawn on when needed."""
    heating, hours = Equipment(heat_pump=pump), task.hours
    store = pump.store
    choices = [Setpoints(heat_pump_w=w, store_w=store.power_w if store else None) for w in (0, pump.power_w)]
    phases = sum(max(1, math.ceil(least / 60 / hours)) for least in (times.min_run_minutes, times.min_rest_minutes))
    levels = max(4, _STEPS // (len(running_cost) * phases))
    span_wh = max(pump.max_c - pump.min_c, 1) * pump.heat_capacity_wh_per_k + (store.capacity_wh if store else 0)

    def likeness(state: PhysicalState) -> tuple[float, int]:
        phase = min(max(state.pump_minutes, -max(times.min_rest_minutes, 1)), max(times.min_run_minutes, 1))
        return phase, round((state.indoor_c * pump.heat_capacity_wh_per_k + state.heat_wh) / span_wh * levels)

    paths = [_Path(0.0, 0.0, (), task.start)]
    for outdoor_c, cost in zip(task.outdoor_c.tolist(), running_cost.tolist(), strict=True):
        given = Conditions(0, 0, outdoor_c, 0)
        best: dict[tuple[float, int], _Path] = {}
        for path in paths:
            for flows in {devices.decide(heating, path.state, given, wanted, hours) for wanted in choices}:
                state, on = devices.after(heating, path.state, flows, outdoor_c, hours), flows.heat_pump_w > 0
                outside_k = max(pump.min_c - state.indoor_c, state.indoor_c - pump.max_c, 0)
                longer = _Path(round(path.discomfort_k + outside_k, 6), path.cost + on * cost, (*path.on, on), state)
                key = likeness(state)
                best[key] = min(longer, best.get(key, longer))
        paths = list(best.values())
    chosen = min(paths, key=lambda end: (end.discomfort_k, end.cost - stored_worth_per_kwh * end.state.heat_wh / 1000))
    return np.array(chosen.on, float)
