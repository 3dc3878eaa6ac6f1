"""Plans a zone's homes together, so that one home's surplus meets another's flexible demand.

Dantzig-Wolfe decomposition: each home answers a local price with its cheapest plan, and a small master program
mixes the answers so far and sets the next price. Every price also gives a bound on the zone's lowest cost.
A limit on the zone adds a price of its own to the slots in which it binds.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np

from peerwatt_market.home import Plan
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.home.model import HomeModel, PlanningInput, Prices, ZoneLimit
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array, LinearSolver, SolverFailure, new_highs

_GAP = 0.003  # Of the money that the zone's energy moves.
_MOST_ROUNDS = 60
_MOST_GROUPS = 40  # Homes are mixed in groups, so that the master does not grow with the zone.
_SMOOTHING = 0.7  # The share of the best price so far in the next one. The master's own prices swing widely.


@dataclass(frozen=True)
class _Answers:
    """The homes' answers to one price."""

    metered_kwh: Array  # By home and slot.
    costs: Array  # By home: all but the energy of the slots in which neighbours may trade.


class _Mix(NamedTuple):
    """The cheapest mix of the answers so far."""

    cost: float
    marginal_price: Array  # By slot.
    turnover: float  # The money that its energy moves.


def plan(
    homes: Sequence[PlanningInput], prices: Prices, others_wh: Array | float = 0.0, limit: ZoneLimit | None = None
) -> list[Schedule]:
    """A schedule for each home, which together cost the zone least.

    `others_wh` is what the rest of the zone takes. A home that cannot be planned is left to itself.
    """
    schedules = {i: planner.follow(home, Plan())[0] for i, home in enumerate(homes) if not home.equipment.controllable}
    if len(schedules) == len(homes):
        return list(schedules.values())
    solver, tradable = LinearSolver(), prices.tradable
    models = {i: HomeModel(home, prices, sharing=True) for i, home in enumerate(homes) if i not in schedules}
    alone = []
    for i, model in list(models.items()):
        try:
            alone.append(_answer(model, prices.retail, np.minimum(prices.export, prices.retail), solver))
        except SolverFailure:
            schedules[i] = planner.plan_model(models.pop(i), prices, np.zeros(len(tradable)), solver)
    fixed_wh = sum((np.nan_to_num(schedule.metered_wh) for schedule in schedules.values()), np.zeros(len(tradable)))
    fixed_kwh = (fixed_wh + others_wh) / 1000

    shares_kwh = np.zeros((len(models), len(tradable)))
    if len(models) > 1 and (tradable.any() or limit):
        with suppress(SolverFailure):  # The pass below still gives each home a sound plan.
            shares_kwh = _decompose(list(models.values()), alone, fixed_kwh, prices, limit, solver)

    # A mix of plans need not be one that a home can run. So each in turn takes the zone's cheapest real plan, given
    # the others': its position is whatever they leave.
    zone_kwh = fixed_kwh + shares_kwh.sum(axis=0)
    for (i, model), share_kwh in zip(models.items(), shares_kwh, strict=True):
        if limit:
            model.limit_net_import(limit.left_by((zone_kwh - share_kwh) * 1000))
        schedules[i] = planner.plan_model(model, prices, (share_kwh - zone_kwh) * tradable, solver)
        zone_kwh += schedules[i].metered_wh / 1000 - share_kwh
    return [schedules[i] for i in range(len(homes))]


def keep_within_limit(
    homes: Sequence[PlanningInput],
    planned: Sequence[Schedule],
    prices: Prices,
    positions_wh: Sequence[Array],
    limit: ZoneLimit,
) -> list[Schedule]:
    """Brings plans that were made for each home's own bill within the zone's limit.

    Each home first sheds its part of the excess, by what it takes or gives. Then each sheds what the others could not.
    """
    schedules, solver = list(planned), LinearSolver()
    steered = [i for i, home in enumerate(homes) if home.equipment.controllable]
    for pro_rata in (True, False):
        for turn, i in enumerate(steered):
            metered_wh = np.nan_to_num([schedule.metered_wh for schedule in schedules])
            excess_wh = limit.excess_wh(zone_wh := metered_wh.sum(axis=0))
            if np.abs(excess_wh).max() < 1:
                return schedules
            causing_wh = np.maximum(metered_wh[steered[turn:]] * np.sign(excess_wh), 0)
            left_wh = excess_wh * (1 - causing_wh[0] / np.maximum(causing_wh.sum(axis=0), 1)) * pro_rata
            model = HomeModel(homes[i], prices)
            model.limit_net_import(limit.left_by(zone_wh - metered_wh[i] - left_wh))
            schedules[i] = planner.plan_model(model, prices, positions_wh[i] / 1000, solver)
    return schedules


def cost(schedules: Sequence[Schedule], prices: Prices) -> float:
    """What the zone pays when its homes' imports and exports cancel wherever they may."""
    metered_kwh = np.array([schedule.metered_wh for schedule in schedules]) / 1000
    energy = np.where(prices.tradable, prices.cost(metered_kwh.sum(axis=0)), prices.cost(metered_kwh).sum(axis=0))
    return float(energy.sum()) + sum(schedule.own_cost for schedule in schedules)


def _answer(model: HomeModel, buy: Array, sell: Array, solver: LinearSolver) -> tuple[Array, float]:
    """A home's meter in kWh, and its cost, in its cheapest plan at these prices."""
    model.set_prices(buy, sell)
    solution = solver.solve(model.program)
    return solution.values["bought"] - solution.values["sold"], solution.cost


