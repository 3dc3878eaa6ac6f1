"""A home's drivers as one: each follows the plan, and returns to normal when there is none."""

from collections.abc import Mapping
from typing import Any, Protocol

import msgspec

from peerwatt_edge.devices.controller import Controller
from peerwatt_edge.devices.relays import CoilRelays, GpioRelays
from peerwatt_edge.devices.sg_ready import SgReady
from peerwatt_edge.devices.storage import Storage
from peerwatt_edge.meters.topics import TopicCache
from peerwatt_edge.modbus import ModbusBuses
from peerwatt_edge.settings import GatewaySettings, Sensor
from peerwatt_market.home import DeviceState, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import Problems

_SENSOR_SECONDS = 3600  # Thermometers on batteries report seldom.


class Driver(Protocol):
    def read(self) -> tuple[int | None, DeviceState]:
        """A counter of the device's net energy in Wh, if it has one, and its state."""

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Called at every poll while there is a plan. With no seconds, the device returns to normal."""


def open_drivers(settings: GatewaySettings, buses: ModbusBuses, board: TopicCache, uptime: Clock) -> dict[str, Driver]:
    def sense(sensor: Sensor) -> float | None:
        if sensor.mqtt:
            board.heard([sensor.mqtt], _SENSOR_SECONDS)
            return board.value(sensor.mqtt)
        return sensor.modbus.read(buses.at(sensor.modbus.url), sensor.modbus.unit) if sensor.modbus else None

    drivers: dict[str, Driver] = {}
    if unit := settings.devices:
        drivers["devices"] = Controller(buses.at(unit.url), unit.unit)
    if (storage := settings.sunspec_battery) and (battery := settings.equipment.battery):
        drivers["battery"] = Storage(buses.at(storage.url), storage, battery, uptime)
    if (wiring := settings.sg_ready) and (pump := settings.equipment.heat_pump):
        if wiring.gpio:
            drivers["heat pump"] = SgReady(GpioRelays(wiring.gpio), sense, wiring, pump, uptime)
        elif coils := wiring.coils:
            drivers["heat pump"] = SgReady(CoilRelays(buses.at(coils.url), coils), sense, wiring, pump, uptime)
    return drivers


class Devices:
    """One driver's failure does not stop the others."""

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
        self._commanded = set(self._drivers)
        for name, driver in self._drivers.items():
            with self._problems.watch(name):
                driver.command(setpoints, seconds)

    def release(self) -> None:
        for name in sorted(self._commanded):
            with self._problems.watch(name):
                self._drivers[name].command(Setpoints(), 0)
                self._commanded.remove(name)
