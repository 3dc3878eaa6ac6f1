"""When in the day a column's energy flows, which is evidence of its direction that needs no words."""

from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_files.tables.columns import Column
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints, usual_step
from peerwatt_files.time.stamps import DAY

# "sun": in daylight only, as from solar panels. "night": also at night, as a home's use does.
DayShape = Literal["sun", "night"]

_NIGHT = [23, 0, 1, 2, 3]  # Hours of the clock.
_DAYTIME = slice(8, 18)
_EVENING = slice(20, 23)
_NOON = slice(10, 16)


def day_shape(column: Column, sign: Literal[-1, 0, 1] = 0) -> DayShape | None:
    """The shape of a column's values of one sign, or of both. None where the readings do not show one."""
    known = np.flatnonzero(~np.isnan(column.values))
    known = known[np.argsort(column.axis.wall[known], kind="stable")]
    if not 0 < usual_step(column.axis.wall[known]) <= 7200:
        return None
    times, is_local = _local_times(column, known)
    values = _amounts(column.values[known])
    hours = times % DAY // 3600
    counts = np.bincount(hours, minlength=24)
    by_hour = np.bincount(hours, np.maximum(sign * values, 0) if sign else np.abs(values), 24) / np.maximum(counts, 1)
    if not by_hour.any():
        return None
    shares = by_hour / by_hour.sum()
    night = shares[_NIGHT].sum()
    # An inverter may write no rows at all while it is dark.
    saw_night = counts[_NIGHT].any() or times[-1] // DAY > times[0] // DAY
    is_daylight = shares[_DAYTIME].sum() > 0.7 and (night < 0.005 or (night < 0.03 and shares[_NOON].sum() > 0.6))
    if saw_night and is_daylight and np.count_nonzero(by_hour) > 2:
        return "sun"
    # On a clock of another part of the world, the sun may shine at any hour, but not around the clock.
    quietest = np.convolve(np.tile(np.where(counts, shares, 1), 2), np.ones(5), "valid").min()
    is_dark = night > 0.05 or night + shares[_EVENING].sum() > 0.1
    return "night" if is_dark and (is_local or quietest > 0.005) else None


def _local_times(column: Column, index: Ints) -> tuple[Ints, bool]:
    """Roughly the times on the home's clock, and whether that clock is known."""
    wall, zone = column.axis.wall[index], column.document.options.timezone or "UTC"
    if not column.is_in_utc:
        return wall, True
    return wall + clock.to_wall(ZoneInfo(zone), int(wall[0])) - wall[0], zone != "UTC"


def _amounts(values: Floats) -> Floats:
    """The values, or what they gain if they are a counter's."""
    gains = np.diff(values, prepend=values[0])
    is_counter = (gains > 0).sum() > max(2, 5 * int((gains < 0).sum()))
    return np.maximum(gains, 0) if is_counter else values
