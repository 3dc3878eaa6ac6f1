"""Works out which columns say when: stamps, dates beside times or period numbers, or a day across the columns."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.sheet import quote
from peerwatt_files.tables.layout import Layout, time_parser
from peerwatt_files.time import stamps
from peerwatt_files.time.series import Ints, most_common, steps_between
from peerwatt_files.time.stamps import DAY, Moment

NO_OFFSET = 10**6
_PERIODS = {3600: range(23, 26), 1800: range(46, 51), 900: range(92, 101), 600: range(144, 145), 300: range(288, 289)}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A time for each value, in seconds since 1970 on the file's own clock."""

    heading: str
    wall: Ints
    offsets: Ints
    stamp: Literal["start", "end"] | None = None  # As the file writes them. With lengths, `wall` holds starts.
    lengths: Ints | None = None  # On the clock's face, so wrong by an hour where it changes.
    period_days: Ints | None = None  # For numbered periods, which count from this midnight and not by the clock.

    def take(self, index: Ints) -> "TimeAxis":
        """The axis of the values at these indices."""
        lengths, days = (None if values is None else values[index] for values in (self.lengths, self.period_days))
        return replace(self, wall=self.wall[index], offsets=self.offsets[index], lengths=lengths, period_days=days)

    @property
    def has_offsets(self) -> bool:
        """Whether every time gives its offset from UTC."""
        return bool((self.offsets != NO_OFFSET).all())


@dataclass(frozen=True)
class TimeColumns:
    """The time of each row of a table, and the columns that it was read from."""

    axis: TimeAxis
    used: set[int]
    across: list[int]  # The columns of a day's values, where a row is a day. The axis then runs along each in turn.


