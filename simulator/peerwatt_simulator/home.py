"""One simulated home: its load, its roof, its devices and the counters of its meter."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from peerwatt_market.home import Equipment, Setpoints
from peerwatt_optimizer import devices

_TICK_SECONDS = 300  # Load, sun and devices hold their power for this long.
_TICK_HOURS = _TICK_SECONDS / 3600


@dataclass(frozen=True)
class Surroundings:
    """What a home does not control, each as a function of local time."""

    load_w: Callable[[datetime], float]
    solar_w_per_wp: Callable[[datetime], float]
    outdoor_c: Callable[[datetime], float]


class Home:
    """It stands still between calls of `advance`, so any clock will do."""

    def __init__(self, equipment: Equipment, surroundings: Surroundings, timezone: str, now: float) -> None:
        self._equipment, self._surroundings, self._zone = equipment, surroundings, ZoneInfo(timezone)
        self._time = now
        self._setpoints, self._command_ends = Setpoints(), 0.0
        self.import_wh = self.export_wh = self.devices_wh = 0.0
        self.stored_wh = 0.2 * equipment.battery.capacity_wh if equipment.battery else 0.0
        self.indoor_c = equipment.heat_pump.min_c if equipment.heat_pump else 20.0

    @property
    def outdoor_c(self) -> float:
        return self._surroundings.outdoor_c(self._local())

    @property
    def power_w(self) -> float:
        return sum(self._powers_w())

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        self._setpoints, self._command_ends = setpoints, self._time + seconds

    def advance(self, now: float) -> None:
        battery, pump = self._equipment.battery, self._equipment.heat_pump
        while self._time < now:
            until = min(now, (self._time // _TICK_SECONDS + 1) * _TICK_SECONDS)
            if self._time < self._command_ends < until:
                until = self._command_ends
            hours = (until - self._time) / 3600
            load_w, battery_w, heat_pump_w = self._powers_w()
            if battery:
                self.stored_wh = devices.stored_after(battery, self.stored_wh, battery_w, hours)
            if pump:
                self.indoor_c = devices.indoor_after(pump, self.indoor_c, self.outdoor_c, heat_pump_w, hours)
            net_wh = (load_w + battery_w + heat_pump_w) * hours
            self.import_wh += max(net_wh, 0)
            self.export_wh += max(-net_wh, 0)
            self.devices_wh += (battery_w + heat_pump_w) * hours
            self._time = until

    def _powers_w(self) -> tuple[float, float, float]:
        """Load minus solar, the battery and the heat pump. Left alone, a battery serves its own home."""
        equipment, local = self._equipment, self._local()
        load_w = self._surroundings.load_w(local) - equipment.solar_wp * self._surroundings.solar_w_per_wp(local)
        wanted = self._setpoints if self._time < self._command_ends else Setpoints()
        battery_w = heat_pump_w = 0.0
        if pump := equipment.heat_pump:
            wanted_w = wanted.heat_pump_w or 0
            heat_pump_w = devices.heat_pump_power(pump, self.indoor_c, self.outdoor_c, wanted_w, _TICK_HOURS)
        if battery := equipment.battery:
            battery_w = -(load_w + heat_pump_w) if wanted.battery_w is None else wanted.battery_w
            battery_w = devices.battery_power(battery, self.stored_wh, battery_w, _TICK_HOURS)
        return load_w, battery_w, heat_pump_w

    def _local(self) -> datetime:
        return datetime.fromtimestamp(self._time // _TICK_SECONDS * _TICK_SECONDS, self._zone)
