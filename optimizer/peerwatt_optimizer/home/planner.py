"""Finds the cheapest way to run one home's devices, or failing that, leaves them to themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from peerwatt_market.home import Plan, Setpoints
from peerwatt_optimizer.devices.interface import ZERO_KWH, Conditions, PhysicalState, SolvedPlan, Switching
from peerwatt_optimizer.home.model import HomeModel, PlanningInput, Prices
from peerwatt_optimizer.home.physics import HomePhysics
from peerwatt_optimizer.linear import Array, LinearSolver, Mask, Program, Solution, SolverFailure

_ZERO_DISCOMFORT = 1e-3
_SIDE_CHANGES = 3


@dataclass(frozen=True)
class Shortfall:
    """What a plan cannot give."""

    cold_kelvin_hours: float = 0.0
    unmet_wh: float = 0.0  # Of the shiftable load, at its deadline.
    over_limit_wh: float = 0.0  # Past the import or export limit.

    def __str__(self) -> str:
        parts = []
        if self.cold_kelvin_hours >= 0.05:
            parts.append(f"the house is {self.cold_kelvin_hours:.1f} kelvin-hours too cold")
        if self.unmet_wh >= 5:
            parts.append(f"the shiftable load is {self.unmet_wh / 1000:.2f} kWh short")
        if self.over_limit_wh >= 5:
            parts.append(f"{self.over_limit_wh / 1000:.2f} kWh go past a grid limit")
        return "; ".join(parts)


@dataclass(frozen=True)
class Schedule:
    """A home's plan, with what its meter and its battery are expected to do under it."""

    plan: Plan
    metered_wh: Array
    stored_wh: Array  # In the battery, after each slot.
    shortfall: Shortfall
    own_cost: float = 0.0  # All but the energy: wear, fuel, carbon, charges and penalties, less what is left over.
    gap: float = 0.0  # The share of its cost by which a plan for an on/off device may miss the best.
    failure: str | None = None  # Why the devices are left to themselves.


def plan(
    home: PlanningInput, prices: Prices, position_wh: Array | None = None, solver: LinearSolver | None = None
) -> Schedule:
    """The cheapest schedule for one home by itself.

    Only what differs from the position is bought from or sold to the retailer.
    """
    if not home.equipment.controllable:
        return follow(home, Plan())[0]
    position_kwh = np.zeros(len(home.minutes)) if position_wh is None else position_wh / 1000
    return plan_model(HomeModel(home, prices), prices, position_kwh, solver or LinearSolver())


