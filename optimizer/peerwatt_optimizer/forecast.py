"""Forecasts from a home's own past."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import time
from statistics import median

from peerwatt_market.slots import Calendar

HISTORY_DAYS = 7
_COLD_START_OUTDOOR_C = 8.0


def net_load_wh(history_wh: Mapping[int, float], calendar: Calendar, slots: range, solar_wp: int) -> list[float]:
    """Load minus solar. A time of day with no history gets that of a typical home."""
    return [
        _typical_w(calendar.local(slot).time(), solar_wp) * calendar.slot_hours if known is None else known
        for slot, known in zip(slots, _medians(history_wh, calendar, slots), strict=True)
    ]


def outdoor_c(history_c: Mapping[int, float], calendar: Calendar, slots: range) -> list[float]:
    past = _recent(history_c, calendar, slots.start)
    otherwise = median(past.values()) if past else _COLD_START_OUTDOOR_C
    return [otherwise if known is None else known for known in _medians(history_c, calendar, slots)]


def _medians(history: Mapping[int, float], calendar: Calendar, slots: range) -> list[float | None]:
    """The median of the last week at each slot's local time, since habits follow the clock."""
    by_time: dict[time, list[float]] = defaultdict(list)
    for slot, value in _recent(history, calendar, slots.start).items():
        by_time[calendar.local(slot).time()].append(value)
    return [median(past) if (past := by_time[calendar.local(slot).time()]) else None for slot in slots]


def _recent(history: Mapping[int, float], calendar: Calendar, before: int) -> dict[int, float]:
    past = [slot for slot in history if slot < before]
    oldest = max(past, default=0) - HISTORY_DAYS * 24 * 60 // calendar.slot_minutes
    return {slot: history[slot] for slot in past if slot > oldest}


def _typical_w(local: time, solar_wp: int) -> float:
    hour = local.hour + local.minute / 60
    load_w = 200 if hour < 6 else 600 if 17 <= hour < 22 else 350
    # Cautious: a roof that gives more than was offered costs its owner little.
    return load_w - 0.3 * solar_wp * max(0.0, math.sin(math.pi * (hour - 7) / 11))
