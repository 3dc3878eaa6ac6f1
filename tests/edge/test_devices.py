import struct
import sys
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from peerwatt_edge.devices.relays import CoilRelays, Coils, Gpio, GpioRelays, Watchdog, switch
from peerwatt_edge.devices.sensors import Sensor
from peerwatt_edge.devices.sg_ready import SgReady, SgReadySettings
from peerwatt_edge.devices.sunspec_battery import REVERT_SECONDS, SunSpecBattery, SunSpecBatterySettings
from peerwatt_edge.meters.topics import Topic
from peerwatt_edge.modbus import ModbusBus
from peerwatt_market.home import Battery, Equipment, HeatPump, Setpoints
from peerwatt_runtime.errors import PeerwattError
from tests.support.meters import simulated

BATTERY, PUMP = Battery(10_000, 4000), HeatPump(3000, 3.5, 200, 9000, 19, 22)
BLOCKED, NORMAL, BOOST = (True, False), (False, False), (False, True)
MODE, OUT_RATE, IN_RATE, REVERT, FROM_GRID = 5, 12, 13, 15, 17


class Inverter:
    """The simulator's battery, and the writes that reach it."""

    def __init__(self, home, bus):
        self.home, self.bus, self.url, self.read = home, bus, bus.url, bus.read
        self.writes, self.deaf_to = [], None

    def driver(self, **options):
        return SunSpecBattery(self, SunSpecBatterySettings(url=self.url, unit=4, **options), BATTERY, self.home.clock)

    def write(self, unit, address, data):
        self.writes.append(address - 40_070)
        if address - 40_070 != self.deaf_to:
            self.bus.write(unit, address, data)

    def holds(self, *offsets):
        return tuple(struct.unpack(">h", self.bus.read(4, 3, 40_070 + offset, 1))[0] for offset in offsets)


@pytest.fixture
def inverter(tmp_path):
    with simulated(tmp_path, equipment=Equipment(battery=BATTERY)) as home, closing(ModbusBus(home.url)) as bus:
        yield Inverter(home, bus)


@pytest.mark.parametrize(
    ("power_w", "options", "registers"),
    [
        (4000, {}, (2, -10_000, 10_000, 1)),
        (9000, {}, (2, -10_000, 10_000, 1)),
        (1000, {"grid_charging": False}, (3, 0, 2500, 0)),
        (0, {}, (3, 0, 0, 0)),
        (-1000, {}, (3, 2500, 0, 0)),
        (-1000, {"reserve_percent": 20}, (3, 0, 0, 0)),
    ],
)
def test_a_battery_command_is_scaled_and_kept_within_the_households_limits(inverter, power_w, options, registers):
    inverter.driver(**options).command(Setpoints(battery_w=power_w), 900)
    assert inverter.holds(MODE, OUT_RATE, IN_RATE, FROM_GRID) == registers


def test_a_battery_is_refreshed_at_half_its_revert_time_and_frees_itself_when_the_gateway_dies(inverter):
    driver = inverter.driver()
    for _ in range(60):
        driver.command(Setpoints(battery_w=3000), 900)
        inverter.home.wait(10)
        assert inverter.holds(MODE) == (2,)
    assert inverter.writes.count(MODE) == 7
    assert driver.read()[1].stored_wh == pytest.approx(2000 + 500 * 0.95, abs=10)
    inverter.home.wait(REVERT_SECONDS)
    assert inverter.holds(MODE) == (0,)


def test_a_battery_is_commanded_again_after_a_reconnect(inverter):
    driver = inverter.driver()
    driver.command(Setpoints(battery_w=0), 900)
    inverter.read = Mock(side_effect=PeerwattError("gone"))
    with pytest.raises(PeerwattError):
        driver.read()
    inverter.read = inverter.bus.read
    driver.command(Setpoints(battery_w=0), 900)
    assert inverter.writes.count(MODE) == 2


@pytest.mark.parametrize(("deaf_to", "cause"), [(REVERT, "takes no revert time"), (MODE, "ignores commands")])
def test_a_battery_that_does_not_read_back_what_was_written_is_reported(inverter, deaf_to, cause):
    inverter.deaf_to = deaf_to
    with pytest.raises(PeerwattError, match=cause):
        inverter.driver().command(Setpoints(battery_w=0), 900)
    assert inverter.holds(MODE) == (0,)


