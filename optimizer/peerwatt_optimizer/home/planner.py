"""The cheapest way to run one home's devices, or failing that, the plain way."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from peerwatt_market.home import HeatPump, OnOff, Plan, Setpoints
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices import Conditions, PhysicalState
from peerwatt_optimizer.home import on_off
from peerwatt_optimizer.home.model import HomeModel, PlanningInput, Prices
from peerwatt_optimizer.linear import Array, LinearSolver, Mask, Program, Solution, SolverFailure

_ZERO_KWH = 1e-6
_ZERO_K = 1e-3
_SIDE_CHANGES = 3


@dataclass(frozen=True)
class Shortfall:
    """What a plan cannot give."""

    cold_kelvin_hours: float = 0.0
    unmet_wh: float = 0.0  # Of the shiftable load, at its deadline.
    over_limit_wh: float = 0.0  # Past the import or export limit.

    def __str__(self) -> str:
        parts = (
            (self.cold_kelvin_hours >= 0.05, f"the house is {self.cold_kelvin_hours:.1f} kelvin-hours too cold"),
            (self.unmet_wh >= 5, f"the shiftable load is {self.unmet_wh / 1000:.2f} kWh short"),
            (self.over_limit_wh >= 5, f"{self.over_limit_wh / 1000:.2f} kWh go past a grid limit"),
        )
        return "; ".join(words for matters, words in parts if matters)


@dataclass(frozen=True)
class Schedule:
    plan: Plan
    metered_wh: Array
    stored_wh: Array  # In the battery, after each slot.
    shortfall: Shortfall
    own_cost: float = 0.0  # All but the energy: wear, fuel, carbon, charges and penalties, less what is left over.
    gap: float = 0.0  # The share of its cost by which a plan for an on/off heat pump may miss the best.
    failure: str | None = None  # Why the devices are left to themselves.


def plan(
    task: PlanningInput, prices: Prices, position_wh: Array | None = None, solver: LinearSolver | None = None
) -> Schedule:
    """Only what differs from the position is bought from or sold to the retailer."""
    if not task.equipment.controllable:
        return follow(task, Plan())[0]
    position_kwh = np.zeros(len(task.minutes)) if position_wh is None else position_wh / 1000
    return schedule(HomeModel(task, prices), prices, position_kwh, solver or LinearSolver())


def schedule(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> Schedule:
    """As `plan`, for a model that is already built."""
    try:
        solution = _cheapest(model, prices, position_kwh, solver)
    except SolverFailure as failure:
        return replace(follow(model.task, Plan())[0], failure=f"the solver failed: {failure}")
    return _read(model, solution, prices, position_kwh)


def follow(task: PlanningInput, wanted: Plan) -> tuple[Schedule, PhysicalState]:
    """What the home does under a plan, and the state that it ends in."""
    equipment, state, hours = task.equipment, task.start, task.hours
    metered_wh, stored_wh = task.load_wh - task.solar_wh, np.zeros(len(task.minutes))
    cold = unmet_wh = 0.0
    if equipment.controllable:
        columns = task.load_wh / hours, task.solar_wh / hours, task.outdoor_c, task.minutes.astype(int)
        planned = wanted != Plan()
        for i, given in enumerate(map(Conditions, *(column.tolist() for column in columns))):
            flows = devices.decide(equipment, state, given, wanted.at(i) if planned else Setpoints(), hours)
            unmet_wh += (state.due_wh or 0) if flows.due_wh is None else 0
            state = devices.after(equipment, state, flows, given.outdoor_c, hours)
            metered_wh[i], stored_wh[i] = flows.meter_w * hours, state.stored_wh
            cold += max(0, equipment.heat_pump.min_c - state.indoor_c) * hours if equipment.heat_pump else 0
    limits = (equipment.grid.import_limit_w, 1), (equipment.grid.export_limit_w, -1)
    over_wh = sum(np.maximum(sign * metered_wh - w * hours, 0).sum() for w, sign in limits if w is not None)
    return Schedule(wanted, metered_wh, stored_wh, Shortfall(cold, unmet_wh, float(over_wh))), state


def _cheapest(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> Solution:
    program, pump = model.program, model.task.equipment.heat_pump
    if (prices.export > prices.retail).any():
        _choose_sides(model, prices, position_kwh, solver)
    else:
        model.face(prices.retail, prices.export, position_kwh)
    with _restoring(program):
        solution = _one_way(program, solver)
        if pump and pump.on_off:
            solution = _on_or_off(model, pump, pump.on_off, solution, position_kwh, solver)
    return solution


def _choose_sides(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> None:
    """Where export pays more than import costs, a linear program would do both at once.

    Such a slot gets one price for both directions, that of the side on which the meter turns out to be. Either
    price can only overstate the cost, so each change of sides is an improvement.
    """
    inverted = prices.export > prices.retail

    def face(exporting: Mask) -> None:
        buy = np.where(exporting, prices.export, prices.retail)
        model.face(buy, np.where(inverted, buy, prices.export), position_kwh)

    tried = []
    for exporting in (np.zeros_like(inverted), inverted):
        for _ in range(_SIDE_CHANGES):
            face(exporting)
            solution = solver.solve(model.program)
            tried.append((solution.cost, exporting))
            found = inverted & (solution.values["sold"] > solution.values["bought"] + _ZERO_KWH)
            if (found == exporting).all():
                break
            exporting = found
    face(min(tried, key=lambda attempt: attempt[0])[1])


def _one_way(program: Program, solver: LinearSolver) -> Solution:
    """At a negative price it pays to charge and discharge at once. Such a slot keeps only the larger of the two."""
    while True:
        solution = solver.solve(program)
        if "charge" not in solution.values:
            return solution
        charge, discharge = solution.values["charge"], solution.values["discharge"]
        both = np.minimum(charge, discharge) > _ZERO_KWH
        if not both.any():
            return solution
        program.high[program.index["discharge"], both & (charge >= discharge)] = 0
        program.high[program.index["charge"], both & (charge < discharge)] = 0


def _on_or_off(
    model: HomeModel, pump: HeatPump, times: OnOff, relaxed: Solution, position_kwh: Array, solver: LinearSolver
) -> Solution:
    """Branch and bound, from a good schedule, so that there is one whenever the time runs out."""
    program, task = model.program, model.task
    row, full_kwh = program.index["pump"], pump.power_w * task.hours / 1000
    buy, sell = program.cost[program.index["bought"]], -program.cost[program.index["sold"]]
    fees = program.cost[program.index["imported"]] if "imported" in program.index else 0
    stored_worth = -float(program.cost[program.index["heat"], -1]) if pump.store else 0.0

    def fixed(on: Array) -> Solution:
        with _restoring(program):
            program.low[row] = program.high[row] = on
            return _one_way(program, solver)

    def beside(others: Solution) -> Solution:
        """The best schedule if the other devices stay as they are, and then their best answer to it."""
        rest_kwh = others.values["bought"] - others.values["sold"] - others.values["pump"] * full_kwh
        spare_kwh = np.clip(-rest_kwh, 0, full_kwh)
        running_cost = spare_kwh * sell + (full_kwh - spare_kwh) * (buy + fees)
        return fixed(on_off.cheapest(task, pump, times, running_cost, stored_worth))

    def discomfort(solution: Solution) -> float:
        return float((solution.values["cold"] + solution.values["warm"]).sum())

    first = beside(relaxed)
    start = min(first, beside(first), key=lambda each: each.cost)._replace(bound=relaxed.bound)
    # The gap is a share of the home's bill, however large the position that it is planned against.
    offset = float(buy @ (position_kwh + relaxed.values["bought"] - relaxed.values["sold"]) - relaxed.cost)
    whole = solver.solve_whole(program, "pump", start, offset)
    found = fixed(whole.values["pump"].round())
    # A search that is cut short may have paid the penalty for discomfort to save a run.
    return (found if discomfort(found) < discomfort(start) + _ZERO_K else start)._replace(bound=whole.bound)


@contextmanager
def _restoring(program: Program) -> Iterator[None]:
    """The variables' bounds are as before, once the block ends."""
    low, high = program.low.copy(), program.high.copy()
    try:
        yield
    finally:
        program.low[:], program.high[:] = low, high


