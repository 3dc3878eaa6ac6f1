"""Puts a column's values on the UTC time line: in order, once each, and each with its interval."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.sheet import quote
from peerwatt_files.tables.axis import NEVER, NO_OFFSET, TimeAxis
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.file_clock import find_zone
from peerwatt_files.time import clock
from peerwatt_files.time.series import Bools, Floats, Ints, Series, Span, most_common, usual_step
from peerwatt_files.time.stamps import DAY

Edge = Literal["start", "end"]
_ASK_ZONE = "name the zone of the file's clock with --timezone, such as Europe/London or UTC"
_RUN = 6  # Equal steps in a row that show a change of interval, and not gaps.


@dataclass(frozen=True, eq=False)
class ColumnTimeline:
    """A column's values in the order of their times in UTC, once each."""

    column: Column
    index: Ints  # Into the column's cells.
    times: Ints
    lengths: Ints | None
    edge: Edge
    zone: tzinfo | None  # None if nothing names it. The times are then those of the file's clock.

    @property
    def values(self) -> Floats:
        """The value at each time, or NaN where the cell is blank."""
        return self.column.values[self.index]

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
        series = self._series()
        series = series.where(~np.isnan(series.values))
        if (overlaps := np.flatnonzero(series.starts[1:] < series.ends[:-1])).size:
            when = clock.format_time(series.starts[overlaps[0] + 1], self.zone or UTC)
            raise self.column.document.error(f"two intervals of {quote(self.column.name)} overlap at {when}")
        return series

    def spans(self, chosen: Bools) -> list[Span]:
        """The time that some of the column's cells cover."""
        return self._series().where(chosen[self.index]).spans() if chosen.any() else []

    def _series(self) -> Series:
        lengths = self._lengths(np.diff(self.times)) if self.lengths is None else self.lengths
        starts = self.times - lengths if self.edge == "end" else self.times
        return Series(starts, starts + lengths, self.values)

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


def read_intervals(column: Column, default_edge: Edge = "start") -> Series:
    """A column's values by interval in UTC, for data that has a convention about what its times mark."""
    zone = find_zone([column])
    if zone is None and not column.axis.has_offsets:
        raise column.document.error(f"its times carry no time zone; {_ASK_ZONE}")
    return build_timeline(column, zone, default_edge).intervals()


def build_timeline(column: Column, zone: tzinfo | None, default_edge: Edge | None = None) -> ColumnTimeline:
    """Puts a column that holds a number on the UTC time line, given the zone of its clock."""
    document, axis, values = column.document, column.axis, column.values
    index = np.arange(len(values))
    if np.sign(np.diff(axis.wall)).sum() < 0 and not _is_day_by_day(axis):
        index = index[::-1]
    if axis.period_days is not None:
        index = index[~np.isnan(values[index])]  # Such as the column for a 25th hour.
        index = index[np.argsort(axis.wall[index], kind="stable")]
    axis = axis.take(index)
    edge = _edge(column, axis, default_edge)
    if axis.has_offsets:
        times, lengths, zone = axis.wall - axis.offsets, axis.lengths, zone or UTC
    elif zone is None:
        _check_without_zone(column, axis, index)
        times, lengths = axis.wall, axis.lengths
    else:
        times, kept = _localise(column, axis, index, zone)
        axis, index, times = axis.take(kept), index[kept], times[kept]
        lengths = _true_lengths(axis, times, zone)
    if lengths is not None:
        if (lengths <= 0).any():
            raise column.error(int(index[np.argmax(lengths <= 0)]), "this interval does not end after it starts")
        kept, lengths = _without_sums(column, index, times, _closed(times, lengths))
        index, times, lengths = index[kept], times[kept], lengths[kept]
    elif (sums := _day_sums(column, index)).size:
        document.note(f"Left out rows that sum up a day: {len(sums)}, from row {column.row_number(index[sums].min())}.")
        index, times = np.delete(index, sums), np.delete(times, sums)
    kept = _once_each(column, times, index, zone)
    if np.isnan(values[index[kept]]).all():
        raise document.error(f"{quote(column.name)} has no value at a time that exists")
    return ColumnTimeline(column, index[kept], times[kept], None if lengths is None else lengths[kept], edge, zone)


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
    step = usual_step(axis.wall)
    if not 0 < step < DAY:
        return "start"
    edge, reason = _likely_edge(column, step)
    column.document.note(f"A time was taken as the {edge} of its interval, as {reason}; --stamp says otherwise.")
    return edge