def test_a_released_battery_is_as_it_was_found_and_is_then_left_alone(inverter):
    driver = inverter.driver()
    driver.command(Setpoints(battery_w=1000), 900)
    driver.command(Setpoints(), 0)
    assert inverter.holds(MODE, OUT_RATE, IN_RATE, FROM_GRID) == (0, 10_000, 10_000, 0)
    inverter.writes.clear()
    driver.command(Setpoints(heat_pump_w=500), 900)
    assert not inverter.writes


class Pump:
    def __init__(self, **options):
        self.uptime, self.indoor_c, self.contacts, self.seen = 0, 20.5, [False, False], set()
        settings = SgReadySettings(gpio=Gpio((1, 2)), indoor_c=Sensor(mqtt=Topic(topic="t")), **options)
        self.driver = SgReady(self, lambda _: self.indoor_c, settings, PUMP, lambda: self.uptime)

    def read(self):
        return tuple(self.contacts)

    def write(self, contact, closed):
        self.contacts[contact] = closed
        self.seen.add(self.read())

    def after(self, seconds, planned_w):
        self.uptime += seconds
        self.driver.read()
        self.driver.command(Setpoints(heat_pump_w=planned_w), 900)
        return self.read()


def test_the_contacts_follow_the_plan_slowly_and_are_never_both_closed():
    pump = Pump()
    steps = (0, 3000), (599, 0), (1, 0), (600, 3000), (600, 1000)
    assert [pump.after(*step) for step in steps] == [BOOST, BOOST, BLOCKED, BOOST, NORMAL]
    assert (True, True) not in pump.seen


def test_the_table_of_contacts_is_a_setting():
    assert Pump(boost=(True, True)).after(0, 3000) == (True, True)


def test_a_block_ends_within_two_hours_and_the_pump_may_then_run_as_long():
    pump = Pump()
    minutes = [pump.after(60, 0) for _ in range(240)]
    assert minutes == [BLOCKED] * 119 + [NORMAL] * 119 + [BLOCKED] * 2


@pytest.mark.parametrize(("planned_w", "indoor_c"), [(0, 19), (3000, 22)])
def test_comfort_wins_over_the_plan_at_once(planned_w, indoor_c):
    pump = Pump()
    assert pump.after(0, planned_w) != NORMAL
    pump.indoor_c = indoor_c
    assert pump.after(10, planned_w) == NORMAL


@pytest.mark.parametrize("indoor_c", [None, 85, -127])
def test_without_a_temperature_the_pump_runs_by_itself(indoor_c):
    pump = Pump()
    pump.after(0, 0)
    pump.indoor_c = indoor_c
    with pytest.raises(PeerwattError, match="no temperature"):
        pump.driver.read()
    pump.driver.command(Setpoints(heat_pump_w=0), 900)
    assert pump.read() == NORMAL


def test_a_relay_modules_watchdog_opens_the_contacts_when_requests_stop(tmp_path):
    with simulated(tmp_path, equipment=Equipment(heat_pump=PUMP)) as home, closing(ModbusBus(home.url)) as bus:
        relays = CoilRelays(bus, Coils(url=home.url, unit=5, watchdog=Watchdog(0, 120)))
        switch(relays, BOOST)
        home.wait(119)
        assert relays.read() == BOOST
        home.wait(120)
        assert relays.read() == NORMAL


def test_relays_that_do_not_move_are_reported():
    with pytest.raises(PeerwattError, match="do not stay as they are set"):
        switch(SimpleNamespace(read=lambda: NORMAL, write=lambda *_: None), BOOST)


@pytest.fixture
def levels(monkeypatch):
    """The level on each wire. As in python-periphery, only the first level is not inverted."""
    levels = {}

    def pin(chip, line, direction, *, inverted, label):
        levels[line] = direction == "high"
        return SimpleNamespace(
            read=lambda: levels[line] != inverted, write=lambda on: levels.update({line: on != inverted})
        )

    monkeypatch.setitem(sys.modules, "periphery", SimpleNamespace(GPIO=pin))
    return levels


@pytest.mark.parametrize("active_low", [False, True])
def test_gpio_relays_start_open_whichever_level_closes_them(levels, active_low):
    relays = GpioRelays(Gpio((17, 27), active_low=active_low))
    assert relays.read() == NORMAL
    switch(relays, BOOST)
    assert levels == {17: active_low, 27: not active_low}


def test_a_missing_gpio_chip_is_named(tmp_path):
    with pytest.raises(PeerwattError, match=r"lines 17 and 27 of .*absent: .*No such file"):
        GpioRelays(Gpio((17, 27), str(tmp_path / "absent"))).read()
