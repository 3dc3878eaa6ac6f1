import numpy as np
import pytest

from peerwatt_market.home import Battery
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.zone import cycle, retailer
from peerwatt_optimizer.zone.retailer import Bounds
from tests.optimizer.homes import PUMP, planning_input

WHOLESALE = [65_000] * 48
LOAD_WH = [200] * 34 + [900] * 8 + [200] * 6
HOMES = [
    planning_input(load_wh=LOAD_WH, heat_pump=PUMP),
    planning_input(load_wh=LOAD_WH, battery=Battery(5000, 3000)),
    planning_input(load_wh=LOAD_WH),
]


def profit(tariffs):
    prices = cycle.day_prices(tariffs)
    return sum((prices.retail - 0.065) @ np.maximum(planner.plan(home, prices).metered_wh, 0) for home in HOMES) / 1000


def test_the_retailer_beats_a_flat_price_within_its_bounds_against_the_homes_real_answers():
    outcome = retailer.play([HOMES], WHOLESALE, Bounds(0.1, 0.35, 0.2), trading=False)
    retail = [tariff.retail for tariff in outcome.tariffs]
    assert 100_000 <= min(retail) < max(retail) <= 350_000
    assert sum(retail) <= 48 * 200_000
    assert outcome.profit == pytest.approx(profit(outcome.tariffs), rel=1e-3)
    assert outcome.profit > 1.03 * outcome.flat_profit


def test_the_retailer_beats_prices_that_take_the_homes_demand_as_fixed():
    flat = cycle.day_prices([cycle.Tariff(200_000, 65_000)] * 48)
    demand = sum(planner.plan(home, flat).metered_wh for home in HOMES)
    naive = np.full(48, 100_000)
    naive[np.argsort(-demand)[:19]] = 350_000
    outcome = retailer.play([HOMES], WHOLESALE, Bounds(0.1, 0.35, 0.2), trading=False)
    assert outcome.profit > profit([cycle.Tariff(price, 65_000) for price in naive.tolist()])


def test_without_a_cap_on_the_mean_every_price_is_the_cap():
    outcome = retailer.play([HOMES], WHOLESALE, Bounds(0, 0.35), trading=True)
    assert {tariff.retail for tariff in outcome.tariffs} == {350_000}


def test_bounds_that_no_price_can_keep_are_refused():
    with pytest.raises(ValueError, match="must rise in that order"):
        Bounds(0.2, 0.35, 0.1)
