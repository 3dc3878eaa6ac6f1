"""A simulated home as Modbus devices: an Eastron SDM630 and a device controller."""

import logging
import struct
from collections.abc import Callable
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.simulator import DataType, SimData, SimDevice

from peerwatt_edge.devices.controller import COMMAND, TELEMETRY
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError, Problems
from peerwatt_simulator import controller
from peerwatt_simulator.home import Home

METER_UNIT = 1
CONTROLLER_UNIT = 2

_READ_INPUT, _WRITE_MANY = 4, 16


def devices(home: Home, name: str, clock: Clock) -> list[SimDevice]:
    problems = Problems(logging.getLogger(name))

    def device(unit: int, size: int, inputs: Callable[[], bytes], write: Callable[[bytes], None] | None) -> SimDevice:
        async def action(function: int, _start: int, address: int, _count: int, held: list[int], new: Any) -> Any:
            try:
                home.advance(clock())
                if function == _READ_INPUT:
                    data = inputs()
                    held[: len(data) // 2] = struct.unpack(f">{len(data) // 2}H", data)
                elif function != _WRITE_MANY or write is None:
                    return ExcCodes.ILLEGAL_FUNCTION
                elif new is not None:
                    if (address, len(new) * 2) != (0, COMMAND.size):
                        return ExcCodes.ILLEGAL_ADDRESS
                    write(struct.pack(f">{len(new)}H", *new))
            except PeerwattError as error:
                problems.set("simulation", str(error))
                return ExcCodes.DEVICE_FAILURE
            return None

        return SimDevice(unit, [SimData(0, count=size, values=0, datatype=DataType.REGISTERS)], action=action)

    return [
        device(METER_UNIT, 76, lambda: _sdm630(home), None),
        device(
            CONTROLLER_UNIT,
            TELEMETRY.size // 2,
            lambda: controller.telemetry(home),
            lambda data: controller.command(home, data),
        ),
    ]


def _sdm630(home: Home) -> bytes:
    """Laid out from the maker's manual and not from the gateway's profile, so that each checks the other."""
    floats = {
        0: 230,
        2: 230,
        4: 230,
        52: home.power_w,
        70: 50,
        72: home.import_wh / 1000,
        74: home.export_wh / 1000,
    }
    return b"".join(struct.pack(">f", floats.get(address, 0)) for address in range(0, 76, 2))
