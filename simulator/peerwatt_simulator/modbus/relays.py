"""A simulated relay module on a heat pump's SG-Ready contacts, with sensors beside it."""

import struct
from collections.abc import Callable

from peerwatt_market.home import HeatPump
from peerwatt_runtime.clock import Clock
from peerwatt_simulator.homes.home import SimulatedHome
from peerwatt_simulator.modbus.meters import fetch, placed
from peerwatt_simulator.modbus.transports import Refusal

_READ_COILS, _WRITE_COILS, _WRITE_REGISTERS = 1, (5, 15), (6, 16)


class RelayUnit:
    """A module with two relays and two thermometers.

    Coils 0 and 1 are the contacts, and input registers 0 and 1 indoor and outdoor hundredths of a degree.

    Holding register 0 is a watchdog: after that many seconds without a request, both contacts open.
    """

    def __init__(
        self, home: SimulatedHome, pump: HeatPump, command: Callable[[int | None, float], None], clock: Clock
    ) -> None:
        self._home, self._pump, self._command, self._clock = home, pump, command, clock
        self._closed, self._watchdog_seconds, self._asked_at = [False, False], 0, clock()

    def read(self, function: int, address: int, count: int) -> list[int]:
        """The contacts, the temperatures or the watchdog's seconds."""
        self._feed()
        if function == _READ_COILS and address + count <= 2:
            return list(self._closed[address : address + count])
        temperatures = struct.pack(">hh", round(self._home.indoor_c * 100), round(self._home.outdoor_c * 100))
        return fetch(placed(4, 0, temperatures) | {(3, 0): self._watchdog_seconds}, function, address, count)

    def write(self, function: int, address: int, values: list[int]) -> None:
        """Sets contacts or the watchdog, and drives the heat pump accordingly."""
        self._feed()
        if function in _WRITE_COILS and address + len(values) <= 2:
            self._closed[address : address + len(values)] = map(bool, values)
        elif function in _WRITE_REGISTERS and (address, len(values)) == (0, 1):
            self._watchdog_seconds = values[0]
        else:
            raise Refusal
        self._drive()

    def _feed(self) -> None:
        if 0 < self._watchdog_seconds <= self._clock() - self._asked_at:
            self._closed = [False, False]
        self._asked_at = self._clock()
        if any(self._closed):
            self._drive()

    def _drive(self) -> None:
        """The home's own thermostat keeps the last word, even over a block."""
        block, boost = self._closed
        power_w = self._pump.power_w if boost else 0 if block else None
        self._command(power_w, self._asked_at + (self._watchdog_seconds or 10**9))