def _likely_edge(column: Column, step: int) -> tuple[Edge, str]:
    """A download covers whole days, so the first and last time of the table show what its times mark."""
    if words.TAKEN(column.axis.heading):
        return "end", f"{quote(column.axis.heading)} names the time at which a reading was taken"
    first, last = (time % DAY for time in column.table_span)
    if column.is_in_utc and first > step and (zone := column.document.options.timezone):  # Days may be local ones.
        first, last = (clock.to_wall(ZoneInfo(zone), time) % DAY for time in column.table_span)
    if first == step and last == DAY - step:
        raise column.document.error(
            "its first time is that of an interval's end, and its last that of a start, so a row is missing and "
            "the times could be either; say start or end with --stamp"
        )
    if first == step:
        return "end", "the first is one interval after midnight"
    if not last and (first or np.isnan(column.values[column.axis.wall.argmin()])):
        return "end", "the last is at midnight"
    return "start", "nothing in the file says otherwise"


def _check_without_zone(column: Column, axis: TimeAxis, index: Ints) -> None:
    if (axis.offsets != NO_OFFSET).any():
        raise column.document.error(f"its times carry no time zone; {_ASK_ZONE}")
    if axis.period_days is not None and (late := np.flatnonzero(axis.wall - axis.period_days >= DAY)).size:
        raise column.error(int(index[late[0]]), f"this day has 25 hours, as when the clocks go back; {_ASK_ZONE}")
    times, first, counts = np.unique(axis.wall, return_index=True, return_counts=True)
    repeats = np.flatnonzero(counts > 1)
    for i in repeats if np.count_nonzero(times[repeats] % DAY > 4 * 3600) < len(times) / 4 else ():
        if _may_be_autumn(times[i]):
            cause = f"{clock.format_time(times[i])} comes twice, as when the clocks go back; {_ASK_ZONE}"
            raise column.error(int(index[first[i]]), cause)


def _may_be_autumn(wall: int) -> bool:
    return wall % DAY <= 4 * 3600 and datetime.fromtimestamp(wall, UTC).weekday() == 6