def find_time_columns(layout: Layout) -> TimeColumns:
    """Works out the time of each value in a table."""
    dated, clocks = _read_columns(layout)
    used = {*dated, *clocks}
    days = [column for column, (axis, *_) in dated.items() if not (axis.wall % DAY).any()]
    if days and (wide := _across(layout, max((dated[c][0] for c in days), key=_variety), used)):
        return wide
    axes = [axis for column, found in dated.items() if column not in days or not clocks for axis in found]
    for column, found in clocks.items():
        if days:
            day = dated[max((c for c in days if c < column), default=days[0])][0]
            axes += [_on_day(day, clock) for clock in found]
        elif words.END(layout.headings[column]):
            midnights = replace(axes[0], wall=axes[0].wall // DAY * DAY)
            axes.append(_on_day(midnights, found[0]))
    if len(days) == len(dated) and not clocks and (numbered := _numbered(layout, axes[0], used)):
        return numbered
    return TimeColumns(_choose(axes), used, [])


def _variety(axis: TimeAxis) -> int:
    return len(np.unique(axis.wall))


def _on_day(day: TimeAxis, clock: TimeAxis) -> TimeAxis:
    offsets = np.where(clock.offsets == NO_OFFSET, day.offsets, clock.offsets)
    named = words.START(clock.heading) or words.END(clock.heading)
    return TimeAxis(clock.heading if named else f"{day.heading} {clock.heading}", day.wall + clock.wall, offsets)


def _read_columns(layout: Layout) -> tuple[dict[int, list[TimeAxis]], dict[int, list[TimeAxis]]]:
    """The columns with dates, and those with times of day alone. A column of ranges gives two axes."""
    dated: dict[int, list[TimeAxis]] = {}
    clocks: dict[int, list[TimeAxis]] = {}
    failures = []
    for column, heading in enumerate(layout.headings):
        sample = layout.sample(column)
        parser = time_parser(heading, sample)
        if parser is None and words.TIME(heading) and _are_bare_clocks(sample):
            parser = stamps.parse_clock
        if parser is None or re.search(r"dura|dauer|length|offset", words.fold(heading)):
            continue
        cells = layout.cells(column)
        moments = {cell: parser(cell) for cell in dict.fromkeys(cells)}
        try:
            axes = _axes(layout, column, cells, moments)
        except _UnreadableError as failure:
            if "" not in moments or words.START(heading) or (words.TIME(heading) and not dated):
                raise layout.sheet.error(layout.body[failure.row], heading, failure.cause) from None
            failures.append((failure, heading))  # A sparse column, such as the time of a correction.
            continue
        (dated if any(found[0].date for found in moments.values()) else clocks)[column] = axes
    if not dated or (failures and not clocks and not any((a[0].wall % DAY).any() for a in dated.values())):
        if failures:
            raise layout.sheet.error(layout.body[failures[0][0].row], failures[0][1], failures[0][0].cause)
        raise layout.sheet.document.error("no column holds dates, such as 2025-01-31 23:30")
    return dated, clocks


class _UnreadableError(Exception):
    def __init__(self, cells: list[str], cell: str) -> None:
        self.row, self.cause = cells.index(cell), f"{quote(cell)} is not a date or a time"


def _are_bare_clocks(sample: list[str]) -> bool:
    """Such as 0030 or 00.30, which some programs shorten to 30."""
    if not all(re.fullmatch(r"[0-9]{1,4}|[0-9]{1,2}\.[0-9]{2}", cell) for cell in sample):
        return False
    return any(len(cell) > 3 for cell in sample) and all(int(cell[-2:]) in (0, 15, 30, 45) for cell in sample)


def _axes(layout: Layout, column: int, cells: list[str], moments: dict[str, tuple[Moment, ...]]) -> list[TimeAxis]:
    dates = dict.fromkeys(moment.date for found in moments.values() for moment in found if moment.date)
    days = stamps.day_numbers(layout.sheet.document, dates)
    sides = max(map(len, moments.values()))
    table = {}
    for cell, found in moments.items():
        day, entry = None if dates else 0, list[int]()
        for date, seconds, offset in found:
            day = days[date] if date else day
            if day is not None:
                entry += day * DAY + (seconds or 0), NO_OFFSET if offset is None else offset
        if len(entry) != 2 * sides:
            raise _UnreadableError(cells, cell)
        table[cell] = entry
    numbers = np.array([table[cell] for cell in cells], dtype=np.int64)
    heading = layout.headings[column]
    names = [heading] if sides == 1 else [f"start {words.END.removed_from(heading)} {_zone_in(heading)}", "end"]
    return [TimeAxis(name, numbers[:, 2 * side], numbers[:, 2 * side + 1]) for side, name in enumerate(names)]


def _zone_in(heading: str) -> str:
    return " ".join(re.findall(r"(?:UTC|GMT) ?[-+][0-9:]+", heading))


def _choose(axes: list[TimeAxis]) -> TimeAxis:
    """The axis that tells the most rows apart, with its end if another axis follows it by one interval."""
    most = max(map(_variety, axes))
    axes = [axis for axis in axes if _variety(axis) >= 0.9 * most]
    axes.sort(key=lambda axis: (not axis.has_offsets, not words.Words("utc gmt")(axis.heading), _is_end(axis)))
    main = axes[0]
    steps = steps_between(main.wall)
    for other in axes[1:]:
        start, end = (other, main) if _is_end(main) and not _is_end(other) else (main, other)
        lengths = end.wall - start.wall
        if start.has_offsets and end.has_offsets:
            lengths = lengths - end.offsets + start.offsets
        lengths = np.where(lengths < -DAY // 2, lengths + DAY, lengths)  # 23:45 to 00:00 under one date.
        lengths += np.where(lengths % 60 == 59, 1, np.where(lengths % 300 == 240, 60, 0)) * (lengths > 240)  # To 00:14.
        usual = most_common(lengths)
        named = _is_end(end) and not _is_end(start)
        if usual == 0 and named and not (start.wall % DAY).any():
            return replace(start, stamp="start", lengths=lengths + DAY)
        if usual > 0 and (usual <= most_common(steps) * 1.1 if len(steps) else True) and (named or not end.heading):
            return replace(start, stamp="start", lengths=lengths)
    return replace(main, stamp="end" if _is_end(main) else "start" if words.START(main.heading) else None)


def _is_end(axis: TimeAxis) -> bool:
    return words.END(axis.heading) and not words.START(axis.heading)


def _period_seconds(count: int) -> int | None:
    return next((seconds for seconds, counts in _PERIODS.items() if count in counts), None)


def _numbered(layout: Layout, day: TimeAxis, used: set[int]) -> TimeColumns | None:
    """A date beside the number of the hour or period within it, and perhaps the minute."""
    counted = {}
    for column, heading in enumerate(layout.headings):
        if column not in used and (words.TIME(heading) or words.MINUTE(heading)):
            cells = layout.cells(column)
            if all(re.fullmatch("[0-9]{1,3}", cell) for cell in set(cells)) and len(set(cells)) > 1:
                counted[column] = np.array(list(map(int, cells)), dtype=np.int64)
    minute = next((column for column in counted if words.MINUTE(layout.headings[column])), None)
    hours = [column for column in counted if column != minute]
    if not hours or _variety(day) == len(day.wall):
        return None
    column = hours[0]
    heading, index = layout.headings[column], counted[column]
    if minute is not None:
        wall = day.wall + index * 3600 + counted[minute] * 60
        return TimeColumns(TimeAxis(f"{day.heading} {heading}", wall, day.offsets), {*used, column, minute}, [])
    first = min(int(index.min()), 1)
    count = int(index.max()) + 1 - first
    is_hour = count < 23 and words.Words("hour* hora heure ora uur stunde godz*")(heading)
    seconds = 3600 if is_hour else _period_seconds(count)
    if seconds is None:
        raise layout.sheet.document.error(
            f"{quote(heading)} counts to {count}, which is no day of hours or their parts"
        )
    wall = day.wall + (index - first) * seconds
    axis = TimeAxis(day.heading, wall, day.offsets, "end" if first else "start", np.full_like(wall, seconds), day.wall)
    layout.sheet.document.note(f"{quote(heading)} numbers each day's intervals; number {first} starts at midnight.")
    return TimeColumns(axis, {*used, column}, [])


def _across(layout: Layout, day: TimeAxis, used: set[int]) -> TimeColumns | None:
    free = {i: heading for i, heading in enumerate(layout.headings) if i not in used and not words.STATUS(heading)}
    clocks = {i: found[0].seconds or 0 for i, heading in free.items() if (found := _clock_heading(heading))}
    numbered = len(clocks) < 12
    if numbered:
        groups: dict[str, dict[int, int]] = {}
        for i, heading in free.items():
            if found_number := re.fullmatch(r"(\D*)([0-9]{1,3})(\D*)", heading):
                groups.setdefault(found_number[1] + found_number[3], {})[i] = int(found_number[2])
        group = max(groups.values(), key=len, default={})
        step = _period_seconds(len(group))
        if step is None or any(b - a != 1 for a, b in pairwise(group.values())):
            return None
        columns, starts = list(group), np.arange(len(group)) * step
    else:
        columns, times = list(clocks), np.array(list(clocks.values()))
        step = most_common(np.diff(times) % DAY)
        if not step:
            raise layout.sheet.document.error("several columns are headed with each time of day; keep one set of them")
        ranges = len(_clock_heading(free[columns[0]])) == 2
        stamp = layout.sheet.document.options.stamp or ("end" if times[0] == step else "start")
        starts = times if ranges or stamp != "end" else (times - step) % DAY
        if not ranges:
            layout.sheet.document.note(f"Each column is headed with the {stamp} of its interval.")
    wall = (day.wall[:, None] + starts).ravel()
    days, offsets = np.repeat(day.wall, len(columns)), np.repeat(day.offsets, len(columns))
    axis = TimeAxis(day.heading, wall, offsets, "start", np.full_like(wall, step), days if numbered else None)
    return TimeColumns(axis, used, columns)


def _clock_heading(heading: str) -> tuple[Moment, ...]:
    """A time or a range of times, perhaps among words, as in `kWh 00:30`."""
    inner = re.search(r"[0-9]{1,2}[:h][0-9]{2}(?:\s*-\s*[0-9]{1,2}[:h][0-9]{2})?", heading)
    found = stamps.parse_moments(heading) or (stamps.parse_moments(inner[0]) if inner else ())
    return found if found and not found[0].date else ()
