"""Values over intervals of time, and their resampling to slots."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from peerwatt_market.slots import Calendar

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Span = tuple[int, int]  # A start and an end, in Unix seconds.


@dataclass(frozen=True, eq=False)
class Series:
    """Values over intervals in Unix seconds, in order and without overlap. There is at least one; a gap has none."""

    starts: Ints
    ends: Ints
    values: Floats

    @property
    def seconds(self) -> Ints:
        """The length of each interval."""
        return self.ends - self.starts

    @property
    def total(self) -> float:
        """The sum of the values."""
        return float(self.values.sum())

    def with_values(self, values: Floats) -> Self:
        """The same intervals with other values."""
        return type(self)(self.starts, self.ends, values)

    def where(self, kept: Bools) -> Self:
        """The intervals that a mask keeps, with their values."""
        return type(self)(self.starts[kept], self.ends[kept], self.values[kept])

    def spans(self) -> list[Span]:
        """The stretches of time that the intervals cover without a gap."""
        breaks = np.flatnonzero(self.starts[1:] > self.ends[:-1])
        starts, ends = np.append(self.starts[:1], self.starts[breaks + 1]), np.append(self.ends[breaks], self.ends[-1:])
        return list(zip(starts.tolist(), ends.tolist(), strict=True))

    def slots(self, calendar: Calendar) -> range:
        """The slots from the first that it touches to the last."""
        return range(calendar.slot_at(int(self.starts[0])), calendar.slot_at(int(self.ends[-1]) - 1) + 1)

    def gaps(self) -> list[Span]:
        """The start and end of each span between two intervals."""
        before = np.flatnonzero(self.starts[1:] > self.ends[:-1])
        return list(zip(self.ends[before].tolist(), self.starts[before + 1].tolist(), strict=True))

    def accumulated(self, times: Ints) -> Floats:
        """The sum of the values up to each time, with each value spread evenly over its interval."""
        index = np.maximum(np.searchsorted(self.starts, times, side="right") - 1, 0)
        share = np.clip((times - self.starts[index]) / self.seconds[index], 0, 1)
        sums: Floats = np.cumsum(self.values)[index] - self.values[index] * (1 - share)
        return sums

    def covered(self, starts: Ints, ends: Ints) -> Floats:
        """The seconds of each span for which there is a value."""
        time = self.with_values(self.seconds.astype(np.float64))
        return np.rint(time.accumulated(ends) - time.accumulated(starts))

    def means(self, starts: Ints, seconds: int) -> Floats:
        """The mean over each span of `seconds`, weighted by time, or NaN for one that is not wholly covered."""
        ends, weighted = starts + seconds, self.with_values(self.values * self.seconds)
        means = (weighted.accumulated(ends) - weighted.accumulated(starts)) / seconds
        return np.where(self.covered(starts, ends) == seconds, means, np.nan)


def sum_series(parts: Sequence[Series]) -> Series:
    """The sum of amounts, wherever any of them has a value."""
    if len(parts) == 1:
        return parts[0]
    if all(np.array_equal(part.starts, parts[0].starts) and np.array_equal(part.ends, parts[0].ends) for part in parts):
        return parts[0].with_values(np.sum([part.values for part in parts], axis=0))
    edges = distinct_times(np.concatenate([times for part in parts for times in (part.starts, part.ends)]))
    values = np.sum([np.diff(part.accumulated(edges)) for part in parts], axis=0)
    known = np.any([part.covered(edges[:-1], edges[1:]) > 0 for part in parts], axis=0)
    return Series(edges[:-1][known], edges[1:][known], values[known])


def merge_spans(spans: Iterable[Span]) -> list[Span]:
    """The same time as spans in order, none of which is empty or touches another."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        elif start < end:
            merged.append((start, end))
    return merged


def common_spans(one: Sequence[Span], other: Sequence[Span]) -> list[Span]:
    """The time that two lists of merged spans share."""
    edges = distinct_times(np.array([*one, *other], dtype=np.int64).ravel())
    pieces = Series(edges[:-1], edges[1:], np.zeros(edges[1:].shape))
    return pieces.where(overlaps(one, pieces.starts, pieces.ends) & overlaps(other, pieces.starts, pieces.ends)).spans()


def overlaps(spans: Sequence[Span], starts: Ints, ends: Ints) -> Bools:
    """Whether each interval shares any time with spans that are merged."""
    span_starts, span_ends = np.array(spans, dtype=np.int64).reshape(-1, 2).T
    return np.searchsorted(span_starts, ends, side="left") > np.searchsorted(span_ends, starts, side="right")


def slot_starts(calendar: Calendar, slots: range) -> Ints:
    """When each slot starts, in Unix seconds."""
    return np.arange(slots.start, slots.stop, dtype=np.int64) * calendar.slot_seconds


def nan_to_none(values: Floats) -> list[float | None]:
    """The values rounded to six decimals, with None for NaN."""
    return [None if value != value else round(value, 6) + 0.0 for value in values.tolist()]


def distinct_times(times: Ints) -> Ints:
    """Each time once, in order. Sorting is several times quicker here than the hashing of `np.unique`."""
    ordered = np.sort(times)
    is_new: Bools = np.diff(ordered, prepend=ordered[:1] - 1) != 0
    return ordered[is_new]


def steps_between(times: Ints) -> Ints:
    """The seconds from each distinct time to the next."""
    return np.diff(distinct_times(times))


def usual_step(times: Ints) -> int:
    """The seconds that most often lie between one time and the next, or 0 if there is only one."""
    steps = steps_between(times)
    return most_common(steps) if steps.size else 0


def most_common(values: Ints) -> int:
    """The value that comes most often, or the least of those that tie."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
