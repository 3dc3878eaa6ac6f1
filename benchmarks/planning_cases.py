"""Generated homes for the planning benchmarks, and the same programs posed to other solvers."""

import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.hstack import hstack
from msgspec.structs import replace

from peerwatt_market.home import Equipment
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.home.model import HomeModel, PlanningInput, Prices
from peerwatt_optimizer.linear import Program
from peerwatt_simulator.homes import generated
from peerwatt_simulator.trial import trial

_TIMES = [datetime(2026, 3, 20, tzinfo=UTC) + timedelta(minutes=30 * slot) for slot in range(48)]
_HOURS = np.arange(48) / 2
_RETAIL = 0.2 + 0.04 * np.sin((_HOURS - 9) / 24 * 2 * np.pi) + 0.14 * ((_HOURS >= 16) & (_HOURS < 19))
PRICES = Prices(_RETAIL, 0.35 * _RETAIL, float(_RETAIL.min()))


def planning_input(home: int, equipment: Equipment) -> PlanningInput:
    """What to plan a generated home from, with this equipment."""
    weather = generated.GeneratedWeather(1)
    return PlanningInput(
        equipment,
        PhysicalState(0.2 * equipment.battery.capacity_wh if equipment.battery else 0, 19.5),
        0.5,
        _HOURS * 60,
        np.array([generated.load_w(1, home, time) / 2 for time in _TIMES]),
        np.array([equipment.solar_wp * weather.solar_w_per_wp(time) / 2 for time in _TIMES]),
        np.array([weather.outdoor_c(time) for time in _TIMES]),
    )


def equipped(home: int) -> Equipment:
    """A battery and a heat pump, each of its own size, and solar on every second roof."""
    battery, pump = trial.equipment_of(home, 1).battery, trial.equipment_of(home, 3).heat_pump
    return replace(trial.equipment_of(1, home), battery=battery, heat_pump=pump)


def in_cvxpy(program: Program) -> tuple[dict[str, cp.Variable], Any, list[Any]]:
    """The program's variables, cost and constraints, a vector of slots at a time."""
    variables = {name: cp.Variable(program.slots) for name in program.index}
    listed, constraints = list(variables.values()), []

    def within(low: Any, expression: Any, high: Any) -> None:
        if (low == high).all():
            constraints.append(expression == low)
            return
        for bound, slack in ((low, expression - low.clip(-1e9)), (high, high.clip(max=1e9) - expression)):
            if (finite := np.isfinite(bound)).any():
                constraints.append((slack if finite.all() else slack[finite]) >= 0)

    rows: list[Any] = [0] * program.rows
    for (row, i, lag), factor in zip(program.pattern, program.factors, strict=False):
        lagged = hstack([np.zeros(lag), listed[i][:-lag]]) if lag else listed[i]
        rows[row] += multiply(factor, lagged)
    for row, expression in enumerate(rows):
        within(program.row_low[row], expression, program.row_high[row])
    for i, variable in enumerate(listed):
        within(program.low[i], variable, program.high[i])
    cost = sum(program.cost[i] @ variable for i, variable in enumerate(listed) if program.cost[i].any())
    return variables, cost, constraints


def central_cost(inputs: Sequence[PlanningInput], prices: Prices) -> float:
    """The zone's lowest cost, from one program over all its homes."""
    cost, constraints, zone_kwh, free = [], [], [], np.zeros(len(prices.retail))
    for each in inputs:
        model = HomeModel(each, prices)
        model.set_prices(free, free)
        variables, own_cost, own_constraints = in_cvxpy(model.program)
        cost.append(own_cost)
        constraints += own_constraints
        zone_kwh.append(variables["bought"] - variables["sold"])
    bought, sold = (cp.Variable(len(free), nonneg=True) for _ in range(2))
    constraints.append(bought - sold == sum(zone_kwh))
    problem = cp.Problem(cp.Minimize(sum(cost) + prices.retail @ bought - prices.export @ sold), constraints)
    with warnings.catch_warnings(action="ignore"):  # That the problem is large.
        return float(problem.solve(solver=cp.HIGHS))
