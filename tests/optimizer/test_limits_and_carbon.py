from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from peerwatt_market.addons.allowances import Holding, close
from peerwatt_market.home import Battery, Generator, OnOff, Shiftable
from peerwatt_market.terms import CarbonTerms
from peerwatt_optimizer.home import carbon, planner
from peerwatt_optimizer.home.model import ZoneLimit
from peerwatt_optimizer.zone import community, cycle
from tests.optimizer.homes import CHEAP_THEN_DEAR, PUMP, planning_input, prices, random_input, random_prices

TERMS = CarbonTerms(allowance_price=Decimal("0.04"), buyout_price=Decimal("0.20"), incentive=Decimal("0.01"))
CAR = Shiftable(6000, 6000, "00:00", "23:30")


def exported_kwh(margin, holding, share=1):
    """From a generator of 500 g/kWh that could send 48 kWh, and earns `margin` on each."""
    seller = planning_input(load_wh=0, generator=Generator(2000, 0.1))
    seller = replace(seller, allowance=carbon.allowance(TERMS, 500, holding, share))
    return -planner.plan(seller, prices(1, 0.1 + margin)).metered_wh.sum() / 1000


def limit(import_wh=np.inf, export_wh=np.inf):
    return ZoneLimit(np.broadcast_to(import_wh, 48), np.broadcast_to(export_wh, 48))


def net_wh(schedules):
    return sum(schedule.metered_wh for schedule in schedules)


@pytest.mark.parametrize(
    ("margin", "kwh"),
    [(0.019, 0), (0.04, 4), (0.065, 9), (0.099, 12), (0.101, 48)],
    ids=["below the allowance price", "incentive", "more incentive", "all its allowance", "past the buyout"],
)
def test_a_seller_sends_as_much_as_its_carbon_is_worth(margin, kwh):
    assert exported_kwh(margin, Holding(6000, 0)) == pytest.approx(kwh, abs=0.13)


def test_a_plan_gets_its_share_of_what_is_left_of_the_allowance():
    assert carbon.share(range(48, 96), range(144), 44) == 0.48
    assert exported_kwh(0.099, Holding(6000, 4_000_000), 0.5) == pytest.approx(2)
    assert exported_kwh(0.099, Holding(6000, 7_000_000)) == pytest.approx(0)


def test_the_plan_counts_the_incentive_and_the_buyout_that_the_contract_would():
    terms = CarbonTerms(allowance_price=Decimal(0), buyout_price=Decimal("0.20"), incentive=Decimal("0.01"))
    for kg in (3, 12):
        seller = planning_input(load_wh=-kg * 2000 / 48, generator=Generator(1, 9))
        seller = replace(seller, allowance=carbon.allowance(terms, 500, Holding(6000, 0), 1))
        clean, emitted = (close(terms, 0, [Holding(6000, mg)], 10**12)[0].cost for mg in (0, kg * 10**6))
        assert planner.plan(seller, prices(0.3)).own_cost == pytest.approx((emitted - clean) / 10**9)


@pytest.mark.parametrize("coordinate", [True, False])
@pytest.mark.parametrize("export", [0.05, 0.5], ids=["trade", "no trade"])
def test_cars_fill_the_cheap_hours_up_to_the_zones_limit_and_then_the_next_cheapest(coordinate, export):
    homes, given = [planning_input(load_wh=100, shiftable=CAR)] * 5, prices([0.1] * 4 + [0.2] * 8 + [0.4] * 36, export)
    assert net_wh(cycle.plan_zone(homes, given, coordinate=coordinate)).max() > 10_000
    schedules = cycle.plan_zone(homes, given, coordinate=coordinate, limit=limit(4500))
    assert net_wh(schedules).max() == pytest.approx(4500)
    assert community.cost(schedules, given) == pytest.approx(16 * 0.1 + 14 * 0.2 + 0.5 * 16.4, rel=0.004)
    assert not any(str(schedule.shortfall) for schedule in schedules)


@pytest.mark.parametrize("coordinate", [True, False])
def test_an_export_limit_is_kept_with_neighbours_batteries_and_curtailment(coordinate):
    homes = [
        planning_input(solar_wp=8000, curtailable=True),
        planning_input(solar_wp=3000),
        planning_input(battery=Battery(5000, 3000)),
    ]
    assert net_wh(cycle.plan_zone(homes, prices(0.3), coordinate=coordinate)).min() < -2000
    planned = cycle.plan_zone(homes, prices(0.3), coordinate=coordinate, limit=limit(export_wh=500))
    assert net_wh(planned).min() == pytest.approx(-500)


def test_a_limit_that_cannot_be_kept_leaves_the_houses_warm():
    schedules = community.plan([planning_input(heat_pump=PUMP)] * 3, CHEAP_THEN_DEAR, limit=limit(0))
    assert net_wh(schedules).max() > 0
    assert not any(str(schedule.shortfall) for schedule in schedules)


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_homes_keeps_a_limit_that_some_plan_keeps(seed):
    homes = [
        replace(random_input(10 * seed + i), allowance=carbon.allowance(TERMS, 400, Holding(900, 0), 1))
        for i in range(6)
    ]
    possible_wh = net_wh(community.plan(homes, prices(0.3)))
    given, room = random_prices(seed), limit(possible_wh.max(), -possible_wh.min())
    assert np.abs(room.excess_wh(net_wh(community.plan(homes, given)))).max() > 1000
    assert np.abs(room.excess_wh(net_wh(community.plan(homes, given, limit=room)))).max() < 1


def test_a_home_with_every_device_has_room_for_an_allowance_and_a_limit():
    def parts(each):
        e = each.equipment
        return all(
            (
                e.battery,
                e.heat_pump.store,
                e.shiftable,
                e.generator,
                e.solar_wp,
                e.grid.fees,
                e.grid.peak_per_kw,
                e.grid.import_limit_w,
                e.grid.export_limit_w,
            )
        )

    full = next(filter(parts, (random_input(seed, 24, 0.25, OnOff(240, 240)) for seed in range(5000))))
    full = replace(full, allowance=carbon.allowance(TERMS, 400, Holding(900, 0), 1))
    (schedule,) = community.plan([full], prices(0.3, slots=24), limit=ZoneLimit(*np.full((2, 24), 2000)))
    assert schedule.failure is None