def _read(model: HomeModel, solution: Solution, prices: Prices, position_kwh: Array) -> Schedule:
    task, values = model.task, solution.values
    equipment, to_w = task.equipment, 1000 / task.hours
    traded_kwh = values["bought"] - values["sold"]
    metered_kwh = position_kwh + traded_kwh

    def watts(power_w: Array, left_alone: Mask | None = None) -> tuple[int | None, ...]:
        whole = power_w.round().astype(int)
        return tuple((whole if left_alone is None else np.where(left_alone, np.array(None), whole)).tolist())

    def total(name: str) -> float:
        return float(values[name].sum()) if name in values else 0.0

    powers, stored = {}, np.zeros(len(metered_kwh))
    if battery := equipment.battery:
        # Where the plan is what the battery would do alone, it is left to: it then follows the real load.
        flow, stored = values["charge"] - values["discharge"], values["stored"] + values["reserved"]
        balancing = np.abs(metered_kwh) < _ZERO_KWH
        empty = (metered_kwh > 0) & (stored < _ZERO_KWH) & (flow < _ZERO_KWH)
        full = (metered_kwh < 0) & (stored > battery.capacity_wh / 1000 - _ZERO_KWH) & (flow > -_ZERO_KWH)
        powers["battery_w"] = watts(flow * to_w, balancing | empty | full)
    if equipment.heat_pump:
        powers["heat_pump_w"] = watts(values["pump"] * equipment.heat_pump.power_w)
    for name, variable in (("store_w", "to_store"), ("shiftable_w", "shifted"), ("generator_w", "generated")):
        if variable in values:
            powers[name] = watts(values[variable] * to_w)
    if "curtailed" in values:
        limit_w = np.clip((task.solar_wh / 1000 - values["curtailed"]) * to_w, 0, equipment.solar_wp)
        powers["solar_limit_w"] = watts(limit_w, values["curtailed"] < _ZERO_KWH)

    over_kwh = total("over_import") + total("over_export")
    shortfall = Shortfall(total("cold") * task.hours, total("unmet") * 1000, over_kwh * 1000)
    own_cost = solution.cost - float(prices.cost(traded_kwh).sum()) - model.friction * total("exported")
    own_cost -= prices.past_zone_limit * (total("above_room") + total("below_room"))
    gap = 0.0
    if solution.cost > solution.bound:
        gap = (solution.cost - solution.bound) / max(abs(own_cost + float(prices.cost(metered_kwh).sum())), 0.01)
    return Schedule(Plan(**powers), metered_kwh * 1000, stored * 1000, shortfall, own_cost, gap)
