from datetime import date
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market.home import Battery, Equipment, HeatPump, Limits
from peerwatt_market.signed import DayOrders
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Tariff
from peerwatt_optimizer import forecast, orders, planner
from peerwatt_optimizer.devices import State
from tests.support.cases import energies, tariffs

CHEAP_THEN_DEAR = [Tariff(100_000, 50_000)] * 24 + [Tariff(400_000, 50_000)] * 24
OUTLOOK = planner.Outlook(0.5, [300] * 48, [5] * 48, CHEAP_THEN_DEAR)
PUMP = HeatPump(3000, 3.5, 200, 10_000, 19, 22)


def test_a_battery_fills_while_cheap_and_serves_the_home_while_dear():
    plan = planner.plan(Equipment(battery=Battery(4000, 2000, 1)), State(0, 0), OUTLOOK)
    assert (sum(plan.battery_w[:24]) / 2, sum(plan.battery_w[24:]) / 2) == pytest.approx((4000, -4000), abs=10)


def test_a_house_is_warmed_to_its_maximum_before_the_price_rises():
    equipment = Equipment(heat_pump=PUMP)
    plan = planner.plan(equipment, State(0, 19), OUTLOOK)
    morning = planner.Outlook(0.5, [300] * 24, [5] * 24, [])
    assert planner.follow(equipment, State(0, 19), morning, plan)[1].indoor_c == pytest.approx(22, abs=0.01)


def test_a_cold_house_gets_a_plan_that_heats_at_full_power():
    assert planner.plan(Equipment(heat_pump=PUMP), State(0, 5), OUTLOOK).heat_pump_w[:4] == (3000,) * 4


def test_a_forecast_is_the_median_of_the_past_week_and_ignores_the_future():
    calendar = Calendar(30, "UTC")
    day = calendar.day(date(2026, 4, 15))
    history = {day.start - 48 * back: value for back, value in {1: 10, 2: 500, 3: 20, 9: 900, 0: 900, -1: 900}.items()}
    assert forecast.net_load_wh(history, calendar, day, 0)[:2] == [20, 100]


@given(st.lists(st.tuples(energies, tariffs), max_size=48), st.integers(0, 20))
def test_proposed_orders_keep_to_the_households_limits(slots, budget):
    limits = Limits(Decimal("0.25"), Decimal("-0.01"), Decimal(4), Decimal(budget))
    proposed = orders.for_day([wh for wh, _ in slots], [tariff for _, tariff in slots], limits, 50_000)
    assert limits.breach(DayOrders(1, 0, proposed)) is None
