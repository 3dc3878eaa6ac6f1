"""Puts a column's values on the UTC time line: in order, once each, and each with its interval."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.sheet import quote
from peerwatt_files.tables.axis import NO_OFFSET, TimeAxis
from peerwatt_files.tables.columns import Column
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints, Series, most_common
from peerwatt_files.time.stamps import DAY

Edge = Literal["start", "end"]
_RUN = 6  # Equal steps in a row that show a change of interval, and not gaps.


@dataclass(frozen=True, eq=False)
class ColumnTimeline:
    """A column's values in the order of their times in UTC, once each."""

    column: Column
    times: Ints
    values: Floats  # NaN where blank.
    lengths: Ints | None
    edge: Edge
    zone: tzinfo | None  # None if nothing names it. The times are then those of the file's clock.

    @property
    def step(self) -> int:
        """The usual interval, in seconds."""
        if self.lengths is not None:
            return most_common(self.lengths)
        if len(self.times) < 2:
            raise self.column.document.error(f"{quote(self.column.name)} has one reading, which shows no interval")
        steps = np.diff(self.times)
        usual = most_common(steps)
        if 3 * np.count_nonzero(steps == usual) >= len(steps):
            return usual
        median = float(np.median(steps))  # A logger that keeps no steady beat.
        return round(median / 60) * 60 if median > 50 else round(median)

    def intervals(self) -> Series:
        """Each value with the interval that it covers. Blank cells become gaps."""
        steps = np.diff(self.times)
        lengths = self._lengths(steps) if self.lengths is None else self.lengths
        if self.edge == "end":
            starts, ends = self.times - lengths, self.times
        else:
            starts, ends = self.times, self.times + lengths
        if (overlaps := np.flatnonzero(starts[1:] < ends[:-1])).size:
            when = clock.format_time(starts[overlaps[0] + 1], self.zone or UTC)
            raise self.column.document.error(f"two intervals of {quote(self.column.name)} overlap at {when}")
        known = ~np.isnan(self.values)
        return Series(starts[known], ends[known], self.values[known])

    def _lengths(self, steps: Ints) -> Ints:
        usual = self.step
        changes = np.flatnonzero(np.diff(steps, prepend=-1, append=-1))
        runs = np.repeat(np.diff(changes), np.diff(changes))
        steady = (steps < 1.5 * usual) | ((runs >= _RUN) & (steps <= 3600))
        # The reading at the edge of a gap is as long as its neighbour on the other side.
        order = slice(None, None, -1 if self.edge == "end" else 1)
        steps, steady = np.append(steps[order], 2**40), np.append(steady[order], False)
        settled = steady & np.append(runs[order] >= _RUN, False)
        last_steady = np.maximum.accumulate(np.where(settled, np.arange(len(steps)), -1))
        nearby = np.where(last_steady >= 0, steps[last_steady], usual)
        return np.where(steady, steps, np.minimum(steps, nearby))[order]


def build_timeline(column: Column, *, default_edge: Edge | None = None, need_zone: bool = False) -> ColumnTimeline:
    """Puts a column that holds a number on the UTC time line. `default_edge` is for data with a convention."""
    document, axis, values = column.document, column.axis, column.values
    index = np.arange(len(values))
    if np.sign(np.diff(axis.wall)).sum() < 0 and not _is_day_by_day(axis):
        index = index[::-1]
    if axis.period_days is not None:
        index = index[~np.isnan(values[index])]  # Such as the column for a 25th hour.
        index = index[np.argsort(axis.wall[index], kind="stable")]
    axis = axis.take(index)
    edge = _edge(column, axis, default_edge)
    zone = column.stated_zone or (ZoneInfo(document.options.timezone) if document.options.timezone else None)
    if axis.has_offsets:
        times, lengths, zone = axis.wall - axis.offsets, axis.lengths, zone or UTC
    else:
        if zone is None:
            _check_without_zone(column, axis, index, need_zone)
        times, kept, zone = _localise(column, axis, index, edge, zone)
        axis, index, times = axis.take(kept), index[kept], times[kept]
        lengths = _true_lengths(axis, times, zone or UTC)
    if lengths is not None and (lengths <= 0).any():
        raise column.error(int(index[np.argmax(lengths <= 0)]), "this interval does not end after it starts")
    kept = _once_each(column, times, index)
    if np.isnan(values[index[kept]]).all():
        raise document.error(f"{quote(column.name)} has no value at a time that exists")
    return ColumnTimeline(
        column, times[kept], values[index[kept]], None if lengths is None else lengths[kept], edge, zone
    )


