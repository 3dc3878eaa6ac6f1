"""A simulated home as Modbus units on one link: its meters, and three ways to drive its devices."""

import logging
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from zoneinfo import ZoneInfo

from pymodbus.constants import ExcCodes

from peerwatt_edge.devices.controller import COMMAND
from peerwatt_edge.meters import profile
from peerwatt_market.home import Equipment, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import Problems
from peerwatt_simulator.homes.home import TICK_SECONDS, SimulatedHome, Surroundings
from peerwatt_simulator.modbus import controller
from peerwatt_simulator.modbus.faults import Fault
from peerwatt_simulator.modbus.meters import FaultyDisplay, MeterDisplay, ProfileUnit, fetch, placed
from peerwatt_simulator.modbus.relays import RelayUnit
from peerwatt_simulator.modbus.sunspec import StorageUnit, SunSpecUnit
from peerwatt_simulator.modbus.transports import ModbusUnit, Refusal

METER_UNIT = 1
CONTROLLER_UNIT = 2
SOLAR_UNIT = 3
BATTERY_UNIT = 4
RELAY_UNIT = 5

_WRITE_MANY = 16
_FOR_EVER_SECONDS = 10**9


@dataclass(frozen=True)
class InstalledMeters:
    """A home's meters, by profile."""

    meter: str
    solar_meter: str | None
    start_wh: int
    faults: Callable[[], set[Fault]]


def units(
    equipment: Equipment, surroundings: Surroundings, timezone: str, meters: InstalledMeters, name: str, clock: Clock
) -> dict[int, ModbusUnit]:
    """A new simulated home's meters and devices, by unit id. `name` is the one that it logs under."""
    home, start_wh = SimulatedHome(equipment, surroundings, timezone, clock()), meters.start_wh
    display = FaultyDisplay(
        lambda: MeterDisplay(start_wh + home.import_wh, start_wh + home.export_wh, home.power_w), meters.faults
    )
    found: dict[int, ModbusUnit] = {METER_UNIT: _meter(meters.meter, display), CONTROLLER_UNIT: _ControllerUnit(home)}
    if meters.solar_meter:
        roof = _Roof(lambda tick: surroundings.at(tick, ZoneInfo(timezone), equipment.solar_wp).solar_w, clock)
        found[SOLAR_UNIT] = _meter(meters.solar_meter, roof, inverter=True)
    commands = _Commands(home, clock)
    if battery := equipment.battery:
        found[BATTERY_UNIT] = StorageUnit(battery, lambda: home.stored_wh, partial(commands.set, "battery_w"), clock)
    if pump := equipment.heat_pump:
        found[RELAY_UNIT] = RelayUnit(home, pump, partial(commands.set, "heat_pump_w"), clock)
    problems = Problems(logging.getLogger(name))
    return {number: _UpToDate(unit, commands.advance, problems) for number, unit in found.items()}


def _meter(name: str, display: Callable[[], MeterDisplay], *, inverter: bool = False) -> ModbusUnit:
    return (
        SunSpecUnit(display, inverter=inverter) if name == profile.SUNSPEC else ProfileUnit(profile.load(name), display)
    )


@dataclass(frozen=True)
class _UpToDate:
    """Brings the home up to the clock before each request."""

    unit: ModbusUnit
    advance: Callable[[], None]
    problems: Problems

    def read(self, function: int, address: int, count: int) -> list[int]:
        with self.problems.watch("simulation"):
            self.advance()
            return self.unit.read(function, address, count)
        raise Refusal(ExcCodes.DEVICE_FAILURE)

    def write(self, function: int, address: int, values: list[int]) -> None:
        with self.problems.watch("simulation"):
            self.advance()
            return self.unit.write(function, address, values)
        raise Refusal(ExcCodes.DEVICE_FAILURE)


@dataclass(frozen=True)
class _ControllerUnit:
    home: SimulatedHome

    def read(self, function: int, address: int, count: int) -> list[int]:
        return fetch(placed(4, 0, controller.telemetry(self.home)), function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
        if (function, address, len(values) * 2) != (_WRITE_MANY, 0, COMMAND.size):
            raise Refusal
        controller.command(self.home, struct.pack(f">{len(values)}H", *values))


class _Commands:
    """A home takes one command for all its devices, but here each device has its own, with its own end."""

    def __init__(self, home: SimulatedHome, clock: Clock) -> None:
        self._home, self._clock = home, clock
        self._held: dict[str, tuple[int | None, float]] = {}  # The power and its end, by the name of the setpoint.

    def set(self, device: str, power_w: int | None, until: float) -> None:
        self._held[device] = power_w, until
        self._pass_on()

    def advance(self) -> None:
        now = self._clock()
        for device, (_, until) in sorted(self._held.items(), key=lambda item: item[1][1]):
            if until <= now:
                self._home.advance(until)
                del self._held[device]
                self._pass_on()
        self._home.advance(now)

    def _pass_on(self) -> None:
        setpoints = Setpoints(**{name: power_w for name, (power_w, _) in self._held.items()})
        self._home.command(setpoints, _FOR_EVER_SECONDS if self._held else 0)


class _Roof:
    """A solar meter's display, before any curtailment. Production is its export."""

    def __init__(self, power_w: Callable[[int], float], clock: Clock) -> None:
        self._power_w, self._clock = power_w, clock
        self._time, self._produced_wh = clock(), 0.0

    def __call__(self) -> MeterDisplay:
        now = self._clock()
        while True:
            tick = int(self._time // TICK_SECONDS)
            power_w = self._power_w(tick)
            if self._time >= now:
                return MeterDisplay(0, self._produced_wh, -power_w, serial=20_260_003)
            until = min(now, (tick + 1) * TICK_SECONDS)
            self._time, self._produced_wh = until, self._produced_wh + power_w * (until - self._time) / 3600
