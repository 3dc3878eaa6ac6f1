"""One simulated home: its load, its roof, its devices and the counters of its meter."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache, partial
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

from peerwatt_market.home import Equipment, Setpoints
from peerwatt_optimizer.devices.interface import Conditions, PhysicalState, Step
from peerwatt_optimizer.home.physics import HomePhysics

TICK_SECONDS = 900  # Load, sun and devices hold their power for this long, unless a command changes.
_TICK_HOURS = TICK_SECONDS / 3600
_ALONE = Setpoints()


class ConditionsSource(Protocol):
    """Where a simulated home's load, sun and weather come from."""

    def at(self, tick: int, zone: ZoneInfo, solar_wp: int) -> Conditions:
        """The conditions during one tick, counted from the Unix epoch."""


@dataclass(frozen=True)
class Surroundings:
    """What a home does not control, each as a function of local time."""

    load_w: Callable[[datetime], float]
    solar_w_per_wp: Callable[[datetime], float]
    outdoor_c: Callable[[datetime], float]

    def at(self, tick: int, zone: ZoneInfo, solar_wp: int) -> Conditions:
        """The conditions as a tick begins, for a roof of `solar_wp`."""
        local = datetime.fromtimestamp(tick * TICK_SECONDS, zone)
        solar_w = solar_wp * self.solar_w_per_wp(local)
        return Conditions(self.load_w(local), solar_w, self.outdoor_c(local), local.hour * 60 + local.minute)


class LifetimeTotals(NamedTuple):
    """A simulated home's energy and discomfort since it was made."""

    import_wh: float = 0.0
    export_wh: float = 0.0
    devices_wh: float = 0.0  # What the meter read beyond load minus solar. Curtailed solar counts as used.
    used_wh: float = 0.0  # By the load, and by devices that give nothing back.
    discharged_wh: float = 0.0
    generated_wh: float = 0.0
    unmet_wh: float = 0.0
    cold_kelvin_hours: float = 0.0
    solar_wh: float = 0.0  # Less what was curtailed.


class SimulatedHome:
    """A home whose devices obey commands, and whose meter counts.

    It stands still between calls of `advance`, so any clock will do. Its course depends on the commands alone, and not
    on when or how often it is looked at.
    """

    def __init__(self, equipment: Equipment, surroundings: ConditionsSource, timezone: str, now: float) -> None:
        self._physics = HomePhysics(equipment)
        # Every register that is read asks for the same tick again.
        self._given = lru_cache(1)(partial(surroundings.at, zone=ZoneInfo(timezone), solar_wp=equipment.solar_wp))
        self._now = now
        self._since = now  # When the present step began. `_state` and `_totals` are those of that moment.
        self._setpoints, self._command_ends = _ALONE, 0.0
        self._totals = LifetimeTotals()
        self._state = self._physics.new_state()

    @property
    def state(self) -> PhysicalState:
        """The devices' state at this moment."""
        return self._at(self._now)[0]

    @property
    def totals(self) -> LifetimeTotals:
        """The energy and discomfort up to this moment."""
        return self._at(self._now)[1]

    @property
    def import_wh(self) -> int:
        """The import counter in whole Wh, which a meter's float32 of kWh carries exactly for its first 16 MWh."""
        return round(self.totals.import_wh)

    @property
    def export_wh(self) -> int:
        """The export counter, in whole Wh."""
        return round(self.totals.export_wh)

    @property
    def devices_wh(self) -> float:
        """The devices' net energy so far: what the meter read beyond load minus solar."""
        return self.totals.devices_wh

    @property
    def stored_wh(self) -> float:
        """The energy in the battery."""
        return self.state.stored_wh

    @property
    def indoor_c(self) -> float:
        """The temperature of the house."""
        return self.state.indoor_c

    @property
    def outdoor_c(self) -> float:
        """The temperature outside, during the present tick."""
        return self._conditions().outdoor_c

    @property
    def power_w(self) -> float:
        """The power through the meter, positive for import."""
        return self._step().meter_w

    def command(self, setpoints: Setpoints, seconds: int) -> None:
        """Gives the devices setpoints, from now and for `seconds`. After that they run by themselves."""
        if setpoints != self._setpoints:
            self._end_step(self._now)
        self._setpoints, self._command_ends = setpoints, self._now + max(seconds, 0)

    def advance(self, now: float) -> None:
        """Runs the home up to a Unix time. It never goes back."""
        while True:
            until = (self._since // TICK_SECONDS + 1) * TICK_SECONDS
            ending = self._setpoints != _ALONE and self._command_ends <= until
            if ending:
                until = self._command_ends
            if until > now:
                break
            self._end_step(until)
            if ending:
                self._setpoints = _ALONE
        self._now = max(self._now, now)

    def _end_step(self, until: float) -> None:
        self._state, self._totals = self._at(until)
        self._since = until

    def _conditions(self) -> Conditions:
        return self._given(int(self._since // TICK_SECONDS))

    def _step(self) -> Step:
        return self._physics.dispatch(self._state, self._conditions(), self._setpoints, _TICK_HOURS)

    def _at(self, time: float) -> tuple[PhysicalState, LifetimeTotals]:
        if time == self._since:
            return self._state, self._totals
        hours = (time - self._since) / 3600
        step, totals = self._step(), self._totals
        state = self._physics.advance(step, hours)
        return state, LifetimeTotals(
            totals.import_wh + max(step.meter_w, 0) * hours,
            totals.export_wh + max(-step.meter_w, 0) * hours,
            totals.devices_wh + (step.meter_w - (step.given.load_w - step.given.solar_w)) * hours,
            totals.used_wh + step.used_w * hours,
            totals.discharged_wh + step.discharged_w * hours,
            totals.generated_wh + step.generated_w * hours,
            totals.unmet_wh + step.unmet_wh,
            totals.cold_kelvin_hours + max(step.min_indoor_c - state.indoor_c, 0) * hours,
            totals.solar_wh + step.solar_w * hours,
        )
