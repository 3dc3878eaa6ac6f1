"""A home's drivers as one: each follows the plan, and returns to normal when there is none."""

from collections.abc import Mapping
from typing import Any

import msgspec

from peerwatt_edge.devices.interface import Driver
from peerwatt_market.home import DeviceState, Setpoints
from peerwatt_runtime.errors import Problems


class HomeDrivers:
    """All of a home's drivers, by their labels. One driver's failure does not stop the others."""

    def __init__(self, drivers: Mapping[str, Driver], problems: Problems) -> None:
        self._drivers, self._problems = drivers, problems
        self._commanded = set(drivers)  # An earlier run may have died in the middle of a command.

    def read(self) -> tuple[int | None, DeviceState | None]:
        """The devices' energy counter, which is unknown if any part of it is, and their state."""
        counters_wh: dict[str, int | None] = dict.fromkeys(self._drivers)
        known: dict[str, Any] = {}
        for name, driver in self._drivers.items():
            with self._problems.watch(f"{name} telemetry"):
                counters_wh[name], state = driver.read()
                known |= {key: value for key, value in msgspec.structs.asdict(state).items() if value is not None}
        total_wh = None if None in counters_wh.values() else sum(wh or 0 for wh in counters_wh.values())
        return total_wh, DeviceState(**known) if known else None

    def follow(self, setpoints: Setpoints, seconds: int) -> None:
        """Gives every driver the setpoints, to hold for `seconds`."""
        self._commanded = set(self._drivers)
        for name, driver in self._drivers.items():
            with self._problems.watch(name):
                driver.command(setpoints, seconds)

    def release(self) -> None:
        """Returns to normal each device that may still be under a command. One that fails is tried next time."""
        for name in sorted(self._commanded):
            with self._problems.watch(name):
                self._drivers[name].command(Setpoints(), 0)
                self._commanded.remove(name)
