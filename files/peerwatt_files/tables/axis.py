"""Works out which columns say when: stamps, dates beside times or period numbers, or a day across the columns."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.numbers import is_blank
from peerwatt_files.formats.sheet import quote
from peerwatt_files.tables.layout import Layout, time_parser
from peerwatt_files.time import stamps
from peerwatt_files.time.moments import ABSENT, Moments
from peerwatt_files.time.series import Ints, distinct_times, most_common, usual_step
from peerwatt_files.time.stamps import DAY, Moment

NO_OFFSET = ABSENT
NEVER = 4_102_444_800  # The end of an interval that has none: 2100, which no file reaches.
_OPEN_END = words.Words("(valid|effective|gultig|geldig)_(to|until|till|bis|tot)")  # Blank while it still holds.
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
        """Whether every time says how far it is from UTC."""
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
    return len(distinct_times(axis.wall))


def _on_day(day: TimeAxis, clock: TimeAxis) -> TimeAxis:
    offsets = np.where(clock.offsets == NO_OFFSET, day.offsets, clock.offsets)
    named = words.START(clock.heading) or words.END(clock.heading)
    heading = clock.heading if named else f"{day.heading} {clock.heading}"
    return TimeAxis(heading, day.wall + clock.wall, offsets, clock.stamp)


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
        if not sample and _OPEN_END(heading):
            parser = stamps.parse_moments
        if parser is None or re.search(r"dura|dauer|length|offset", words.fold(heading)):
            continue
        moments = layout.moments(column, parser)
        try:
            axes = _axes(layout, column, moments)
        except _UnreadableError as failure:
            if "" not in layout.cells(column) or words.START(heading) or (words.TIME(heading) and not dated):
                raise layout.sheet.error(layout.body[failure.row], heading, failure.cause) from None
            failures.append((failure, heading))  # A sparse column, such as the time of a correction.
            continue
        (dated if moments.dates or not sample else clocks)[column] = axes
    if not dated or (failures and not clocks and not any((a[0].wall % DAY).any() for a in dated.values())):
        if failures:
            raise layout.sheet.error(layout.body[failures[0][0].row], failures[0][1], failures[0][0].cause)
        raise layout.sheet.document.error("no column holds dates, such as 2025-01-31 23:30")
    return dated, clocks


class _UnreadableError(Exception):
    def __init__(self, cells: list[str], row: int) -> None:
        self.row, self.cause = row, f"{quote(cells[row])} is not a date or a time"


def _are_bare_clocks(sample: list[str]) -> bool:
    """Such as 0030 or 00.30, which some programs shorten to 30."""
    if not all(re.fullmatch(r"[0-9]{1,4}|[0-9]{1,2}\.[0-9]{2}", cell) for cell in sample):
        return False
    return any(len(cell) > 3 for cell in sample) and all(int(cell[-2:]) in (0, 15, 30, 45) for cell in sample)


def _axes(layout: Layout, column: int, moments: Moments) -> list[TimeAxis]:
    heading, sides = layout.headings[column], max(int(moments.counts.max()), 1)
    numbers = stamps.day_numbers(layout.sheet.document, moments.dates)
    # The last stands for a cell without a date, which is wrong only among dates.
    days = np.array([*(numbers[date] or -1 for date in moments.dates), -1 if moments.dates else 0])
    places = np.where(moments.date_places < 0, moments.date_places[:, :1], moments.date_places)[:, :sides]
    wall = days[places] * DAY + np.where(moments.seconds == ABSENT, 0, moments.seconds)[:, :sides]
    wrong = (moments.counts != sides) | (days[places] < 0).any(axis=1)
    offsets = moments.offsets
    if _OPEN_END(heading):
        is_open = np.array([is_blank(cell) for cell in layout.cells(column)])
        wall[is_open], wrong[is_open], offsets[is_open] = NEVER, False, offsets[is_open.argmin()]
    if wrong.any():
        raise _UnreadableError(layout.cells(column), int(wrong.argmax()))
    if sides == 1:
        return [TimeAxis(heading, wall[:, 0], offsets[:, 0], "end" if (moments.seconds == DAY).any() else None)]
    names = f"start {words.END.removed_from(heading)} {_zone_in(heading)}", "end"
    return [TimeAxis(name, wall[:, side], offsets[:, side]) for side, name in enumerate(names)]


def _zone_in(heading: str) -> str:
    return " ".join(re.findall(r"(?:UTC|GMT) ?[-+][0-9:]+", heading))


def _choose(axes: list[TimeAxis]) -> TimeAxis:
    """The axis that tells the most rows apart, with its end if another axis follows it by one interval."""
    most = max(map(_variety, axes))
    axes = [axis for axis in axes if _variety(axis) >= 0.9 * most or _OPEN_END(axis.heading)]
    axes.sort(key=lambda axis: (not axis.has_offsets, not words.Words("utc gmt")(axis.heading), _is_end(axis)))
    main = axes[0]
    for other in axes[1:]:
        start, end = (other, main) if _is_end(main) and not _is_end(other) else (main, other)
        if np.all(start.wall % 60 == 1):  # From 00:00:01 to 00:30:00.
            start = replace(start, wall=start.wall - 1)
        lengths = end.wall - start.wall
        if start.has_offsets and end.has_offsets:
            lengths = lengths - end.offsets + start.offsets
        lengths = np.where(lengths < -DAY // 2, lengths + DAY, lengths)  # 23:45 to 00:00 under one date.
        lengths += np.where(lengths % 60 == 59, 1, np.where(lengths % 300 == 240, 60, 0)) * (lengths > 240)  # To 00:14.
        usual = most_common(lengths)
        named = _is_end(end) and not _is_end(start)
        if usual == 0 and named and not (start.wall % DAY).any():
            return replace(start, stamp="start", lengths=lengths + DAY)
        if usual > 0 and (named or _follows(start, end, usual)) and _end_in_turn(start.wall, lengths):
            return replace(start, stamp="start", lengths=lengths)
    if words.START(main.heading) and not _is_end(main):
        return replace(main, stamp="start")
    return _with_closing_midnights(replace(main, stamp="end" if _is_end(main) else main.stamp))


def _follows(start: TimeAxis, end: TimeAxis, apart: int) -> bool:
    """Whether an axis without a known name holds ends: it is one interval ahead, and not just on another clock."""
    names_clock = words.Words("utc gmt local* lokal* cet")(f"{start.heading} {end.heading}")
    return not end.heading or (apart == usual_step(start.wall) and not names_clock and not _is_end(start))


def _end_in_turn(starts: Ints, lengths: Ints) -> bool:
    """Whether most intervals end by the time that the next starts, however long each is."""
    following = np.append(distinct_times(starts), 2 * NEVER)
    room = following[np.searchsorted(following, starts, side="right")] - starts
    return bool(np.mean((lengths <= 1.1 * room) | (starts + lengths > NEVER - DAY)) > 0.5)


def _with_closing_midnights(axis: TimeAxis) -> TimeAxis:
    """Where 00:00 stands next to 23:45 under one date, and not next to 00:15, it is the end of that day."""
    step = usual_step(axis.wall)
    if not 0 < step <= 3600:
        return axis
    changes = np.diff(axis.wall, prepend=-1) != 0  # Rows of several labels may share each time.
    times = np.pad(axis.wall[changes], 1)
    beside = np.array([times[:-2], times[2:]]) - times[1:-1]
    midnights = times[1:-1] % DAY == 0
    closing = midnights & (beside == DAY - step).any(axis=0) & ~(beside == step).any(axis=0)
    if 2 * closing.sum() <= midnights.sum():
        return axis
    return replace(axis, wall=axis.wall + DAY * midnights[np.cumsum(changes) - 1], stamp="end")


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
