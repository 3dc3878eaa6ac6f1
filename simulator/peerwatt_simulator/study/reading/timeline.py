"""The times that a study simulates, and how a file's series is laid over them."""

from collections.abc import Callable, Sequence
from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes.home import TICK_SECONDS
from peerwatt_simulator.study.scenario import FileSource, Scenario

GAP_DAYS = 14  # How far away the day may be that fills a gap.


class Filled(NamedTuple):
    """A series with a value for each tick, which is NaN where no day was near enough to give one."""

    values: Array
    gaps: int  # The slots of the market days that had no value of their own.


class Timeline:
    """The ticks of a scenario's slots, and one after them. A tick is the simulator's step of a quarter of an hour."""

    def __init__(self, scenario: Scenario) -> None:
        self.calendar = scenario.calendar
        self.market_slots = scenario.market_slots()
        self._slots = scenario.slots()
        self._year = scenario.first_day.year
        self._ticks_per_slot = self.calendar.slot_seconds // TICK_SECONDS
        ticks = range(self._slots.start * self._ticks_per_slot, self._slots.stop * self._ticks_per_slot + 1)
        zone = ZoneInfo(scenario.timezone)
        self.times = [datetime.fromtimestamp(tick * TICK_SECONDS, zone) for tick in ticks]

    def sample(self, series: Callable[[datetime], float]) -> Array:
        """A function of local time, at each tick."""
        return np.array([series(time) for time in self.times])

    def shift(self, source: FileSource) -> int:
        """The slots from the study's year to the source's. They are whole weeks, so that a weekend stays one."""
        days = (date(source.year or self._year, 1, 1) - date(self._year, 1, 1)).days
        return round(days / 7) * 7 * self._slots_per_day

    def window(self, source: FileSource) -> range:
        """The source's slots for the study, and on either side those that may fill a gap."""
        margin = GAP_DAYS * self._slots_per_day
        shift = self.shift(source)
        return range(self._slots.start + shift - margin, self._slots.stop + shift + margin + 1)

    def fill(self, window: Sequence[float | None] | Array) -> Filled:
        """Spreads the values of a `window` over the ticks. A gap takes the nearest day's value, the earlier first."""
        known = np.array(window, dtype=float)

        def days_later(days: int) -> Array:
            start = (GAP_DAYS + days) * self._slots_per_day
            return known[start : start + len(self._slots) + 1]

        values = days_later(0)
        gaps = int(np.isnan(values[self.market_slots.start - self._slots.start : -1]).sum())
        for days in sorted(range(-GAP_DAYS, GAP_DAYS + 1), key=abs):
            if not np.isnan(values).any():
                break
            values = np.where(np.isnan(values), days_later(days), values)
        return Filled(np.repeat(values, self._ticks_per_slot)[: len(self.times)], gaps)

    @property
    def _slots_per_day(self) -> int:
        return 24 * 60 // self.calendar.slot_minutes


def source_note(what: str, source: FileSource, remarks: list[str]) -> str:
    """The report's line on where an input comes from, with what its reader remarked."""
    laid = f", its {source.year} laid over the study's days" if source.year else ""
    return " ".join([f"{what}: from {source.path.resolve().name}{laid}.", *remarks])


def not_covered(source: FileSource, what: str, local: datetime) -> PeerwattError:
    """The error for a file that has nothing for one of the study's times."""
    remedy = "change the study's days, or name the year of the data with `year`"
    return PeerwattError(f"{source.path} has no {what} for {local:%d %B %Y, %H:%M}; {remedy}")