def plan_model(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> Schedule:
    """The cheapest schedule for a model that is already built. If the solver fails, the devices are left alone."""
    try:
        solution = _cheapest(model, prices, position_kwh, solver)
    except SolverFailure as failure:
        return replace(follow(model.home, Plan())[0], failure=f"the solver failed: {failure}")
    return _read_schedule(model, solution, prices, position_kwh)


def follow(home: PlanningInput, wanted: Plan) -> tuple[Schedule, PhysicalState]:
    """What the home does under a plan, and the state that it ends in."""
    state, hours, grid = home.start, home.hours, home.equipment.grid
    metered_wh = home.load_wh - home.solar_wh
    stored_wh = np.zeros(len(home.minutes))
    cold_kelvin_hours = unmet_wh = over_limit_wh = 0.0
    if home.equipment.controllable:
        physics = HomePhysics(home.equipment)
        columns = home.load_wh / hours, home.solar_wh / hours, home.outdoor_c, home.minutes.astype(int)
        planned = wanted != Plan()
        for i, given in enumerate(map(Conditions, *(column.tolist() for column in columns))):
            step = physics.dispatch(state, given, wanted.at(i) if planned else Setpoints(), hours)
            state = physics.advance(step, hours)
            metered_wh[i] = step.meter_w * hours
            stored_wh[i] = state.stored_wh
            unmet_wh += step.unmet_wh
            if state.indoor_c < step.min_indoor_c:
                cold_kelvin_hours += (step.min_indoor_c - state.indoor_c) * hours
    if grid.import_limit_w is not None:
        over_limit_wh += float(np.maximum(metered_wh - grid.import_limit_w * hours, 0).sum())
    if grid.export_limit_w is not None:
        over_limit_wh += float(np.maximum(-metered_wh - grid.export_limit_w * hours, 0).sum())
    return Schedule(wanted, metered_wh, stored_wh, Shortfall(cold_kelvin_hours, unmet_wh, over_limit_wh)), state


def _cheapest(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> Solution:
    if (prices.export > prices.retail).any():
        _choose_sides(model, prices, position_kwh, solver)
    else:
        model.set_prices(prices.retail, prices.export, position_kwh)
    with _restoring(model.program):
        solution = _solve_runnable(model, solver)
        if switched := [switching for device in model.devices if (switching := device.switching(model.draft))]:
            (switching,) = switched
            solution = _solve_on_off(model, switching, solution, position_kwh, solver)
    return solution


def _choose_sides(model: HomeModel, prices: Prices, position_kwh: Array, solver: LinearSolver) -> None:
    """Prices the slots in which export pays more than import costs, where a linear program would do both at once.

    Such a slot gets one price for both directions, that of the side on which the meter turns out to be. Either price
    can only overstate the cost, so each change of sides is an improvement.
    """
    inverted = prices.export > prices.retail

    def price_sides(exporting: Mask) -> None:
        buy = np.where(exporting, prices.export, prices.retail)
        model.set_prices(buy, np.where(inverted, buy, prices.export), position_kwh)

    tried = []
    for exporting in (np.zeros_like(inverted), inverted):
        for _ in range(_SIDE_CHANGES):
            price_sides(exporting)
            solution = solver.solve(model.program)
            tried.append((solution.cost, exporting))
            found = inverted & (solution.values["sold"] > solution.values["bought"] + ZERO_KWH)
            if (found == exporting).all():
                break
            exporting = found
    price_sides(min(tried, key=lambda attempt: attempt[0])[1])


def _solve_runnable(model: HomeModel, solver: LinearSolver) -> Solution:
    """Solves again and again, until no device rules out what the solution asks of it."""
    while True:
        solution = solver.solve(model.program)
        if not any(device.rule_out(model.draft, solution) for device in model.devices):
            return solution


def _solve_on_off(
    model: HomeModel, switching: Switching, relaxed: Solution, position_kwh: Array, solver: LinearSolver
) -> Solution:
    """Puts an on/off device in whole slots, by branch and bound.

    That takes seconds to find as good a schedule as the device's own search, so it starts from there, and has a
    schedule whenever the time runs out.
    """
    program, variable, full_kwh = model.program, switching.variable, switching.full_kwh
    buy = program.cost[program.index["bought"]]
    sell = -program.cost[program.index["sold"]]
    fees = program.cost[program.index["imported"]] if "imported" in program.index else 0

    def solve_with(on: Array) -> Solution:
        with _restoring(program):
            program.low[program.index[variable]] = program.high[program.index[variable]] = on
            return _solve_runnable(model, solver)

    def answer_to(others: Solution) -> Solution:
        """The best schedule if the other devices stay as they are, and then their best answer to it."""
        rest_kwh = others.values["bought"] - others.values["sold"] - others.values[variable] * full_kwh
        spare_kwh = np.clip(-rest_kwh, 0, full_kwh)
        running_cost = spare_kwh * sell + (full_kwh - spare_kwh) * (buy + fees)
        return solve_with(switching.good_schedule(running_cost))

    first = answer_to(relaxed)
    start = min(first, answer_to(first), key=lambda each: each.cost)._replace(bound=relaxed.bound)
    # The gap is a share of the home's bill, however large the position that it is planned against.
    offset = float(buy @ (position_kwh + relaxed.values["bought"] - relaxed.values["sold"]) - relaxed.cost)
    whole = solver.solve_whole(program, variable, start, offset)
    found = solve_with(whole.values[variable].round())
    # A search that is cut short may have paid the penalty for discomfort to save a run.
    as_comfortable = switching.discomfort(found) < switching.discomfort(start) + _ZERO_DISCOMFORT
    return (found if as_comfortable else start)._replace(bound=whole.bound)


@contextmanager
def _restoring(program: Program) -> Iterator[None]:
    """Puts the variables' bounds back as they were, once the block ends."""
    low, high = program.low.copy(), program.high.copy()
    try:
        yield
    finally:
        program.low[:], program.high[:] = low, high


def _read_schedule(model: HomeModel, solution: Solution, prices: Prices, position_kwh: Array) -> Schedule:
    values = solution.values
    traded_kwh = values["bought"] - values["sold"]
    metered_kwh = position_kwh + traded_kwh
    solved = SolvedPlan(values, metered_kwh, np.zeros(len(metered_kwh)))
    for device in model.devices:
        device.read_plan(model.draft, solved)

    def total(name: str) -> float:
        return float(values[name].sum()) if name in values else 0.0

    over_kwh = total("over_import") + total("over_export")
    shortfall = Shortfall(solved.cold_kelvin_hours, solved.unmet_wh, over_kwh * 1000)
    own_cost = solution.cost - float(prices.cost(traded_kwh).sum()) - model.friction * total("exported")
    own_cost -= prices.past_zone_limit * (total("above_room") + total("below_room"))
    gap = 0.0
    if solution.cost > solution.bound:
        gap = (solution.cost - solution.bound) / max(abs(own_cost + float(prices.cost(metered_kwh).sum())), 0.01)
    return Schedule(Plan(**solved.setpoints), metered_kwh * 1000, solved.stored_kwh * 1000, shortfall, own_cost, gap)
