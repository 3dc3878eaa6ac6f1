"""Drives all of a home's devices through one Modbus controller."""

import struct
from dataclasses import dataclass

from peerwatt_edge.devices.interface import DriverContext, DriverSettings
from peerwatt_edge.devices.registry import register
from peerwatt_edge.modbus import ModbusBus, ModbusUnitSettings
from peerwatt_market.home import DAY_MINUTES, DeviceState, Setpoints
from peerwatt_market.units import MAX_WH

# Every value is a signed 32-bit integer, high word first.
NONE = -(2**31)  # For a device that is left to itself, or a value that is not known.
# Holding registers from 0: these setpoints in W, and the seconds for which they hold. Installed controllers rely on
# this order, so it does not follow `Setpoints`.
SETPOINTS = "battery_w", "heat_pump_w", "store_w", "shiftable_w", "generator_w", "solar_limit_w"
COMMAND = struct.Struct(">7i")
# Input registers from 0: the devices' net Wh so far, and the `DeviceState`, with hundredths of a degree.
TELEMETRY = struct.Struct(">7i")

_MOST_HUNDREDTHS = 10_000  # Of a degree.


@register
class ControllerSettings(ModbusUnitSettings, DriverSettings, frozen=True, kw_only=True):
    """`[devices]`: the unit that controls all of a home's devices."""

    table = "devices"
    label = "devices"
    setpoints = SETPOINTS
    needs_equipment = False  # It may be there for its thermometers alone.

    def open(self, context: DriverContext) -> "Controller":
        """The driver, whatever equipment the home has."""
        return Controller(context.buses.at(self.url), self.unit)


@dataclass(frozen=True)
class Controller:
    """The driver of a controller, which takes every setpoint in one write."""

    bus: ModbusBus
    unit: int

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Writes the setpoints, and the seconds for which they hold.

        Once a command runs out, the devices run as they would without Peerwatt.
        """
        powers_w = [getattr(setpoints, name) for name in SETPOINTS]
        self.bus.write(self.unit, 0, COMMAND.pack(*(NONE if w is None else w for w in powers_w), seconds))

    def read(self) -> tuple[int, DeviceState]:
        """The devices' energy counter, and their state."""
        return decode(self.bus.read(self.unit, 4, 0, TELEMETRY.size // 2))


def decode(telemetry: bytes) -> tuple[int, DeviceState]:
    """The devices' energy counter and their state, from the input registers.

    A value out of range counts as unknown: the aggregator would refuse the reading that carried it.
    """
    counter_wh, stored, indoor, outdoor, heat, due, minutes = TELEMETRY.unpack(telemetry)
    return counter_wh, DeviceState(
        stored_wh=_within(stored, MAX_WH),
        indoor_c=_celsius(indoor),
        outdoor_c=_celsius(outdoor),
        heat_wh=_within(heat, MAX_WH),
        due_wh=_within(due, MAX_WH),
        pump_minutes=_within(minutes, DAY_MINUTES),
    )


def _within(value: int, most: int) -> int | None:
    return value if abs(value) <= most else None


def _celsius(hundredths: int) -> float | None:
    return hundredths / 100 if abs(hundredths) <= _MOST_HUNDREDTHS else None
