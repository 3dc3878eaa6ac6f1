import dataclasses
from itertools import groupby

import cvxpy as cp
import numpy as np
import pytest
from msgspec.structs import replace

from peerwatt_market.home import Battery, Fee, Generator, GridTerms, HeatPump, OnOff, Plan, ThermalStore
from peerwatt_optimizer import linear
from peerwatt_optimizer.devices import heat_pump
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.zone import community
from tests.optimizer.homes import (
    CAR,
    CHEAP_THEN_DEAR,
    PUMP,
    planning_input,
    prices,
    random_input,
    random_prices,
    replay,
)

LOSSLESS = Battery(4000, 2000, 1, wear_per_kwh=0)


@pytest.mark.parametrize(("slots", "hours"), [(46, 0.5), (48, 0.5), (50, 0.5), (96, 0.25), (24, 1)])
def test_an_independent_replay_finds_no_violated_limit_and_the_expected_meter(slots, hours):
    solver = linear.LinearSolver()
    for seed in range(40):
        given = random_input(seed, slots, hours)
        schedule = planner.plan(given, random_prices(seed, slots), solver=solver)
        assert (schedule.failure, str(schedule.shortfall)) == (None, "")
        assert replay(given, schedule.plan)[0] == pytest.approx(schedule.metered_wh, abs=8)
        assert planner.follow(given, schedule.plan)[0].metered_wh == pytest.approx(schedule.metered_wh, abs=8)


def test_the_cost_is_that_of_the_papers_equations_under_another_solver():
    given = planning_input(PhysicalState(1000, 20), solar_wp=4000, battery=Battery(6000, 2500, 0.9), heat_pump=PUMP)
    retail = 0.25 + 0.15 * np.sin(np.arange(48) / 5)
    tariff = planner.Prices(retail, np.full(48, 0.05), 0)
    charge, discharge, heat, bought, sold = (cp.Variable(48, nonneg=True) for _ in range(5))
    stored, indoor, kept = 1 + cp.cumsum(0.9 * charge - discharge / 0.9), cp.Variable(49), np.exp(-0.5 * 200 / 10_000)
    limits = [
        bought - sold == (given.load_wh - given.solar_wh) / 1000 + charge - discharge + heat,
        indoor[0] == 20,
        indoor[1:] == kept * indoor[:-1] + (1 - kept) * (5 + 3.5 * heat * 2000 / 200),
        *(charge <= 1.25, discharge <= 1.25, heat <= 1.5, stored >= 0, stored <= 6, indoor >= 19, indoor <= 22),
    ]
    cost = retail @ bought - 0.05 * sold.sum() + 0.02 * discharge.sum()
    lowest = cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.SCS, eps_abs=1e-7, eps_rel=1e-7)
    schedule = planner.plan(given, tariff)
    discharged_kwh = np.maximum(-np.diff(schedule.stored_wh, prepend=1000), 0).sum() * 0.9 / 1000
    assert tariff.cost(schedule.metered_wh / 1000).sum() + 0.02 * discharged_kwh == pytest.approx(lowest, rel=1e-4)


def test_huas_house_keeps_the_papers_share_of_its_warmth_over_half_an_hour():
    house = HeatPump(3000, 4, 409.09, 1.75e6 / 3600, 18, 21)
    assert heat_pump.house_response(house, 0.5)[0] == pytest.approx(0.656536, abs=1e-6)


def test_a_battery_fills_while_cheap_and_serves_the_home_while_dear():
    stored_wh = planner.plan(planning_input(battery=LOSSLESS), CHEAP_THEN_DEAR).stored_wh
    assert (stored_wh[23], stored_wh[47]) == pytest.approx((4000, 0), abs=1)


def test_a_battery_rests_when_its_wear_costs_more_than_the_spread():
    assert not planner.plan(
        planning_input(battery=replace(LOSSLESS, wear_per_kwh=0.31)), CHEAP_THEN_DEAR
    ).stored_wh.any()


