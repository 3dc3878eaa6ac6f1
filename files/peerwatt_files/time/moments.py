"""A whole column of dates and times at once."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from peerwatt_files.formats.sheet import distinct_cells
from peerwatt_files.time import stamps
from peerwatt_files.time.series import Bools, Ints
from peerwatt_files.time.stamps import Moment

TimeParser = Callable[[str], tuple[Moment, ...]]
ABSENT = 10**6  # In place of a date, a time of day or an offset that a cell does not have.


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments of a column's cells. Each array has a row for each cell, and a column for each end of a range."""

    dates: list[str]  # As they were written, once each.
    counts: Ints  # How many moments each cell has: none, one, or the two of a range.
    date_places: Ints  # Into `dates`, or -1.
    seconds: Ints
    offsets: Ints

    @property
    def dated(self) -> Bools:
        """Which cells start with a date."""
        return self.date_places[:, 0] >= 0

    def take(self, index: Ints) -> Self:
        """The moments of the cells at these indices."""
        used, places = np.unique(np.append(-1, self.date_places[index]), return_inverse=True)
        return replace(
            self,
            dates=[self.dates[place] for place in used[1:].tolist()],
            counts=self.counts[index],
            date_places=places[1:].reshape(-1, 2) - 1,
            seconds=self.seconds[index],
            offsets=self.offsets[index],
        )


def parse_column(cells: list[str], parser: TimeParser) -> Moments:
    """Reads each cell as `parser` does.

    A year of stamps has only 365 dates and a day's worth of times, so these are parted and parsed once each.
    """
    dates: dict[str, int] = {}

    def row(moments: tuple[Moment, ...]) -> list[int]:
        numbers = [len(moments)]
        for date, seconds, offset in (*moments, Moment(None, None), Moment(None, None))[:2]:
            numbers.append(dates.setdefault(date, len(dates)) if date else -1)
            numbers += (ABSENT if number is None else number for number in (seconds, offset))
        return numbers

    def table(texts: list[str], parse: TimeParser) -> Ints:
        distinct, places = distinct_cells(texts)
        return np.array([row(parse(text)) for text in distinct], dtype=np.int64).reshape(-1, 7)[places]

    mark = _mark_after_date(cells[len(cells) // 2]) if cells and parser is stamps.parse_moments else None
    if mark:
        parts = [cell.partition(mark) for cell in cells]
        days = table([part[0] for part in parts], lambda text: (Moment(stamps.parse_date(text), None),))
        found = table([part[2] for part in parts], stamps.parse_clock)
        found[:, 1] = days[:, 1]
        others = np.flatnonzero((found[:, 0] == 0) | (found[:, 1] < 0))
        found[others] = table([cells[i] for i in others.tolist()], parser)
    else:
        found = table(cells, parser)
    return Moments(list(dates), found[:, 0], found[:, 1::3], found[:, 2::3], found[:, 3::3]).take(np.arange(len(cells)))


def _mark_after_date(cell: str) -> str | None:
    found = re.fullmatch(r"([^ T]+)([ T])(.+)", cell)
    return found[2] if found and stamps.parse_date(found[1]) and stamps.parse_clock(found[3]) else None
