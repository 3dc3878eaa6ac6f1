"""One simulated home: its load, its roof, its devices and the counters of its meter."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, partial
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

from peerwatt_market.home import Equipment, Setpoints
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices import Conditions, Flows, PhysicalState

TICK_SECONDS = 900  # Load, sun and devices hold their power for this long, unless a command changes.
_TICK_HOURS = TICK_SECONDS / 3600
_ALONE = Setpoints()


class World(Protocol):
    def at(self, tick: int, zone: ZoneInfo, solar_wp: int) -> Conditions: ...


@dataclass(frozen=True)
class Surroundings:
    """What a home does not control, each as a function of local time."""

    load_w: Callable[[datetime], float]
    solar_w_per_wp: Callable[[datetime], float]
    outdoor_c: Callable[[datetime], float]

    def at(self, tick: int, zone: ZoneInfo, solar_wp: int) -> Conditions:
        local = datetime.fromtimestamp(tick * TICK_SECONDS, zone)
        solar_w = solar_wp * self.solar_w_per_wp(local)
        return Conditions(self.load_w(local), solar_w, self.outdoor_c(local), local.hour * 60 + local.minute)


class LifetimeTotals(NamedTuple):
    """Since the home was made."""

    import_wh: float = 0.0
    export_wh: float = 0.0
    devices_wh: float = 0.0  # What the meter read beyond load minus solar. Curtailed solar counts as used.
    used_wh: float = 0.0  # By the load, the heat pump and the shiftable load.
    discharged_wh: float = 0.0
    generated_wh: float = 0.0
    unmet_wh: float = 0.0
    cold_kelvin_hours: float = 0.0
    solar_wh: float = 0.0  # Less what was curtailed.


class SimulatedHome:
    """It stands still between calls of `advance`, so any clock will do.

    Its course depends on the commands alone, and not on when or how often it is looked at.
    """

    def __init__(self, equipment: Equipment, surroundings: World, timezone: str, now: float) -> None:
        self._equipment = equipment
        # Every register that is read asks for the same tick again.
        self._given = lru_cache(1)(partial(surroundings.at, zone=ZoneInfo(timezone), solar_wp=equipment.solar_wp))
        self._now = self._since = now  # The powers have been the same `_since` then, which is when `_state` held.
        self._setpoints, self._command_ends = _ALONE, 0.0
        self._totals = LifetimeTotals()
        self._state = PhysicalState(
            stored_wh=0.2 * equipment.battery.capacity_wh if equipment.battery else 0.0,
            indoor_c=equipment.heat_pump.min_c if equipment.heat_pump else 20.0,
        )

    @property
    def state(self) -> PhysicalState:
        return self._at(self._now)[0]

    @property
    def totals(self) -> LifetimeTotals:
        return self._at(self._now)[1]

    @property
    def import_wh(self) -> int:
        """In whole Wh, which a meter's float32 of kWh carries exactly for its first 16 MWh."""
        return round(self.totals.import_wh)

    @property
    def export_wh(self) -> int:
        return round(self.totals.export_wh)

    @property
    def devices_wh(self) -> float:
        return self.totals.devices_wh

    @property
    def stored_wh(self) -> float:
        return self.state.stored_wh

    @property
    def indoor_c(self) -> float:
        return self.state.indoor_c

    @property
    def outdoor_c(self) -> float:
        return self._conditions().outdoor_c

    @property
    def power_w(self) -> float:
        return self.flows.meter_w

    @property
    def flows(self) -> Flows:
        return devices.decide(self._equipment, self._state, self._conditions(), self._setpoints, _TICK_HOURS)

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        if setpoints != self._setpoints:
            self._close(self._now)
        self._setpoints, self._command_ends = setpoints, self._now + max(seconds, 0)

    def advance(self, now: float) -> None:
        while True:
            until = (self._since // TICK_SECONDS + 1) * TICK_SECONDS
            ending = self._setpoints != _ALONE and self._command_ends <= until
            if ending:
                until = self._command_ends
            if until > now:
                break
            self._close(until)
            if ending:
                self._setpoints = _ALONE
        self._now = max(self._now, now)

    def _close(self, until: float) -> None:
        self._state, self._totals = self._at(until)
        self._since = until

    def _conditions(self) -> Conditions:
        return self._given(int(self._since // TICK_SECONDS))

    def _at(self, time: float) -> tuple[PhysicalState, LifetimeTotals]:
        if time == self._since:
            return self._state, self._totals
        equipment, before, totals, given = self._equipment, self._state, self._totals, self._conditions()
        hours = (time - self._since) / 3600
        flows = devices.decide(equipment, before, given, self._setpoints, _TICK_HOURS)
        state = devices.after(equipment, before, flows, given.outdoor_c, hours)
        cold_k = equipment.heat_pump.min_c - state.indoor_c if equipment.heat_pump else 0
        return state, LifetimeTotals(
            totals.import_wh + max(flows.meter_w, 0) * hours,
            totals.export_wh + max(-flows.meter_w, 0) * hours,
            totals.devices_wh + (flows.meter_w - (given.load_w - given.solar_w)) * hours,
            totals.used_wh + (given.load_w + flows.heat_pump_w + flows.shiftable_w) * hours,
            totals.discharged_wh + max(-flows.battery_w, 0) * hours,
            totals.generated_wh + flows.generator_w * hours,
            totals.unmet_wh + ((before.due_wh or 0) if flows.due_wh is None else 0),
            totals.cold_kelvin_hours + max(cold_k, 0) * hours,
            totals.solar_wh + (given.solar_w - flows.curtailed_w) * hours,
        )
