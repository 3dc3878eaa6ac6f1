from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from peerwatt_market.home import Battery, Fee, Generator, GridTerms, Limits, OnOff, ThermalStore
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Rule, Terms
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.zone import cycle, orders
from tests.optimizer.homes import CAR, PUMP, planning_input
from tests.support.cases import energies, tariffs

FLAT = [Tariff(300_000, 100_000)] * 48
WIDE = Limits(Decimal(1), Decimal(0), Decimal(10), Decimal(100))


@given(st.lists(st.tuples(energies, tariffs), max_size=48), st.integers(0, 20), st.none() | st.floats(0, 1))
def test_proposed_orders_keep_to_the_households_limits(slots, budget, charge):
    limits = Limits(Decimal("0.25"), Decimal("-0.01"), Decimal(4), Decimal(budget))
    charges = None if charge is None else [charge] * len(slots)
    proposed = orders.for_day([wh for wh, _ in slots], [tariff for _, tariff in slots], limits, 50_000, charges)
    assert limits.breach(DayOrders(1, 0, proposed)) is None


@pytest.mark.parametrize("slots", [1, 100])
def test_a_home_with_every_device_and_grid_term_gets_a_plan_for_any_horizon(slots):
    given = planning_input(
        slots=slots,
        hours=0.25,
        solar_wp=6000,
        curtailable=True,
        battery=Battery(5000, 3000),
        heat_pump=replace(PUMP, on_off=OnOff(240, 240), store=ThermalStore(7000, 6000)),
        shiftable=CAR,
        generator=Generator(2000, 0.3),
        grid=GridTerms(8000, 3000, (Fee("07:00", 0.05),), 3),
    )
    (offer,) = cycle.day_ahead([given], {1: WIDE}, 0, FLAT[:1] * slots, cycle.Policy(Terms(), 50_000))
    assert offer.schedule.failure is None
    assert offer.schedule.plan.breach(given.equipment, slots) is None


def test_reservation_prices_fall_from_retail_to_export_as_the_battery_fills():
    proposed = orders.for_day([1, 1, 1, -1, -1, -1], FLAT[:6], WIDE, 50_000, [0, 0.25, 1] * 2)
    assert [price for _, price in proposed] == [300_000, 250_000, 100_000] * 2


@pytest.mark.parametrize(("mechanism", "price"), [(Mechanism.D_CPA, 200_000), (Mechanism.UNIFORM, 300_000)])
def test_under_cuis_mechanisms_homes_with_a_battery_price_by_its_charge(mechanism, price):
    inputs = [planning_input(PhysicalState(stored_wh=2000), load_wh=900, battery=Battery(4000, 500)), planning_input()]
    offers = cycle.day_ahead(inputs, {1: WIDE, 2: WIDE}, 0, FLAT, cycle.Policy(Terms(mechanism=mechanism), 50_000))
    assert [offer.orders.orders[0][1] for offer in offers] == [price, 300_000]


def test_orders_carry_the_households_elasticity_and_no_other_is_accepted():
    patient = Limits(Decimal(1), Decimal(0), Decimal(10), Decimal(100), Decimal("7.5"))
    (offer,) = cycle.day_ahead([planning_input()], {1: patient}, 0, FLAT, cycle.Policy(Terms(), 50_000))
    assert (offer.orders.elasticity, patient.breach(offer.orders)) == (750, None)
    assert "elasticity of 7.5" in WIDE.breach(offer.orders)


@pytest.mark.parametrize(("rule", "delivered_wh"), [(Rule.RETAILER, 800), (Rule.POOLED, 0)])
def test_a_new_plan_delivers_a_sale_that_the_buyer_no_longer_needs_only_under_the_retailers_rule(rule, delivered_wh):
    seller, position_wh = (
        planning_input(PhysicalState(stored_wh=1000), load_wh=0, slots=10, battery=Battery(4000, 2000)),
        np.zeros(10),
    )
    position_wh[3] = -800
    (schedule,) = cycle.replan(
        [seller],
        [position_wh],
        [planning_input(load_wh=0, slots=10)],
        FLAT,
        cycle.Policy(Terms(adjustment=rule), 50_000),
    )
    assert -schedule.metered_wh.sum() == pytest.approx(delivered_wh)
