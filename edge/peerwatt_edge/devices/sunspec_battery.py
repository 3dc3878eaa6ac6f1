"""Makes a battery follow the plan through SunSpec's storage model, 124."""

import math
from typing import Annotated

from msgspec import Meta

from peerwatt_edge.devices.interface import DriverContext, DriverSettings
from peerwatt_edge.devices.registry import register
from peerwatt_edge.meters import sunspec
from peerwatt_edge.meters.sunspec import Point, SunSpecModel
from peerwatt_edge.modbus import ModbusBus, ModbusUnitSettings
from peerwatt_market.home import Battery, DeviceState, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

REVERT_SECONDS = 180

_MODEL, _REGISTERS = 124, 26
_MOST_W = Point(2, "uint16", 18)  # WChaMax
_MODE = Point(5, "uint16")  # StorCtl_Mod
_CHARGE_PERCENT = Point(8, "uint16", 22)  # ChaState
_OUT_RATE = Point(12, "int16", 25)  # OutWRte
_IN_RATE = Point(13, "int16", 25)  # InWRte
_REVERT = Point(15, "uint16")  # InOutWRte_RvrtTms
_FROM_GRID = Point(17, "uint16")  # ChaGriSet
_LIMIT_IN, _LIMIT_OUT = 1, 2


@register
class SunSpecBatterySettings(ModbusUnitSettings, DriverSettings, frozen=True, kw_only=True):
    """`[sunspec_battery]`: the battery's inverter, and what the household lets the plan do with it."""

    table = "sunspec_battery"
    label = "battery"
    setpoints = ("battery_w",)

    reserve_percent: Annotated[int, Meta(ge=0, le=100)] = 5
    grid_charging: bool = True

    def open(self, context: DriverContext) -> "SunSpecBattery":
        """The driver, for the battery under `[equipment]`."""
        assert context.equipment.battery
        return SunSpecBattery(context.buses.at(self.url), self, context.equipment.battery, context.uptime)


class SunSpecBattery:
    """The driver of a SunSpec battery. A planned charge is forced, and a planned discharge is only a limit."""

    def __init__(self, bus: ModbusBus, settings: SunSpecBatterySettings, battery: Battery, uptime: Clock) -> None:
        self._bus, self._unit, self._settings, self._battery = bus, settings.unit, settings, battery
        self._uptime = uptime
        self._model: SunSpecModel | None = None
        self._refresh_at = -math.inf
        self._is_normal = False
        self._grid_was_off = False

    def read(self) -> tuple[int | None, DeviceState]:
        """The battery's charge in Wh, as its counter and as its state.

        The model has no energy counter, so the charge stands in for one. That leaves the losses out.
        """
        percent = _percent(self._block()[1])
        stored_wh = None if percent is None else round(self._battery.capacity_wh * percent / 100)
        return stored_wh, DeviceState(stored_wh=stored_wh)

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Writes the rates for the planned power, if they differ or are halfway to reverting."""
        power_w = setpoints.battery_w if seconds > 0 else None
        if power_w is None and self._is_normal:
            return  # Whatever the household sets in the maker's app is its own affair.
        self._is_normal = False
        model, block = self._block()
        refresh_at = self._refresh_at
        self._refresh_at = -math.inf  # If this command fails, the next one writes everything again.
        wanted = self._normal() if power_w is None else self._planned(power_w, block)
        raw = {point: self._raw(point, value, block) for point, value in wanted.items()}
        if self._uptime() >= refresh_at or _differing(raw, block):
            refresh_at = self._uptime() + REVERT_SECONDS / 2
            self._write(model, raw)
        self._refresh_at, self._is_normal = refresh_at, power_w is None

    def _normal(self) -> dict[Point, float]:
        values: dict[Point, float] = {_MODE: 0, _OUT_RATE: 100, _IN_RATE: 100}
        if self._grid_was_off:
            values[_FROM_GRID] = 0
        return values

    def _planned(self, power_w: int, block: bytes) -> dict[Point, float]:
        most_w = _MOST_W.value(block) or self._battery.power_w
        rate = min(100, 100 * min(abs(power_w), self._battery.power_w) / most_w)
        if power_w > 0 and self._settings.grid_charging:
            self._grid_was_off |= _FROM_GRID.value(block) == 0
            return {_REVERT: REVERT_SECONDS, _FROM_GRID: 1, _IN_RATE: 100, _OUT_RATE: -rate, _MODE: _LIMIT_OUT}
        may_discharge = power_w < 0 and (_percent(block) or 0) > self._settings.reserve_percent
        rates = {_IN_RATE: rate if power_w > 0 else 0, _OUT_RATE: rate if may_discharge else 0}
        return {_REVERT: REVERT_SECONDS, **rates, _MODE: _LIMIT_IN | _LIMIT_OUT}

    def _raw(self, point: Point, value: float, block: bytes) -> bytes:
        scale = point.scale(block)
        if scale is None or abs(value / scale) >= 2**15:
            raise PeerwattError(f"the battery at {self._bus.url} gives no usable scale factor for its rates")
        return round(value / scale).to_bytes(2, signed=True)

    def _write(self, model: SunSpecModel, raw: dict[Point, bytes]) -> None:
        for point, data in raw.items():
            self._bus.write(self._unit, model.address + point.offset, data)
            # Before any limit is set: without a revert time, a crash would leave the battery locked.
            if point is _REVERT and _differing({point: data}, self._block()[1]):
                raise PeerwattError(f"the battery at {self._bus.url} takes no revert time, so it is left to itself")
        if _differing(raw, self._block()[1]):
            raise PeerwattError(
                f"the battery at {self._bus.url} ignores commands; allow Modbus control in its settings"
            )

    def _block(self) -> tuple[SunSpecModel, bytes]:
        model = self._model
        self._model = None  # If the read fails, the model is looked for again.
        if model is None:
            self._refresh_at = -math.inf  # It may have restarted, and lost its timer with the connection.
            model = sunspec.find(self._bus, self._unit, [_MODEL], "battery control (model 124)")
        block = model.read(self._bus, self._unit, _REGISTERS)
        self._model = model
        return model, block


def _percent(block: bytes) -> float | None:
    percent = _CHARGE_PERCENT.value(block)
    return percent if percent is not None and percent <= 100 else None


def _differing(raw: dict[Point, bytes], block: bytes) -> bool:
    return any(point.raw(block) != data for point, data in raw.items())
