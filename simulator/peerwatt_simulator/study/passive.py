"""A home with nothing to steer, whose readings can all be worked out at once."""

import numpy as np
from msgspec.structs import replace

from peerwatt_market.home import Equipment, GridTerms, Plan
from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.forecast import Forecaster
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.homes.home import TICK_SECONDS, LifetimeTotals


def is_passive(equipment: Equipment) -> bool:
    """Whether a home's meter always reads just its load less its solar. Any equipment but a roof says no."""
    return replace(equipment, solar_wp=0, grid=GridTerms()) == Equipment()


class PassiveHome:
    """Stands in for a `MeteredHome` whose equipment `is_passive`, with the same readings and forecasts.

    Its series have a value for each tick from the start of `slots`. `minutes` are those of the local day.
    """

    controllable = False
    state = PhysicalState()

    def __init__(
        self, equipment: Equipment, load_w: Array, solar_w: Array, minutes: Array, calendar: Calendar, slots: range
    ) -> None:
        self.equipment = equipment
        self.plans: dict[int, Plan] = {}  # All empty.
        self._first = slots.start
        self._slots_run = 0
        self._hours = calendar.slot_hours
        per_slot = calendar.slot_seconds // TICK_SECONDS
        ticks = len(slots) * per_slot

        def counter_wh(power_w: Array) -> Array:
            """The energy so far, as each slot begins and after the last."""
            by_tick_wh = power_w[:ticks] * (TICK_SECONDS / 3600)
            return np.concatenate([[0], by_tick_wh.cumsum()[per_slot - 1 :: per_slot]])

        def slot_wh(power_w: Array) -> Array:
            by_slot_wh: Array = power_w[:ticks].reshape(-1, per_slot).mean(axis=1) * self._hours
            return by_slot_wh

        self._import_wh = counter_wh(np.maximum(load_w - solar_w, 0))
        self._export_wh = counter_wh(np.maximum(solar_w - load_w, 0))
        self._used_wh, self._solar_wh = counter_wh(load_w), counter_wh(solar_w)
        self._load_by_slot_wh, self._solar_by_slot_wh = slot_wh(load_w), slot_wh(solar_w)
        self._minutes = minutes[::per_slot]

        readings_wh = np.diff(self._import_wh.round() - self._export_wh.round())  # A meter counts whole Wh.
        self._readings_wh: list[int] = readings_wh.astype(int).tolist()
        self._history_slots = forecast.history_slots(calendar)
        self._history_wh = np.concatenate([np.full(self._history_slots, np.nan), readings_wh])

    @property
    def totals(self) -> LifetimeTotals:
        """Its energy in the slots that have been run."""
        return LifetimeTotals(
            import_wh=self._import_wh[self._slots_run],
            export_wh=self._export_wh[self._slots_run],
            used_wh=self._used_wh[self._slots_run],
            solar_wh=self._solar_wh[self._slots_run],
        )

    def run(self, slot: int, day: range) -> int:
        """Moves on through a slot, and returns its reading."""
        self._slots_run = slot - self._first + 1
        return self._readings_wh[slot - self._first]

    def expected(self, forecaster: Forecaster, slots: range, today: range) -> PlanningInput:
        """What the aggregator would expect of `slots`, from the readings before the forecaster's first slot."""
        now = forecaster.slots.start
        past_wh = self._history_wh[now - self._first :][: self._history_slots]
        load_wh, solar_wh = forecaster.load_and_solar(past_wh, self.equipment.solar_wp)
        later = slice(slots.start - now, None)
        return self._planning_input(forecaster.minutes[later], load_wh[later], solar_wh[later])

    def foreseen(self, slots: range) -> PlanningInput:
        """What will really happen in `slots`."""
        rows = slice(slots.start - self._first, slots.stop - self._first)
        return self._planning_input(self._minutes[rows], self._load_by_slot_wh[rows], self._solar_by_slot_wh[rows])

    def _planning_input(self, minutes: Array, load_wh: Array, solar_wh: Array) -> PlanningInput:
        outdoor_c = np.zeros(len(minutes))  # Nothing in this home depends on it.
        return PlanningInput(self.equipment, self.state, self._hours, minutes, load_wh, solar_wh, outdoor_c)
