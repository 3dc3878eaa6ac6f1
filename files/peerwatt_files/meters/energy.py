"""Turns one column of a meter export into Wh by interval: from energy, mean power or a counter."""

import re
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.units import KWH, EnergyUnit, energy_unit
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.file_clock import find_zone
from peerwatt_files.tables.timeline import ColumnTimeline, build_timeline
from peerwatt_files.tables.titles import title_facts
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints, Series

_HOME_W = 20, 15_000  # The mean power of a home. The range is under a thousandfold, so only one prefix fits.
_MOST_W = 100_000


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
        """The column that was read."""
        return self.timeline.column


def stated_unit(column: Column) -> EnergyUnit | None:
    """A column's unit: its own, or one that a title states, or the user's, or one that a title mentions."""
    document, given = column.document, None
    if (text := document.options.unit) and (given := energy_unit(text)) is None:
        raise document.error(f"{quote(text)} is not a unit; give Wh, kWh, MWh, W, kW or MW with --unit")
    stated, mentioned = _units_in_titles(column)
    own = energy_unit(column.heading) or energy_unit(column.label) or stated
    return own or given or mentioned


def _units_in_titles(column: Column) -> tuple[EnergyUnit | None, EnergyUnit | None]:
    """The one unit that titles give as such, and the one that they mention. Those right above the rows come first."""
    for titles in (column.own_titles, column.layout.titles):
        facts = title_facts(titles)
        # "Solar: 4 kW", "Contracted power (kW); 4.6" and "0.30 EUR/kWh" are not about the readings.
        figures = {key for key, value in facts if numbers.is_number(value)}
        cells = [cell for cells in titles[:100] for cell in cells if not re.search(r"[0-9] ?[kM]?W\b|/ ?[kM]?Wh", cell)]
        units = [(cell, unit) for cell in cells if (unit := energy_unit(cell))]
        stated = {energy_unit(value) for key, value in facts if words.UNIT(key) or words.UNIT(value)} - {None}
        stated |= {unit for cell, unit in units if words.fold(cell) == unit.name.lower()}
        mentioned = {unit for cell, unit in units if not (unit.is_power and cell.partition(":")[0] in figures)}
        if stated or mentioned:
            return stated.pop() if len(stated) == 1 else None, mentioned.pop() if len(mentioned) == 1 else None
    return None, None


def read_energies(columns: list[Column]) -> list[ColumnEnergy]:
    """Converts columns of one file to Wh by interval."""
    counters = [_is_counter(column) for column in columns]
    layouts = dict.fromkeys(column.layout for column in columns)
    zones = {layout: find_zone([column for column in columns if column.layout is layout]) for layout in layouts}
    found = []
    for column, is_counter in zip(columns, counters, strict=True):
        # A register that stands still is a counter if those beside it are.
        is_counter = any(counters) if is_counter is None else is_counter
        timeline = build_timeline(column, zones[column.layout], "start" if is_counter else None)
        found.append((timeline, _differences(timeline) if is_counter else timeline.intervals(), is_counter))
    busiest = max(abs(series.total) * 3600 / int(series.seconds.sum()) for _, series, _ in found)
    energies = []
    for timeline, series, is_counter in found:
        unit = stated_unit(timeline.column) or _likely_unit(timeline, is_counter, columns, busiest)
        energies.append(_in_wh(timeline, series, is_counter, unit))
    return energies


def _likely_unit(timeline: ColumnTimeline, is_counter: bool, columns: list[Column], per_hour: float) -> EnergyUnit:
    """The unit of the columns beside one that states none, or else kWh if the values can be nothing else."""
    column = timeline.column
    if len(beside := {unit for other in columns if (unit := stated_unit(other))}) == 1:
        column.document.note(f"{quote(column.name)} states no unit, and was given that of the other columns.")
        return beside.pop()
    # Over an hour, kW and kWh are the same number. A value from one time to another is an amount.
    is_amount = any(words.ENERGY(other.name) for other in columns) or timeline.lengths is not None
    is_energy = is_counter or timeline.step == 3600 or (is_amount and not words.POWER(column.heading))
    if not (is_energy and _HOME_W[0] <= per_hour * 1000 <= _HOME_W[1]):
        raise column.document.error(
            f"nothing states the unit of {quote(column.name)}; give kWh, Wh, kW or W with --unit"
        )
    column.document.note("No unit is stated, so kWh was assumed, which fits the size of a home; --unit says otherwise.")
    return KWH


def _in_wh(timeline: ColumnTimeline, series: Series, is_counter: bool, unit: EnergyUnit) -> ColumnEnergy:
    document, name = timeline.column.document, quote(timeline.column.name)
    if document.options.unit and energy_unit(document.options.unit) != unit:
        document.note(f"The file states {unit.name} for {name}, which outranks the {document.options.unit} of --unit.")
    wh = series.with_values(series.values * unit.scale * (series.seconds / 3600 if unit.is_power else 1))
    watts = np.abs(wh.values) * 3600 / wh.seconds
    if np.median(watts) > _MOST_W:
        document.note(f"{name} flows at about {np.median(watts) / 1000:,.0f} kW, far above a home. Check its unit.")
    elif watts.max() > max(_MOST_W, 20 * np.percentile(watts, 99, method="lower")):
        when = clock.format_time(wh.starts[watts.argmax()], timeline.zone or UTC)
        document.note(f"{name} leaps to {watts.max() / 1000:,.0f} kW at {when}, far above a home. Check that reading.")
    long = (wh.seconds > max(1.5 * timeline.step, 3600 if is_counter else 7200)) & (wh.values != 0)
    if long.any():
        what = "What a counter gained across a gap" if is_counter else "A reading over a much longer interval"
        document.note(f"{what} is in the totals, but in no slot.")
    return ColumnEnergy(timeline, wh, unit, is_counter, wh.where(long) if long.any() else None)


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
        when = clock.format_time(times[resets[0] + 1], timeline.zone or UTC)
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
