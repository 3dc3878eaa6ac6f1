"""Turns one column of a meter export into Wh by interval: from energy, mean power or a counter."""

import re
from dataclasses import dataclass

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.units import KWH, EnergyUnit, energy_unit
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.timeline import ColumnTimeline, build_timeline
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints, Series

_HOME_W = 20, 15_000  # The mean power of a home. The range is under a thousandfold, so only one prefix fits.


@dataclass(frozen=True, eq=False)
class ColumnEnergy:
    """One column of an export as Wh by interval, and how it was read."""

    timeline: ColumnTimeline
    wh: Series
    unit: EnergyUnit
    is_counter: bool
    blind: Series | None

    @property
    def column(self) -> Column:
        """The column that it was read from."""
        return self.timeline.column


def stated_unit(column: Column) -> EnergyUnit | None:
    """The unit that the user, the heading or a title gives a column, if any."""
    if given := column.document.options.unit:
        if (unit := energy_unit(given)) is None:
            raise column.document.error(f"{quote(given)} is not a unit; give Wh, kWh, MWh, W, kW or MW with --unit")
        return unit
    if unit := energy_unit(column.heading) or energy_unit(column.label):
        return unit
    # A title with a figure, like "Solar: 4 kW", is not about the readings.
    titled = {energy_unit(title) for title in column.titles if not re.search(r"[0-9] ?[kM]?W\b", title)} - {None}
    return titled.pop() if len(titled) == 1 else None


def read_energies(columns: list[Column]) -> list[ColumnEnergy]:
    """Converts columns of one file to Wh by interval."""
    counters = [_is_counter(column) for column in columns]
    energies = []
    for column, is_counter in zip(columns, counters, strict=True):
        # A register that stands still is a counter if those beside it are.
        is_counter = any(counters) if is_counter is None else is_counter
        timeline = build_timeline(column, default_edge="start" if is_counter else None)
        series = _differences(timeline) if is_counter else timeline.intervals()
        energies.append((timeline, series, is_counter))
    busiest = max(abs(series.total) * 3600 / int(series.seconds.sum()) for _, series, _ in energies)
    names_energy = any(words.ENERGY(column.name) for column in columns)
    return [_in_wh(*energy, busiest, names_energy) for energy in energies]


def _in_wh(
    timeline: ColumnTimeline, series: Series, is_counter: bool, per_hour: float, names_energy: bool
) -> ColumnEnergy:
    column = timeline.column
    unit = stated_unit(column)
    if unit is None:
        # Over an hour, kW and kWh are the same number. A value from one time to another is an amount.
        is_energy = is_counter or names_energy or timeline.step == 3600 or timeline.lengths is not None
        if not (is_energy and _HOME_W[0] <= per_hour * 1000 <= _HOME_W[1]):
            name = quote(column.name) if column.name else "the values"
            raise column.document.error(f"nothing states the unit of {name}; give kWh, Wh, kW or W with --unit")
        unit = KWH
        column.document.note(
            "No unit is stated, so kWh was assumed, which fits the size of a home; --unit says otherwise."
        )
    wh = series.with_values(series.values * unit.scale * (series.seconds / 3600 if unit.is_power else 1))
    long = (wh.seconds > max(1.5 * timeline.step, 3600)) & (wh.values != 0) & is_counter
    blind = Series(wh.starts[long], wh.ends[long], wh.values[long]) if long.any() else None
    if blind:
        column.document.note("What a counter gained across a gap is in the totals, but in no slot.")
    return ColumnEnergy(timeline, wh, unit, is_counter, blind)


def _is_counter(column: Column) -> bool | None:
    """None for a column that never changes."""
    given, unit = column.document.options.stamp, stated_unit(column)
    if unit and unit.is_power:
        if given == "cumulative":
            raise column.document.error(f"{quote(column.name)} is in {unit.name}, and a power is not cumulative")
        return False
    if given:
        return given == "cumulative"
    known = ~np.isnan(column.values)
    times, first = np.unique(column.axis.wall[known], return_index=True)
    values = column.values[known][first]
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if not rises and not falls:
        return None
    if rises < max(1, 5 * falls):
        return False
    level = float(np.median(values))
    as_power = level * (unit or KWH).scale * 3600 / float(np.median(np.diff(times)))
    if as_power > _HOME_W[1] and level > 10 * np.median(changes[changes > 0]):
        return True
    if words.COUNTER(column.name) and rises >= 12 and column.axis.lengths is None:
        return True
    if not falls and rises >= 24 and column.axis.lengths is None:
        raise column.document.error(
            f"{quote(column.name)} never falls, so it may be a counter and not each interval's energy; "
            "say cumulative, start or end with --stamp"
        )
    return False


def _differences(timeline: ColumnTimeline) -> Series:
    column, known = timeline.column, ~np.isnan(timeline.values)
    times, values = timeline.times[known], timeline.values[known]
    if timeline.lengths is not None:  # A counter beside an interval was read at its end.
        times = times + timeline.lengths[known]
    if (glitches := _glitches(values)).size:
        column.document.note(f"Readings where {quote(column.name)} dips and returns were left out: {glitches.size}.")
        times, values = np.delete(times, glitches), np.delete(values, glitches)
    gains = np.diff(values)
    if (resets := np.flatnonzero(gains < 0)).size:
        # One that restarts again and again counts from zero. Otherwise the meter was changed.
        restarts = resets.size > 1 and bool((values[resets + 1] <= gains.max()).all())
        gains[resets] = values[resets + 1] if restarts else np.nan
        outcome = "counted from zero" if restarts else "left as a gap"
        when = clock.format_time(times[resets[0] + 1], timeline.zone or clock.fixed_zone(0))
        column.document.note(f"The counter {quote(column.name)} falls, first at {when}; each fall was {outcome}.")
    known = ~np.isnan(gains)
    if not known.any():
        raise column.document.error(f"the counter {quote(column.name)} needs two readings in a row that do not fall")
    return Series(times[:-1][known], times[1:][known], gains[known])


def _glitches(values: Floats) -> Ints:
    """Readings below an earlier one, where the counter then goes on from that one as if nothing had happened."""
    found: list[int] = []
    for fall in np.flatnonzero(np.diff(values) < 0).tolist():
        low = values[fall + 1]
        end = fall + 1
        while end < len(values) and values[end] == low:
            end += 1
        if end < len(values) and values[end] >= values[fall]:
            found += range(fall + 1, end)
    return np.array(found, dtype=np.int64)
