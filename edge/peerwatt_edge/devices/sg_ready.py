"""Makes a heat pump follow the plan as far as its two SG-Ready contacts allow."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Annotated

from msgspec import Meta

from peerwatt_edge.devices.interface import DriverContext, DriverSettings
from peerwatt_edge.devices.registry import register
from peerwatt_edge.devices.relays import CoilRelays, Coils, Contacts, Gpio, GpioRelays, Relays, switch
from peerwatt_edge.devices.sensors import Sensor
from peerwatt_edge.meters.topics import Topic
from peerwatt_edge.meters.values import whole
from peerwatt_market.home import DeviceState, HeatPump, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

_MOST_BLOCKED_SECONDS = 2 * 3600  # The label's rule.
_BLOCK_BELOW, _BOOST_ABOVE = 0.05, 0.6  # Planned shares of the pump's power.
_MARGIN_K = 0.3


@register
class SgReadySettings(DriverSettings, frozen=True, kw_only=True):
    """`[sg_ready]`: the relays on a heat pump's contacts, and the sensors beside it."""

    table = "sg_ready"
    label = "heat pump"
    setpoints = ("heat_pump_w",)

    coils: Coils | None = None
    gpio: Gpio | None = None
    indoor_c: Sensor
    outdoor_c: Sensor | None = None
    energy_wh: Sensor | None = None
    blocked: Contacts = (True, False)
    boost: Contacts = (False, True)  # Both closed may switch the electric back-up heater on.
    dwell_seconds: Annotated[int, Meta(ge=0, le=3600)] = 600

    def __post_init__(self) -> None:
        if (self.coils is None) == (self.gpio is None):
            raise ValueError("the relays need either coils or gpio")

    def subscriptions(self) -> list[Topic]:
        """The topics of those sensors that are on MQTT."""
        return [sensor.mqtt for sensor in (self.indoor_c, self.outdoor_c, self.energy_wh) if sensor and sensor.mqtt]

    def open(self, context: DriverContext) -> "SgReady":
        """The driver, on whichever relays the table names."""
        relays: Relays
        if self.coils:
            relays = CoilRelays(context.buses.at(self.coils.url), self.coils)
        else:
            assert self.gpio
            relays = GpioRelays(self.gpio)
        assert context.equipment.heat_pump
        return SgReady(relays, lambda sensor: sensor.read(context), self, context.equipment.heat_pump, context.uptime)


class Mode(Enum):
    """What the contacts tell the heat pump: to stop, to decide for itself, or to run."""

    BLOCKED = auto()
    NORMAL = auto()
    BOOST = auto()


def _mode_for(planned_share: float) -> Mode:
    if planned_share < _BLOCK_BELOW:
        return Mode.BLOCKED
    return Mode.BOOST if planned_share > _BOOST_ABOVE else Mode.NORMAL


class SgReady:
    """The driver of an SG-Ready heat pump. `sense` reads a sensor."""

    def __init__(
        self,
        relays: Relays,
        sense: Callable[[Sensor], float | None],
        settings: SgReadySettings,
        pump: HeatPump,
        uptime: Clock,
    ) -> None:
        self._relays = relays
        self._sense = sense
        self._settings = settings
        self._pump = pump
        self._uptime = uptime
        self._contacts = {Mode.BLOCKED: settings.blocked, Mode.NORMAL: (False, False), Mode.BOOST: settings.boost}
        self._mode = Mode.NORMAL
        self._since = -math.inf  # When that mode began.
        self._next_block_at = -math.inf
        self._indoor_c: float | None = None

    def read(self) -> tuple[int | None, DeviceState]:
        """The pump's energy counter and the temperatures. It raises if the indoor temperature is not known."""
        self._indoor_c = None  # If the sensor raises, the old temperature must not stand.
        self._indoor_c = self._celsius(self._settings.indoor_c)
        if self._indoor_c is None:
            raise PeerwattError("the indoor sensor gives no temperature, so the heat pump runs by itself")
        energy_wh = self._optional(self._sense, self._settings.energy_wh)
        outdoor_c = self._optional(self._celsius, self._settings.outdoor_c)
        return whole(energy_wh), DeviceState(indoor_c=self._indoor_c, outdoor_c=outdoor_c)

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Sets the contacts to the mode nearest the planned power, if comfort and the label's rules allow it."""
        now = self._uptime()
        allowed = self._allowed(now) if seconds > 0 and setpoints.heat_pump_w is not None else set()
        wanted = _mode_for((setpoints.heat_pump_w or 0) / self._pump.power_w)
        if now - self._since < self._settings.dwell_seconds:
            wanted = self._mode  # Spares the compressor; but a limit or the plan's end does not wait.
        mode = wanted if wanted in allowed else Mode.NORMAL
        switch(self._relays, self._contacts[mode])
        if mode is not self._mode:
            if self._mode is Mode.BLOCKED:
                self._next_block_at = now + (now - self._since)  # It may run for as long as it was blocked.
            self._mode, self._since = mode, now

    def _allowed(self, now: float) -> set[Mode]:
        """The household's comfort and the label's rules come before the plan."""
        if self._indoor_c is None:
            return set()
        if self._mode is Mode.BLOCKED:
            may_block = now - self._since < _MOST_BLOCKED_SECONDS - 60 and self._indoor_c > self._pump.min_c
        else:
            may_block = now >= self._next_block_at and self._indoor_c > self._pump.min_c + _MARGIN_K
        allowed = set()
        if may_block:
            allowed.add(Mode.BLOCKED)
        if self._indoor_c < self._pump.max_c - (0 if self._mode is Mode.BOOST else _MARGIN_K):
            allowed.add(Mode.BOOST)
        return allowed

    def _celsius(self, sensor: Sensor) -> float | None:
        value = self._sense(sensor)
        return value if value is not None and -60 <= value <= 60 else None  # A broken probe reads 85 or -127.

    @staticmethod
    def _optional(read: Callable[[Sensor], float | None], sensor: Sensor | None) -> float | None:
        try:
            return read(sensor) if sensor else None
        except PeerwattError:
            return None
