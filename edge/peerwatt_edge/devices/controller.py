"""Drives a home's battery and heat pump through one Modbus controller."""

import struct
from dataclasses import dataclass

from peerwatt_edge.modbus import Bus
from peerwatt_market.home import DeviceState, Setpoints

# Holding registers from 0: battery W, heat pump W, and the seconds for which these hold.
COMMAND = struct.Struct(">hhH")
# Input registers from 0: stored Wh, the devices' net Wh so far, and indoor and outdoor hundredths of a degree.
TELEMETRY = struct.Struct(">iihh")


@dataclass(frozen=True)
class Controller:
    bus: Bus
    unit: int

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Once a command runs out, the devices run as they would without Peerwatt."""
        self.bus.write(self.unit, 0, COMMAND.pack(setpoints.battery_w or 0, setpoints.heat_pump_w or 0, seconds))

    def read(self) -> tuple[int, DeviceState]:
        """The devices' energy counter, and their state."""
        stored_wh, counter_wh, indoor, outdoor = TELEMETRY.unpack(self.bus.read(self.unit, 4, 0, TELEMETRY.size // 2))
        return counter_wh, DeviceState(stored_wh, indoor / 100, outdoor / 100)
