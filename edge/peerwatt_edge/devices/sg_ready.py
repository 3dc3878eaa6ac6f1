"""Makes a heat pump follow the plan as far as its two SG-Ready contacts allow."""

import math
from collections.abc import Callable
from enum import Enum, auto

from peerwatt_edge.devices.relays import Relays, switch
from peerwatt_edge.meters.values import whole
from peerwatt_edge.settings import Sensor, SgReadySettings
from peerwatt_market.home import DeviceState, HeatPump, Setpoints
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

_MOST_BLOCKED_SECONDS = 2 * 3600  # The label's rule.
_BLOCK_BELOW, _BOOST_ABOVE = 0.05, 0.6  # Planned shares of the pump's power.
_MARGIN_K = 0.3


class Mode(Enum):
    BLOCKED = auto()
    NORMAL = auto()
    BOOST = auto()


class SgReady:
    def __init__(
        self,
        relays: Relays,
        sense: Callable[[Sensor], float | None],
        settings: SgReadySettings,
        pump: HeatPump,
        uptime: Clock,
    ) -> None:
        self._relays, self._sense, self._settings, self._pump, self._uptime = relays, sense, settings, pump, uptime
        self._contacts = {Mode.BLOCKED: settings.blocked, Mode.NORMAL: (False, False), Mode.BOOST: settings.boost}
        self._mode, self._since, self._rested_at = Mode.NORMAL, -math.inf, -math.inf
        self._indoor_c: float | None = None

    def read(self) -> tuple[int | None, DeviceState]:
        self._indoor_c = None
        self._indoor_c = self._celsius(self._settings.indoor_c)
        if self._indoor_c is None:
            raise PeerwattError("the indoor sensor gives no temperature, so the heat pump runs by itself")
        energy_wh = self._optional(self._sense, self._settings.energy_wh)
        outdoor_c = self._optional(self._celsius, self._settings.outdoor_c)
        return whole(energy_wh), DeviceState(indoor_c=self._indoor_c, outdoor_c=outdoor_c)

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        now = self._uptime()
        allowed = self._allowed(now) if seconds > 0 and setpoints.heat_pump_w is not None else set()
        share = (setpoints.heat_pump_w or 0) / self._pump.power_w
        wanted = Mode.BLOCKED if share < _BLOCK_BELOW else Mode.BOOST if share > _BOOST_ABOVE else Mode.NORMAL
        if now - self._since < self._settings.dwell_seconds:
            wanted = self._mode  # Spares the compressor; but a limit or the plan's end does not wait.
        mode = wanted if wanted in allowed else Mode.NORMAL
        switch(self._relays, self._contacts[mode])
        if mode is not self._mode:
            if self._mode is Mode.BLOCKED:
                self._rested_at = now + (now - self._since)  # It may run for as long as it was blocked.
            self._mode, self._since = mode, now

    def _allowed(self, now: float) -> set[Mode]:
        """The household's comfort and the label's rules come before the plan."""
        if self._indoor_c is None:
            return set()
        blocked = self._mode is Mode.BLOCKED
        in_time = now - self._since < _MOST_BLOCKED_SECONDS - 60 if blocked else now >= self._rested_at
        allowed = set()
        if in_time and self._indoor_c > self._pump.min_c + (0 if blocked else _MARGIN_K):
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