def _localise(column: Column, axis: TimeAxis, index: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The times in UTC, and which rows to keep. Of a time that the clocks skip and one that they show, one is kept."""
    wall, values = axis.wall, np.nan_to_num(column.values[index])
    if axis.period_days is not None and axis.lengths is not None:
        wall = clock.periods_to_wall(zone, axis.period_days, wall, int(axis.lengths[0]))
    utc, skipped = clock.to_utc(zone, wall)
    times, skipped = (
        np.where(axis.offsets == NO_OFFSET, utc, wall - axis.offsets),
        skipped & (axis.offsets == NO_OFFSET),
    )
    kept, lost = np.ones_like(skipped), []
    for i in np.flatnonzero(skipped).tolist():
        twins = np.flatnonzero((times == times[i]) & ~skipped)
        if values[i] and not values[twins].any():
            kept[twins] = False
        elif twins.size or np.isnan(column.values[index[i]]):
            kept[i] = False
            lost += [column.row_number(index[i])] * (values[i] not in (0, *values[twins]))
    if lost:
        column.document.note(f"Left out values at a time that {zone} skips: {len(lost)}, from row {lost[0]}.")
    return times, np.flatnonzero(kept)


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


def _closed(times: Ints, lengths: Ints) -> Ints:
    """The lengths, where an interval without an end lasts until the next starts."""
    following = np.append(np.sort(times), NEVER)
    room = following[np.searchsorted(following, times, side="right")] - times
    return np.where(times + lengths > NEVER - DAY, room, lengths)


def _without_sums(column: Column, index: Ints, times: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The rows to keep, without those that sum up shorter ones, and the lengths, where a wrong end is put right."""
    values, lengths = column.values[index], lengths.copy()
    order = np.lexsort((-lengths, times))
    order, blank, sums = order[~np.isnan(values[order])], order[np.isnan(values[order])], list[int]()
    for place in np.flatnonzero(times[order[1:]] < (times + lengths)[order[:-1]]).tolist():
        row, later = order[place], order[place + 1 :]
        within = later[: np.searchsorted(times[later], times[row] + lengths[row])]
        within = within[lengths[within] == lengths[within].min()]
        if lengths[row] < 2 * lengths[within[0]]:
            continue
        if lengths[row] >= DAY - 3600 or abs(values[row]) >= 0.98 * abs(values[within].sum()):
            sums.append(place)
        elif times[later[0]] > times[row]:
            lengths[row] = times[later[0]] - times[row]
            column.document.note("An interval that ran into the next was taken to end where that starts.")
    if sums:
        first = column.row_number(index[order[sums]].min())
        column.document.note(f"Left out rows that sum up shorter intervals: {len(sums)}, from row {first}.")
    return np.sort(np.append(np.delete(order, sums), blank)), lengths


def _day_sums(column: Column, index: Ints) -> Ints:
    """The rows at midnight that share their time with a reading, and hold the sum of the day before or after."""
    wall, values = column.axis.wall[index], np.nan_to_num(column.values[index])
    midnights = np.flatnonzero(wall % DAY == 0)
    times, counts = np.unique(wall[midnights], return_counts=True)
    twins = [midnights[wall[midnights] == time] for time in times[counts == 2].tolist()]
    larger = np.array([pair[np.abs(values[pair]).argmax()] for pair in twins], dtype=np.int64)
    rest = values.copy()
    rest[larger] = 0

    def is_sum(row: int) -> bool:
        ahead = wall - wall[row]
        days = (ahead >= 0) & (ahead < DAY), (ahead > 0) & (ahead <= DAY), (ahead > -DAY) & (ahead <= 0)
        return any(np.count_nonzero(rest[day]) > 2 and np.isclose(rest[day].sum(), values[row], 0.01) for day in days)

    return np.array([row for row in larger.tolist() if is_sum(row)], dtype=np.int64)


def _once_each(column: Column, times: Ints, index: Ints, zone: tzinfo | None) -> Ints:
    """The order of the times, without the rows that only repeat another."""
    values = column.values[index]
    order = np.lexsort((np.isnan(values), times))
    repeats = np.flatnonzero(np.diff(times[order]) == 0) + 1
    later, earlier = order[repeats], order[repeats - 1]
    if (clashes := np.flatnonzero((values[later] != values[earlier]) & ~np.isnan(values[later]))).size:
        one, other = int(index[later[clashes[0]]]), int(index[earlier[clashes[0]]])
        wall = int(column.axis.wall[one])
        if len(repeats) > max(len(times) / 4, 3):
            remedy = "most times come twice, and no column tells the series apart; save each by itself"
        elif _may_be_autumn(wall) and len(clashes) <= 12:
            remedy = f"remove one, or if the clocks went back then{f' and {zone} is not their zone' if zone else ''}, "
            remedy += "name their zone with --timezone"
        else:
            remedy = "remove the one that is wrong"
        raise column.error(
            one, f"row {column.row_number(other)} has another value for {clock.format_time(wall)}; {remedy}"
        )
    if count := np.count_nonzero(~np.isnan(values[later])):
        column.document.note(f"Rows that repeat another were counted once: {count}.")
    return np.delete(order, repeats)