def test_a_battery_keeps_spare_solar_for_tomorrow_and_follows_the_real_load_at_night():
    schedule = planner.plan(planning_input(solar_wp=6000, battery=Battery(10_000, 3000)), prices(0.3))
    assert schedule.stored_wh[-1] > 4000
    assert set(schedule.plan.battery_w[38:]) == {None}


def test_a_house_is_warmed_to_its_maximum_before_the_price_rises():
    given = planning_input(heat_pump=PUMP)
    assert replay(given, planner.plan(given, CHEAP_THEN_DEAR).plan)[1][23] == pytest.approx(22, abs=0.01)


def test_a_store_moves_heat_into_cheap_hours_at_a_constant_temperature():
    steady = replace(PUMP, max_c=19)
    stored = replace(steady, store=ThermalStore(7000, 6000))
    without, with_store = (
        planner.plan(planning_input(heat_pump=p), CHEAP_THEN_DEAR).metered_wh for p in (steady, stored)
    )
    assert without[24:].sum() - with_store[24:].sum() == pytest.approx(7000 / 3.5, abs=1)


def test_a_heat_pump_whose_cop_follows_the_weather_heats_while_it_is_mild():
    given = planning_input(outdoor_c=[12] * 24 + [0] * 24, heat_pump=replace(PUMP, cop_per_k=0.1))
    assert replay(given, planner.plan(given, prices(0.3)).plan)[1][23] > 21.9


def test_a_cold_house_is_heated_at_full_power_and_its_shortfall_reported():
    given = planning_input(PhysicalState(indoor_c=5), heat_pump=PUMP)
    schedule = planner.plan(given, CHEAP_THEN_DEAR)
    assert schedule.plan.heat_pump_w[:4] == (3000,) * 4
    followed = planner.follow(given, schedule.plan)[0].shortfall.cold_kelvin_hours
    assert schedule.shortfall.cold_kelvin_hours == pytest.approx(followed, abs=0.05)
    assert "kelvin-hours too cold" in str(schedule.shortfall)


@pytest.mark.parametrize("seed", range(3))
def test_an_on_off_heat_pump_keeps_its_run_and_rest_times_and_states_its_gap(seed):
    given = random_input(seed, on_off=OnOff(90, 60))
    schedule = planner.plan(given, CHEAP_THEN_DEAR)
    replay(given, schedule.plan)
    runs = [(watts, len(list(slots))) for watts, slots in groupby(schedule.plan.heat_pump_w)]
    assert {watts for watts, _ in runs} == {0, 3000}
    assert all(slots >= (3 if watts else 2) for watts, slots in runs[1:-1])
    assert planner.follow(given, schedule.plan)[0].metered_wh == pytest.approx(schedule.metered_wh, abs=8)
    pump = replace(given.equipment.heat_pump, on_off=None)
    modulating = planner.plan(
        dataclasses.replace(given, equipment=replace(given.equipment, heat_pump=pump)), CHEAP_THEN_DEAR
    )
    cost, lowest = (community.cost([s], CHEAP_THEN_DEAR) for s in (schedule, modulating))
    assert lowest - 1e-6 <= cost - schedule.gap * abs(cost) <= cost


@pytest.mark.parametrize("seed", range(8))
def test_an_on_off_heat_pump_beats_its_thermostat_with_no_time_to_search(seed, monkeypatch):
    monkeypatch.setattr(linear, "_INTEGER_SECONDS", 1e-6)
    given = planning_input(heat_pump=random_input(seed, on_off=OnOff(90, 60)).equipment.heat_pump)
    schedule = planner.plan(given, CHEAP_THEN_DEAR)
    replay(given, schedule.plan)
    planned, alone = (CHEAP_THEN_DEAR.cost(s.metered_wh).sum() for s in (schedule, planner.follow(given, Plan())[0]))
    assert planned < 0.9 * alone


