import pytest
from msgspec.structs import replace

from peerwatt_edge.devices.controller import COMMAND, NONE, decode
from peerwatt_market.home import Battery, DeviceState, Equipment, GridTerms, OnOff, Setpoints
from peerwatt_simulator.homes.home import SimulatedHome, Surroundings
from peerwatt_simulator.modbus import controller
from tests.optimizer.homes import CAR, PUMP

DAY = 86_400
STEADY = Surroundings(lambda _: 1000, lambda local: float(10 <= local.hour < 14), lambda _: 5)


def home(**equipment):
    return SimulatedHome(Equipment(**equipment), STEADY, "UTC", 0)


def test_a_homes_course_does_not_depend_on_how_often_it_is_polled_or_commanded():
    def day(step):
        polled = home(solar_wp=4000, battery=Battery(5000, 3000), heat_pump=PUMP, shiftable=CAR)
        for now in range(0, DAY, step):
            polled.advance(now)
            polled.command(Setpoints(battery_w=2700, heat_pump_w=900), step + 120)
            assert polled.import_wh >= 0
        polled.advance(DAY)
        return polled.totals, polled.state

    assert day(1800) == day(77)


def test_a_thermostat_overrules_a_plan_that_would_leave_the_house_cold_or_hot():
    for watts, indoor_c in ((0, 19), (3000, 22)):
        heated = home(heat_pump=PUMP)
        heated.command(Setpoints(heat_pump_w=watts), DAY)
        heated.advance(DAY)
        assert heated.indoor_c == pytest.approx(indoor_c)


def test_a_car_is_full_by_its_deadline_whatever_the_plan_says():
    parked = home(shiftable=CAR)
    parked.command(Setpoints(shiftable_w=0), DAY)
    parked.advance(5 * 3600)
    assert parked.devices_wh == 0
    parked.advance(12 * 3600)
    assert (parked.devices_wh, parked.totals.unmet_wh) == pytest.approx((10_000, 0))


def test_an_on_off_heat_pump_finishes_its_run_against_the_plan():
    heated = home(heat_pump=replace(PUMP, on_off=OnOff(60, 0)))
    heated.command(Setpoints(heat_pump_w=3000), 900)
    heated.advance(900)
    heated.command(Setpoints(heat_pump_w=0), DAY)
    heated.advance(2 * 3600)
    assert heated.devices_wh == pytest.approx(3000)


def test_grid_limits_hold_without_a_plan():
    limited, powers_w = home(solar_wp=6000, curtailable=True, shiftable=CAR, grid=GridTerms(4000, 2000)), []
    for now in range(0, DAY, 900):
        limited.advance(now)
        powers_w.append(limited.power_w)
    assert (min(powers_w), max(powers_w)) == (-2000, 4000)


def test_the_controllers_registers_carry_a_device_left_to_itself_and_an_unknown_value():
    served = home(battery=Battery(10_000, 3000, 1))
    controller.command(served, COMMAND.pack(*[NONE] * 6, 3600))
    served.advance(3600)
    assert decode(controller.telemetry(served)) == (-1000, DeviceState(1000, 20, 5, 0, None, -1440))
