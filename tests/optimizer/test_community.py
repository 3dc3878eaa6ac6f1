import numpy as np
import pytest

from benchmarks.planning_cases import central_cost
from peerwatt_market.home import Battery, Plan
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.zone import community
from tests.optimizer.homes import CHEAP_THEN_DEAR, PUMP, planning_input, prices, random_input, random_prices, replay


def test_a_neighbours_battery_takes_the_solar_that_homes_alone_would_export():
    inputs, flat = [planning_input(solar_wp=2000), planning_input(battery=Battery(10_000, 3000))], prices(0.3)

    def exported_wh(schedules):
        return -np.minimum(sum(schedule.metered_wh for schedule in schedules), 0).sum()

    assert exported_wh([planner.plan(each, flat) for each in inputs]) > 1000
    assert exported_wh(community.plan(inputs, flat)) == pytest.approx(0, abs=1)


def test_a_battery_serves_its_own_home_and_night_before_its_neighbours():
    owner = planning_input(PhysicalState(stored_wh=9000), slots=12, battery=Battery(10_000, 3000, 1))
    schedule, _ = community.plan([owner, planning_input(load_wh=1000, slots=12)], prices(0.3, slots=12))
    assert schedule.metered_wh.max() < 1
    assert (schedule.metered_wh.sum(), schedule.stored_wh[-1]) == pytest.approx((-1800, 3600))


def test_a_zone_with_nothing_to_share_pays_no_more_than_its_homes_alone():
    inputs = [planning_input(heat_pump=PUMP, outdoor_c=outdoor_c, solar_wp=1500) for outdoor_c in range(6)]
    alone = community.cost([planner.plan(each, CHEAP_THEN_DEAR) for each in inputs], CHEAP_THEN_DEAR)
    assert community.cost(community.plan(inputs, CHEAP_THEN_DEAR), CHEAP_THEN_DEAR) <= alone + 1e-6


@pytest.mark.parametrize("homes", [8, 50])
def test_the_coordinated_plan_costs_within_one_percent_of_one_central_optimisation(homes):
    inputs = [random_input(seed) for seed in range(homes)]
    lowest = central_cost(inputs, CHEAP_THEN_DEAR)
    alone = community.cost([planner.plan(each, CHEAP_THEN_DEAR) for each in inputs], CHEAP_THEN_DEAR)
    assert (
        lowest - 1e-4
        <= community.cost(community.plan(inputs, CHEAP_THEN_DEAR), CHEAP_THEN_DEAR)
        <= 1.01 * lowest
        < alone
    )


@pytest.mark.parametrize("seed", range(4))
def test_coordinated_plans_keep_every_limit_at_negative_prices(seed):
    inputs = [random_input(10 * seed + home) for home in range(10)]
    for given, schedule in zip(inputs, community.plan(inputs, random_prices(seed)), strict=True):
        assert replay(given, schedule.plan)[0] == pytest.approx(schedule.metered_wh, abs=8)


@pytest.mark.parametrize("broken", [{"outdoor_c": np.nan}, {"load_wh": np.nan}, {"outdoor_c": 1e30}])
def test_a_home_that_cannot_be_planned_leaves_the_others_their_plans(broken):
    sound = [random_input(seed) for seed in range(4)]
    first, *others = community.plan([planning_input(heat_pump=PUMP, **broken), *sound], CHEAP_THEN_DEAR)
    assert (first.plan, bool(first.failure)) == (Plan(), True)
    for given, schedule in zip(sound, others, strict=True):
        assert schedule.failure is None
        replay(given, schedule.plan)


def test_each_home_still_gets_a_plan_when_the_master_program_fails(monkeypatch):
    def fail(*_):
        raise community.SolverFailure

    monkeypatch.setattr(community._Master, "add", fail)
    inputs = [random_input(seed) for seed in range(3)]
    for given, schedule in zip(inputs, community.plan(inputs, CHEAP_THEN_DEAR), strict=True):
        assert replay(given, schedule.plan)[0] == pytest.approx(schedule.metered_wh, abs=8)
