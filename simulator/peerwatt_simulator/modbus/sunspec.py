"""Simulated SunSpec devices: a meter, a solar inverter and a battery."""

import struct
from collections.abc import Callable

from pymodbus.constants import ExcCodes

from peerwatt_market.home import Battery
from peerwatt_runtime.clock import Clock
from peerwatt_simulator.modbus.faults import Fault
from peerwatt_simulator.modbus.meters import MeterDisplay, fetch, placed
from peerwatt_simulator.modbus.transports import Refusal

_BASE = 40_000
_BODY = _BASE + 2 + 68  # After the mark and the common model.
_TESTED_WH = 1000  # In the factory. To SunSpec, an accumulator at zero is not implemented.
_MODE, _OUT_RATE, _IN_RATE, _REVERT, _FROM_GRID = 5, 12, 13, 15, 17
_LIMIT_OUT = 2  # A bit of the mode.


def _device(name: str, serial: int, model: int, length: int, points: dict[int, bytes]) -> dict[tuple[int, int], int]:
    common = struct.pack(">HH32s32s32x32s4x", 1, 66, b"Peerwatt", name.encode(), str(serial).encode())
    body = struct.pack(f">HH{2 * length}xHH", model, length, 0xFFFF, 0)
    registers = placed(3, _BASE, b"SunS" + common + body)
    for offset, data in points.items():
        registers |= placed(3, _BODY + offset, data)
    return registers


def _short(value: float) -> bytes:
    return (round(value) % 2**16).to_bytes(2)


class SunSpecUnit:
    """Model 203, a three-phase meter; or as an `inverter`, model 103."""

    def __init__(self, display: Callable[[], MeterDisplay], *, inverter: bool) -> None:
        self._dial, self._inverter, self._reads = display, inverter, 0

    def read(self, function: int, address: int, count: int) -> list[int]:
        """The registers asked for, from what the device shows now."""
        display = self._dial()
        self._reads += 1
        exponent = (
            1 if abs(display.power_w) > 30_000 or (Fault.SCALE_FACTOR in display.faults and self._reads % 2) else 0
        )
        power = display.power_w / 10**exponent
        blank = bool(display.faults & {Fault.UNAVAILABLE, Fault.ZERO})
        imported, exported = (
            (0 if blank else round(wh + _TESTED_WH) % 2**32).to_bytes(4)
            for wh in (display.import_wh, display.export_wh)
        )
        exported = bytes(4) if Fault.NO_EXPORT in display.faults else exported
        scale = _short(0x8000 if Fault.UNAVAILABLE in display.faults else exponent)
        volts, hertz = _short(display.voltage_v * 10), _short(display.frequency_hz * 100) + _short(-2)
        if self._inverter:
            points = {10: volts, 13: _short(-1), 14: _short(-power) + scale, 16: hertz, 24: exported, 38: _short(4)}
            return fetch(_device("Inverter", display.serial, 103, 50, points), function, address, count)
        points = {8: volts, 15: _short(-1), 16: hertz, 18: _short(power), 22: scale, 38: exported, 46: imported}
        return fetch(_device("Meter", display.serial, 203, 105, points), function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
        """Refuses: neither model takes writes."""
        raise Refusal(ExcCodes.ILLEGAL_FUNCTION)


class StorageUnit:
    """Model 124, with rates in hundredths of a percent. It takes a limit on discharging as the power to give."""

    def __init__(
        self,
        battery: Battery,
        stored_wh: Callable[[], float],
        command: Callable[[int | None, float], None],
        clock: Clock,
    ) -> None:
        self._battery, self._stored_wh, self._command, self._clock = battery, stored_wh, command, clock
        self._set = {_MODE: 0, _OUT_RATE: 10_000, _IN_RATE: 10_000, _REVERT: 0, _FROM_GRID: 0}
        self._reverts_at = float("inf")

    def read(self, function: int, address: int, count: int) -> list[int]:
        """The registers asked for, with the battery's charge and the settings in force."""
        self._revert()
        charge = _short(1000 * self._stored_wh() / self._battery.capacity_wh)
        points = {2: _short(self._battery.power_w), 8: charge, 22: _short(-1), 25: _short(-2)}
        points |= {offset: _short(value) for offset, value in self._set.items()}
        return fetch(_device("Battery", 20_260_004, 124, 24, points), function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
        """Takes settings, commands the battery by them, and starts the revert time again."""
        offsets = range(address - _BODY, address - _BODY + len(values))
        if function not in (6, 16) or not set(offsets) <= set(self._set):
            raise Refusal
        self._revert()
        for offset, value in zip(offsets, values, strict=True):
            self._set[offset] = int.from_bytes(value.to_bytes(2), signed=True)
        seconds = self._set[_REVERT] % 2**16  # This one has no sign.
        self._reverts_at = self._clock() + (seconds or 10**9)
        rate = self._set[_OUT_RATE] if self._set[_FROM_GRID] else max(0, self._set[_OUT_RATE])
        power_w = round(-rate / 10_000 * self._battery.power_w) if self._set[_MODE] & _LIMIT_OUT else None
        self._command(power_w, self._reverts_at)

    def _revert(self) -> None:
        if self._clock() >= self._reverts_at:
            self._set[_MODE] = 0