def _is_day_by_day(axis: TimeAxis) -> bool:
    """Days may run newest first while the times within each run forwards."""
    within = np.diff(axis.wall)[np.diff(axis.wall // DAY) == 0]
    return bool(np.sign(within).sum() > 0)


def _edge(column: Column, axis: TimeAxis, default: Edge | None) -> Edge:
    given = column.document.options.stamp
    if axis.lengths is not None:
        return "start"
    if given in ("start", "end"):
        return given
    if stated := axis.stamp or default:
        return stated
    times = np.unique(axis.wall)
    step = most_common(np.diff(times)) if len(times) > 1 else DAY
    if step >= DAY:
        return "start"
    edge: Edge = "end"
    if times[0] % DAY == step:
        reason = "the first is one interval after midnight"
    elif words.TAKEN(axis.heading):
        reason = f"{quote(axis.heading)} names the time at which a reading was taken"
    else:
        edge, reason = "start", "nothing in the file says otherwise"
    column.document.note(f"A time was taken as the {edge} of its interval, as {reason}; --stamp says otherwise.")
    return edge


def _check_without_zone(column: Column, axis: TimeAxis, index: Ints, need_zone: bool) -> None:
    ask = "name the zone of the file's clock with --timezone, such as Europe/London or UTC"
    if need_zone or (axis.offsets != NO_OFFSET).any():
        raise column.document.error(f"its times carry no time zone; {ask}")
    if axis.period_days is not None and (late := np.flatnonzero(axis.wall - axis.period_days >= DAY)).size:
        raise column.error(int(index[late[0]]), f"this day has 25 hours, as when the clocks go back; {ask}")
    times, first, counts = np.unique(axis.wall, return_index=True, return_counts=True)
    for i in np.flatnonzero((counts > 1) & (times % DAY <= 4 * 3600)):
        if datetime.fromtimestamp(times[i], UTC).weekday() == 6:
            cause = f"{clock.format_time(times[i])} comes twice, as when the clocks go back; {ask}"
            raise column.error(int(index[first[i]]), cause)


def _localise(
    column: Column, axis: TimeAxis, index: Ints, edge: Edge, zone: tzinfo | None
) -> tuple[Ints, Ints, tzinfo | None]:
    """The times in UTC, the indices of those that exist, and the zone that they turned out to be in."""
    wall, everything = axis.wall, np.arange(len(index))
    if zone is None:
        return wall, everything, None
    if axis.period_days is not None and axis.lengths is not None:
        wall = clock.periods_to_wall(zone, axis.period_days, wall, int(axis.lengths[0]))
    # An interval that ends as the clocks change may be stamped by the new time or by the old.
    attempts = []
    for shift in (0, 1) if edge == "end" else (0,):
        utc, skipped = clock.to_utc(zone, wall - shift)
        attempts.append((np.where(axis.offsets == NO_OFFSET, utc + shift, wall - axis.offsets), skipped))
    times, skipped = min(attempts, key=lambda attempt: len(attempt[1]) - len(np.unique(attempt[0])))
    if not np.nan_to_num(column.values[index[skipped]]).any():
        return times, np.setdiff1d(everything, skipped), zone
    missing = f"{clock.format_time(wall[skipped[0]])} does not exist in {zone}"
    if len(np.unique(wall)) < len(np.unique(np.delete(times, skipped))) + len(skipped):
        raise column.error(int(index[skipped[0]]), f"{missing}; name the zone of the file's clock with --timezone")
    standard = clock.standard_time(zone, int(wall[skipped[0]]))
    column.document.note(
        f"{missing} but has a value, so the file's clock was taken to stay on {standard} all year; "
        "--timezone names another, such as UTC."
    )
    return clock.to_utc(standard, wall)[0], everything, standard


def _true_lengths(axis: TimeAxis, starts: Ints, zone: tzinfo) -> Ints | None:
    if axis.lengths is None:
        return None
    lengths, usual = axis.lengths.copy(), most_common(axis.lengths)
    early, late = (ends - starts for ends in clock.utc_candidates(zone, axis.wall + lengths))
    if usual >= DAY:
        return early
    for i in np.flatnonzero(lengths != usual):
        if usual in (early[i], late[i]):
            lengths[i] = usual
    return lengths


def _once_each(column: Column, times: Ints, index: Ints) -> Ints:
    """The order of the times, without the rows that only repeat another."""
    values = column.values[index]
    order = np.lexsort((np.isnan(values), times))
    repeats = np.flatnonzero(np.diff(times[order]) == 0) + 1
    later, earlier = order[repeats], order[repeats - 1]
    if (clashes := np.flatnonzero((values[later] != values[earlier]) & ~np.isnan(values[later]))).size:
        one, other = int(index[later[clashes[0]]]), int(index[earlier[clashes[0]]])
        row = column.layout.sheet.numbers[column.rows[other]]
        raise column.error(
            one,
            f"row {row} has another value for {clock.format_time(column.axis.wall[one])}; remove one, "
            "or if the clocks went back then, name their zone with --timezone",
        )
    if repeats.size:
        column.document.note(f"Rows that repeat another were counted once: {repeats.size}.")
    return np.delete(order, repeats)