def _decompose(
    models: list[HomeModel],
    alone: list[tuple[Array, float]],
    fixed_kwh: Array,
    prices: Prices,
    limit: ZoneLimit | None,
    solver: LinearSolver,
) -> Array:
    """What each home's meter reads in the zone's cheapest mix of answers.

    The first are the homes' plans when `alone`, so that stopping short of the optimum is never worse than those.
    """
    tradable = prices.tradable
    master = _Master(len(models), fixed_kwh, prices, limit)
    metered_kwh, costs = map(np.array, zip(*alone, strict=True))
    master.add(_Answers(metered_kwh, costs - prices.cost(metered_kwh) @ tradable))
    best_price = price = np.where(tradable & (fixed_kwh < 0), prices.export, prices.retail)
    best_toll = toll = np.zeros(len(price))  # The limit's price.
    bound = -np.inf
    for _ in range(_MOST_ROUNDS):
        metered_kwh, costs = map(
            np.array, zip(*(_answer(model, price + toll, price + toll, solver) for model in models), strict=True)
        )
        local = price * tradable
        if (found := costs.sum() + local @ fixed_kwh - master.room_worth(toll)) > bound:
            bound, best_price, best_toll = found, price, toll
        mix = master.add(_Answers(metered_kwh, costs - metered_kwh @ (local + toll)))
        if mix.cost - bound <= _GAP * mix.turnover:
            break
        price = _SMOOTHING * best_price + (1 - _SMOOTHING) * mix.marginal_price
        toll = _SMOOTHING * best_toll + (1 - _SMOOTHING) * master.toll()
    return master.mixed_kwh()


class _Master:
    """The program that mixes the homes' answers.

    Its rows are the zone's balance in each slot, that each group's weights add up to one, and any limit.
    """

    def __init__(self, home_count: int, fixed_kwh: Array, prices: Prices, limit: ZoneLimit | None) -> None:
        self._prices = prices
        self._slots = len(fixed_kwh)
        self._groups = min(home_count, _MOST_GROUPS)
        self._group_of = np.arange(home_count) % self._groups
        self._rounds: list[Array] = []
        self._highs = highs = new_highs()
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_strategy", 4)  # Primal, for which new columns keep the basis feasible.
        sides = np.concatenate((-fixed_kwh * prices.tradable, np.ones(self._groups)))
        highs.addRows(len(sides), sides, sides, 0, np.zeros(len(sides), np.int32), np.zeros(0, np.int32), np.zeros(0))
        identity = np.eye(self._slots, len(sides))
        self._add_columns(prices.retail * prices.tradable, -identity)
        self._add_columns(-prices.export * prices.tradable, identity)
        self._room = limit.left_by(fixed_kwh * 1000) if limit else None
        if room := self._room:
            empty = 0, np.zeros(self._slots, np.int32), np.zeros(0, np.int32), np.zeros(0)
            highs.addRows(self._slots, -room.export_wh / 1000, room.import_wh / 1000, *empty)
            past = np.eye(self._slots, len(sides) + self._slots, len(sides))
            self._add_columns(np.full(2 * self._slots, prices.past_zone_limit), np.vstack((past, -past)))

    def add(self, answers: _Answers) -> _Mix:
        """Takes one more round of answers, and mixes again."""
        highs, prices, slots = self._highs, self._prices, self._slots
        self._rounds.append(answers.metered_kwh)
        members = self._group_of == np.arange(self._groups)[:, None]
        energy_kwh = np.array([answers.metered_kwh[member].sum(axis=0) for member in members])
        columns = [energy_kwh * prices.tradable, np.eye(self._groups), *([energy_kwh] if self._room else [])]
        self._add_columns(np.bincount(self._group_of, answers.costs), np.hstack(columns))
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverFailure(highs.modelStatusToString(highs.getModelStatus()))
        solution = highs.getSolution()
        marginal = np.minimum(np.maximum(-np.array(solution.row_dual[:slots]), prices.export), prices.retail)
        turnover = np.abs(np.concatenate((prices.retail, prices.export))) @ solution.col_value[: 2 * slots]
        return _Mix(highs.getObjectiveValue(), marginal, max(float(turnover), 0.01 * len(self._group_of)))

    def toll(self) -> Array:
        """What a kWh more room would save in each slot; negative where it is the export limit that binds."""
        if not self._room:
            return np.zeros(self._slots)
        toll = -np.array(self._highs.getSolution().row_dual[-self._slots :])
        return np.where(np.isfinite(np.where(toll > 0, *self._room)), toll, 0)

    def room_worth(self, toll: Array) -> float:
        """What all the room under the zone's limit would cost at this toll."""
        if not self._room:
            return 0
        binding_wh = np.where(toll == 0, 0, np.where(toll > 0, *self._room))
        return float(np.abs(toll) @ binding_wh) / 1000

    def mixed_kwh(self) -> Array:
        """Each home's meter in the latest mix, by home and slot."""
        answers = self._highs.getSolution().col_value[-len(self._rounds) * self._groups :]
        weights = np.reshape(answers, (-1, self._groups))
        mixed: Array = np.einsum("rh,rhs->hs", weights[:, self._group_of], np.array(self._rounds))
        return mixed

    def _add_columns(self, costs: Array, columns: Array) -> None:
        column, row = np.nonzero(np.abs(columns) > 1e-9)
        count = len(costs)
        starts = np.searchsorted(column, np.arange(count)).astype(np.int32)
        bounds = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(count, costs, *bounds, len(row), starts, row.astype(np.int32), columns[column, row])
