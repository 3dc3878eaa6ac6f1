"""Chooses the days of a study from the days that its homes have readings for."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple

import numpy as np

from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.reading.connection import HomeMeters
from peerwatt_simulator.study.reading.grouping import HOW_TO_SETTLE
from peerwatt_simulator.study.reading.provenance import listing
from peerwatt_simulator.study.reading.timeline import GAP_DAYS
from peerwatt_simulator.study.scenario import MAX_DAYS

_PART_OF_A_DAY = timedelta(hours=1)  # A first or last day that lacks no more than this counts as whole.
_LONGEST_GAP_DAYS = 2 * GAP_DAYS - 1  # Each half is filled from its own side.
_NOTABLY_MORE_DAYS = 7


class SharedDays(NamedTuple):
    """The days to study, a remark on why they are these, and the homes that have none of them, each with its own."""

    first_day: date
    days: int
    remark: str
    outside: dict[HomeMeters, str]


def shared_days(homes: list[HomeMeters], calendar: Calendar) -> SharedDays:
    """The longest run of whole days that all homes have readings for.

    Where no day has them all, it is the longest run that has the most homes, if those are more than half.
    """
    days_of = {home: _days_read(home, calendar) for home in homes}
    homes_on = defaultdict(list)
    for home, own in days_of.items():
        for day in own:
            homes_on[day].append(home)
    runs = [
        (members, [day for _, day in run])
        for (members, _), run in groupby(enumerate(sorted(homes_on)), lambda at: (homes_on[at[1]], at[1] - at[0]))
    ]
    members, days = max(runs, key=lambda run: (len(run[0]), len(run[1]), run[1][0]), default=([], []))
    if 2 * len(members) <= len(homes):
        covered = "; ".join(f"{home.name} has {_in_words(own)}" for home, own in days_of.items())
        raise PeerwattError(
            f"the files share no whole day: {covered}. Download the same dates for all. {HOW_TO_SETTLE}"
        )

    outside = {home: f"it has {_in_words(days_of[home])}" for home in homes if home not in members}
    remark = f"These are the days that all the files share{', but for those left out' if outside else ''}."
    if len(days) > MAX_DAYS:
        days = days[-MAX_DAYS:]
        remark = f"These are the last {MAX_DAYS} of the days that the files share, which is as many as a study takes."
    else:
        remark += _what_limits(days, {home: days_of[home] for home in members})
    return SharedDays(date.fromordinal(days[0]), len(days), remark, outside)


def _days_read(home: HomeMeters, calendar: Calendar) -> set[int]:
    """The ordinals of the whole days from its first reading to its last, less any gap too long to fill."""
    slots = home.slots(calendar)
    known = slots.start + np.flatnonzero(np.isfinite(home.net_wh(calendar, slots)))
    breaks = np.flatnonzero(np.diff(known) * calendar.slot_hours > 24 * _LONGEST_GAP_DAYS)
    days: set[int] = set()
    for run in np.split(known, breaks + 1) if known.size else []:
        day_before = (calendar.local(int(run[0])) - _PART_OF_A_DAY - timedelta(seconds=1)).date()
        day_after = (calendar.local(int(run[-1]) + 1) + _PART_OF_A_DAY).date()
        days.update(range(day_before.toordinal() + 1, day_after.toordinal()))
    return days


def _what_limits(days: list[int], days_of: dict[HomeMeters, set[int]]) -> str:
    """Names the homes that cut the study short, if most others have notably more."""
    homes_on = Counter(day for own in days_of.values() for day in own)
    usual = sum(2 * count >= len(days_of) for count in homes_on.values())
    if usual < len(days) + _NOTABLY_MORE_DAYS:
        return ""
    limits = []
    for edge, beyond in ((days[0], days[0] - 1), (days[-1], days[-1] + 1)):
        if lacking := [home.name for home, own in days_of.items() if beyond not in own]:
            side = "before" if beyond < edge else "after"
            if 2 * len(lacking) <= len(days_of):
                limits.append(f"{side} {date.fromordinal(edge)} for {listing(lacking)}")
    if not limits:
        return ""
    missing = ", and ".join(limits)
    return f" Others have {usual} days, but readings are missing {missing}. Take those files out to study more days."


def _in_words(days: set[int]) -> str:
    if not days:
        return "no whole day with all its readings"
    return f"readings from {date.fromordinal(min(days))} to {date.fromordinal(max(days))}"