def test_an_on_off_heat_pump_that_has_just_started_finishes_its_run():
    given = planning_input(PhysicalState(indoor_c=20, pump_minutes=30), heat_pump=replace(PUMP, on_off=OnOff(90, 0)))
    assert planner.plan(given, prices([0.9] * 4 + [0.1] * 44)).plan.heat_pump_w[:3] == (3000, 3000, 0)


def test_a_car_is_charged_in_the_cheapest_slots_before_its_deadline():
    retail = np.full(48, 0.3)
    retail[[4, 5]], retail[20] = 0.1, 0.01
    powers = planner.plan(planning_input(PhysicalState(due_wh=7000), shiftable=CAR), prices(retail)).plan.shiftable_w
    assert {slot: watts for slot, watts in enumerate(powers) if watts} == {4: 7000, 5: 7000}


def test_a_car_that_cannot_be_filled_in_time_is_reported():
    given = planning_input(PhysicalState(due_wh=9000), shiftable=replace(CAR, deadline="01:00"))
    assert planner.plan(given, prices(0.3)).shortfall.unmet_wh == pytest.approx(2000)


def test_a_generator_runs_only_while_it_is_cheaper_than_the_grid():
    powers = planner.plan(planning_input(generator=Generator(2000, 0.25)), CHEAP_THEN_DEAR).plan.generator_w
    assert powers == (0,) * 24 + (600,) * 24


def test_solar_is_curtailed_to_the_load_when_export_costs_and_fully_when_import_pays():
    retail, export = np.full(48, 0.3), np.full(48, 0.05)
    export[24:26], retail[25] = -0.2, -0.1
    powers = planner.plan(planning_input(solar_wp=4000, curtailable=True), prices(retail, export)).plan.solar_limit_w
    assert powers == (None,) * 24 + (600, 0) + (None,) * 22


def test_where_export_pays_more_than_import_a_battery_buys_in_one_slot_and_sells_in_another():
    given = planning_input(load_wh=0, slots=2, battery=LOSSLESS)
    assert planner.plan(given, prices([-0.1, 0.05], [0.02, 0.2], 2)).metered_wh == pytest.approx([1000, -1000])


def test_a_grid_fee_moves_load_as_a_price_does():
    given = planning_input(battery=LOSSLESS, grid=GridTerms(fees=(Fee("12:00", 0.2), Fee("00:00", 0))))
    assert planner.plan(given, prices(0.2)).stored_wh[23] == pytest.approx(4000)


@pytest.mark.parametrize(("peak_wh", "highest_wh"), [(0, 800), (2000, 2000)])
def test_a_peak_charge_flattens_import_only_above_the_months_peak(peak_wh, highest_wh):
    given = planning_input(PhysicalState(due_wh=7000), peak_wh=peak_wh, shiftable=CAR, grid=GridTerms(peak_per_kw=5))
    assert planner.plan(given, prices([0.1] + [0.2] * 47)).metered_wh.max() == pytest.approx(highest_wh)


def test_a_load_above_the_import_limit_is_reported():
    schedule = planner.plan(planning_input(heat_pump=PUMP, outdoor_c=20, grid=GridTerms(500)), prices(0.3))
    assert schedule.shortfall.over_limit_wh == pytest.approx(48 * 50)


def test_a_home_that_has_sold_energy_delivers_it_from_its_battery():
    given, position_wh = planning_input(PhysicalState(stored_wh=1000), load_wh=0, battery=LOSSLESS), np.zeros(48)
    position_wh[30] = -800
    assert not planner.plan(given, prices(0.3)).metered_wh.any()
    assert planner.plan(given, prices(0.3), position_wh).metered_wh == pytest.approx(position_wh)


def test_a_failing_solver_leaves_the_devices_to_themselves(monkeypatch):
    monkeypatch.setattr(linear.highspy.Highs, "run", lambda _: None)
    schedule = planner.plan(planning_input(heat_pump=PUMP), CHEAP_THEN_DEAR)
    assert schedule.plan == Plan()
    assert schedule.failure.startswith("the solver failed")
    assert schedule.metered_wh == pytest.approx(300 + 200 * 14 / 3.5 / 2)
