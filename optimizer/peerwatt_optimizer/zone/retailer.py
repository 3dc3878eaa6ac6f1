"""The Stackelberg game of Hua et al. 2022: a retailer sets a day's prices, knowing how its homes will answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from peerwatt_market.tariff import Tariff
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.linear import Array
from peerwatt_optimizer.zone import cycle

_MOST_ROUNDS = 12
_ENOUGH = 0.002  # The search ends when it expects less than this share of the profit from another round.

_PerKwh = Annotated[float, Meta(ge=-2000, le=2000)]


class Bounds(Struct, frozen=True, forbid_unknown_fields=True):
    """The regulator's bounds on the retail price, per kWh.

    Without a cap on the day's mean, the cap is nearly always the best price.
    """

    floor: _PerKwh
    cap: _PerKwh
    mean_cap: _PerKwh | None = None

    def __post_init__(self) -> None:
        if not self.floor <= self.highest_mean <= self.cap:
            raise ValueError("floor, mean_cap and cap must rise in that order")

    @property
    def highest_mean(self) -> float:
        """The most that the day's prices may average."""
        return self.cap if self.mean_cap is None else self.mean_cap


@dataclass(frozen=True)
class GameResult:
    """The tariffs that the retailer chose, and what they earn it."""

    tariffs: list[Tariff]
    profit: float  # Expected.
    flat_profit: float  # At the highest flat price that the bounds allow.


class _Round(NamedTuple):
    retail: Array
    import_kwh: Array
    profit: float


def play(
    zones: Sequence[Sequence[PlanningInput]], wholesale: Sequence[int], bounds: Bounds, *, trading: bool
) -> GameResult:
    """The most profitable prices that were found, each judged by the plans that the homes really make under it.

    The retailer pays `wholesale` for exports and resells them at that price, so it earns on imports alone. Homes
    pick their cheapest plan, so at any price the retailer should expect the least that an earlier answer would
    bring. Each round tries the best prices by that measure near the best so far: a proximal bundle method.
    """
    cost = np.array(wholesale) / 10**6

    def tariffs(retail: Array) -> list[Tariff]:
        return [Tariff(round(price * 10**6), export) for price, export in zip(retail.tolist(), wholesale, strict=True)]

    def answer(retail: Array) -> _Round:
        prices = cycle.day_prices(tariffs(retail))
        import_kwh = np.zeros(len(cost))
        for homes in filter(None, zones):
            metered = np.array([s.metered_wh for s in cycle.plan_zone(homes, prices, coordinate=trading)]) / 1000
            shared = prices.tradable & trading
            import_kwh += np.where(shared, np.maximum(metered.sum(axis=0), 0), np.maximum(metered, 0).sum(axis=0))
        return _Round(retail, import_kwh, float((retail - cost) @ import_kwh))

    best = answer(np.full(len(cost), bounds.highest_mean))
    rounds, reach = [best], bounds.cap - bounds.floor
    while len(rounds) < _MOST_ROUNDS and reach:
        retail = _next_prices(rounds, best.retail, cost, bounds, reach)
        if min((retail - cost) @ r.import_kwh for r in rounds) <= best.profit + _ENOUGH * abs(best.profit):
            break
        rounds.append(answer(retail))
        if rounds[-1].profit > best.profit:
            best = rounds[-1]
        else:
            reach /= 2
    return GameResult(tariffs(best.retail), best.profit, rounds[0].profit)


def _next_prices(rounds: list[_Round], best: Array, cost: Array, bounds: Bounds, reach: float) -> Array:
    """The retail prices to try next: those that promise most, less a penalty for straying from the best so far."""
    import cvxpy as cp  # It takes a second to load, which planning alone should not pay.
    from cvxpy.atoms.min import min as least
    from cvxpy.atoms.sum_squares import sum_squares

    imports = np.array([r.import_kwh for r in rounds])
    retail = cp.Variable(len(best))
    expected = least(imports / max(imports.mean(), 1e-9) @ (retail - cost))
    problem = cp.Problem(
        cp.Maximize(expected - sum_squares(retail - best) / reach),
        [retail >= bounds.floor, retail <= bounds.cap, retail.mean() <= bounds.highest_mean],
    )
    with suppress(cp.SolverError):
        problem.solve(solver=cp.SCS, eps_abs=1e-7, eps_rel=1e-7)
    if retail.value is None:
        return best
    # SCS keeps the bounds only to its tolerance. Whole millionths, rounded down, keep them exactly.
    above = np.clip(retail.value, bounds.floor, bounds.cap) - bounds.floor
    above *= min(1, (bounds.highest_mean - bounds.floor) / max(above.mean(), 1e-12))
    prices: Array = bounds.floor + np.floor(above * 10**6) / 10**6
    return prices
