"""Plans a zone's homes together, so that one home's surplus meets another's flexible demand.

Dantzig-Wolfe decomposition: each home answers a local price with its cheapest plan, and a small master program
mixes the answers so far and sets the next price. Every price also gives a bound on the zone's lowest cost.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import highspy
import numpy as np

from peerwatt_market.home import Plan
from peerwatt_optimizer import planner
from peerwatt_optimizer.linear import Array, Solver, SolverFailure, new_highs
from peerwatt_optimizer.model import Model, Prices, Task
from peerwatt_optimizer.planner import Schedule

_GAP = 0.003  # Of the money that the zone's energy moves.
_MOST_ROUNDS = 60
_MOST_GROUPS = 40  # Homes are mixed in groups, so that the master does not grow with the zone.
_SMOOTHING = 0.7  # The share of the best price so far in the next one. The master's own swing between extremes.


@dataclass(frozen=True)
class _Answers:
    """The homes' answers to one price."""

    metered_kwh: Array  # By home and slot.
    costs: Array  # By home: all but the energy of the slots in which neighbours may trade.


def plan(tasks: Sequence[Task], prices: Prices, others_wh: Array | float = 0.0) -> list[Schedule]:
    """`others_wh` is what the rest of the zone takes. A home that cannot be planned is left to itself."""
    solver, tradable = Solver(), prices.tradable
    schedules = {i: planner.follow(task, Plan())[0] for i, task in enumerate(tasks) if not task.equipment.controllable}
    models = {i: Model(task, prices, sharing=True) for i, task in enumerate(tasks) if i not in schedules}
    alone = []
    for i, model in list(models.items()):
        try:
            alone.append(_answer(model, prices.retail, np.minimum(prices.export, prices.retail), solver))
        except SolverFailure:
            schedules[i] = planner.schedule(models.pop(i), prices, np.zeros(len(tradable)), solver)
    fixed_wh = sum((np.nan_to_num(schedule.metered_wh) for schedule in schedules.values()), np.zeros(len(tradable)))
    fixed_kwh = (fixed_wh + others_wh) / 1000

    shares_kwh = np.zeros((len(models), len(tradable)))
    if len(models) > 1 and tradable.any():
        with suppress(SolverFailure):  # The pass below still gives each home a sound plan.
            shares_kwh = _decompose(list(models.values()), alone, fixed_kwh, prices, solver)

    # A mix of plans need not be one that a home can run. So each in turn takes the zone's cheapest real plan, given
    # the others': its position is whatever they leave.
    zone_kwh = fixed_kwh + shares_kwh.sum(axis=0)
    for (i, model), share_kwh in zip(models.items(), shares_kwh, strict=True):
        schedules[i] = planner.schedule(model, prices, (share_kwh - zone_kwh) * tradable, solver)
        zone_kwh += schedules[i].metered_wh / 1000 - share_kwh
    return [schedules[i] for i in range(len(tasks))]


def cost(schedules: Sequence[Schedule], prices: Prices) -> float:
    """What the zone pays when its homes' imports and exports cancel wherever they may."""
    metered_kwh = np.array([schedule.metered_wh for schedule in schedules]) / 1000
    energy = np.where(prices.tradable, prices.cost(metered_kwh.sum(axis=0)), prices.cost(metered_kwh).sum(axis=0))
    return float(energy.sum()) + sum(schedule.own_cost for schedule in schedules)


def _answer(model: Model, buy: Array, sell: Array, solver: Solver) -> tuple[Array, float]:
    model.face(buy, sell)
    solution = solver.solve(model.program)
    return solution.values["bought"] - solution.values["sold"], solution.cost


def _decompose(
    models: list[Model], alone: list[tuple[Array, float]], fixed_kwh: Array, prices: Prices, solver: Solver
) -> Array:
    """What each home's meter reads in the zone's cheapest mix of answers.

    The first are the homes' plans when `alone`, so that stopping short of the optimum is never worse than those.
    """
    tradable = prices.tradable
    master = _Master(len(models), fixed_kwh, prices)
    metered_kwh, costs = map(np.array, zip(*alone, strict=True))
    master.add(_Answers(metered_kwh, costs - prices.cost(metered_kwh) @ tradable))
    best_price = price = np.where(tradable & (fixed_kwh < 0), prices.export, prices.retail)
    bound = -np.inf
    for _ in range(_MOST_ROUNDS):
        metered_kwh, costs = map(
            np.array, zip(*(_answer(model, price, price, solver) for model in models), strict=True)
        )
        local = price * tradable
        if (found := costs.sum() + local @ fixed_kwh) > bound:
            bound, best_price = found, price
        lowest, marginal, turnover = master.add(_Answers(metered_kwh, costs - metered_kwh @ local))
        if lowest - bound <= _GAP * turnover:
            break
        price = _SMOOTHING * best_price + (1 - _SMOOTHING) * marginal
    return master.mix()


class _Master:
    """Its rows are the zone's balance in each slot, and that each group's weights add up to one."""

    def __init__(self, homes: int, fixed_kwh: Array, prices: Prices) -> None:
        self._prices, self._slots, self._groups = prices, len(fixed_kwh), min(homes, _MOST_GROUPS)
        self._group_of = np.arange(homes) % self._groups
        self._rounds: list[Array] = []
        self._highs = highs = new_highs()
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_strategy", 4)  # Primal, for which new columns keep the basis feasible.
        sides = np.concatenate((-fixed_kwh * prices.tradable, np.ones(self._groups)))
        highs.addRows(len(sides), sides, sides, 0, np.zeros(len(sides), np.int32), np.zeros(0, np.int32), np.zeros(0))
        identity = np.eye(self._slots, len(sides))
        self._add(prices.retail * prices.tradable, -identity)
        self._add(-prices.export * prices.tradable, identity)

    def add(self, answers: _Answers) -> tuple[float, Array, float]:
        """Returns the lowest cost of a mix, each slot's marginal price in it, and the money that its energy moves."""
        highs, prices, slots = self._highs, self._prices, self._slots
        self._rounds.append(answers.metered_kwh)
        members = self._group_of == np.arange(self._groups)[:, None]
        energy_kwh = np.array([answers.metered_kwh[member].sum(axis=0) for member in members]) * prices.tradable
        self._add(np.bincount(self._group_of, answers.costs), np.hstack((energy_kwh, np.eye(self._groups))))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverFailure(highs.modelStatusToString(highs.getModelStatus()))
        solution = highs.getSolution()
        marginal = np.minimum(np.maximum(-np.array(solution.row_dual[:slots]), prices.export), prices.retail)
        turnover = np.abs(np.concatenate((prices.retail, prices.export))) @ solution.col_value[: 2 * slots]
        return highs.getObjectiveValue(), marginal, max(float(turnover), 0.01 * len(self._group_of))

    def mix(self) -> Array:
        weights = np.reshape(self._highs.getSolution().col_value[2 * self._slots :], (-1, self._groups))
        mixed: Array = np.einsum("rh,rhs->hs", weights[:, self._group_of], np.array(self._rounds))
        return mixed

    def _add(self, costs: Array, columns: Array) -> None:
        column, row = np.nonzero(np.abs(columns) > 1e-9)
        count = len(costs)
        starts = np.searchsorted(column, np.arange(count)).astype(np.int32)
        bounds = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(count, costs, *bounds, len(row), starts, row.astype(np.int32), columns[column, row])
