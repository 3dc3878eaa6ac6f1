"""Drives all of a home's devices through one Modbus controller."""

import struct
from dataclasses import dataclass

from msgspec.structs import astuple

from peerwatt_edge.modbus import ModbusBus
from peerwatt_market.home import DeviceState, Setpoints
from peerwatt_market.units import MAX_WH

# Every value is a signed 32-bit integer, high word first.
NONE = -(2**31)  # For a device that is left to itself, or a value that is not known.
# Holding registers from 0: the `Setpoints` in W, and the seconds for which they hold.
COMMAND = struct.Struct(">7i")
# Input registers from 0: the devices' net Wh so far, and the `DeviceState`, with hundredths of a degree.
TELEMETRY = struct.Struct(">7i")


@dataclass(frozen=True)
class Controller:
    bus: ModbusBus
    unit: int

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Once a command runs out, the devices run as they would without Peerwatt."""
        self.bus.write(self.unit, 0, COMMAND.pack(*(NONE if w is None else w for w in astuple(setpoints)), seconds))

    def read(self) -> tuple[int, DeviceState]:
        """The devices' energy counter, and their state."""
        return decode(self.bus.read(self.unit, 4, 0, TELEMETRY.size // 2))


def decode(telemetry: bytes) -> tuple[int, DeviceState]:
    """A value out of range counts as unknown: the aggregator would refuse the reading that carried it."""
    counter_wh, stored, indoor, outdoor, heat, due, minutes = TELEMETRY.unpack(telemetry)
    indoor_c, outdoor_c = (value / 100 if abs(value) <= 10_000 else None for value in (indoor, outdoor))
    stored_wh, heat_wh, due_wh = (value if abs(value) <= MAX_WH else None for value in (stored, heat, due))
    return counter_wh, DeviceState(
        stored_wh, indoor_c, outdoor_c, heat_wh, due_wh, minutes if abs(minutes) <= 1440 else None
    )
