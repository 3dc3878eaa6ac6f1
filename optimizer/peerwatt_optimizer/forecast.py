"""Forecasts from a home's own past, and from the weather where that is given.

A forecaster is made for one moment, and a history ends at that moment, so there is no way to look ahead.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt_market.home import DAY_MINUTES
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.linear import Array

HISTORY_DAYS = 21

_LOAD_HALF_LIFE_DAYS = 6.0
_AIR_HALF_LIFE_DAYS = 1.5
_OTHER_KIND_OF_DAY = 0.6  # A weekday's weight in a weekend's forecast, and the other way round.
_TYPICAL_WEIGHT = 0.01  # That of the cold start, against 1 for yesterday.
_LOAD_MEMORY_HOURS, _AIR_MEMORY_HOURS = 1.5, 12.0  # For how long a present surprise is expected to last.
_TYPICAL_OUTDOOR_C = 8.0
_TYPICAL_YIELD = 0.85  # Of a roof's rating, at 1000 W/m2 on level ground.
_YIELD_DOUBT = 150.0**2  # In (W/m2)^2: the spread of irradiance at which a home's own yield counts as much.
_COLD_START_YIELD = 0.3  # Of a roof's rating, at noon. A roof that gives more than was offered costs its owner little.
_LOAD_SURPRISE_KEPT = 0.6  # The share of the latest slot's surprise that is expected to go on.
_CLOCK_BLOCK_SLOTS = 256  # Local times are slow to work out, so they are cached in blocks.


class History(NamedTuple):
    """A home's `history_slots` before now, with NaN for what is not known."""

    net_wh: Array  # The meter less the devices: load minus solar.
    outdoor_c: Array


@dataclass(frozen=True)
class Weather:
    """The weather, past and expected, over the slots of the history and the forecast together. NaN where not known."""

    outdoor_c: Array
    irradiance: Array  # In W/m2.


class Forecast(NamedTuple):
    """What a home can expect in each slot."""

    load_wh: Array
    solar_wh: Array
    outdoor_c: Array


def history_slots(calendar: Calendar) -> int:
    """How many past slots a forecast is made from."""
    return HISTORY_DAYS * DAY_MINUTES // calendar.slot_minutes


class Forecaster:
    """Forecasts `slots`, the first of which has just begun."""

    def __init__(self, calendar: Calendar, slots: range, weather: Weather | None = None) -> None:
        self.slots, self.hours, self._weather = slots, calendar.slot_hours, weather
        self._past = past = history_slots(calendar)
        minutes, weekend = _clock(calendar, range(slots.start - past, slots.stop))
        self.minutes = minutes[past:].astype(float)
        # Habits follow the clock, so slots are compared by local time, also across a clock change.
        self._slots_a_day = DAY_MINUTES // calendar.slot_minutes
        self._time_of_day = minutes // calendar.slot_minutes
        age_days = np.arange(past, 0, -1) * self.hours / 24
        same_kind = np.where(weekend[:past] == weekend[-1], 1, _OTHER_KIND_OF_DAY)
        self._load_weights = 0.5 ** (age_days / _LOAD_HALF_LIFE_DAYS) * same_kind
        self._air_weights = 0.5 ** (age_days / _AIR_HALF_LIFE_DAYS)
        lead_hours = np.arange(1, len(slots) + 1) * self.hours
        self._load_surprise_left = _LOAD_SURPRISE_KEPT * np.exp(-lead_hours / _LOAD_MEMORY_HOURS)
        self._air_surprise_left = np.exp(-lead_hours / _AIR_MEMORY_HOURS)
        hour = (np.arange(self._slots_a_day) + 0.5) * self.hours
        self._typical_load_wh = np.select([hour < 6, (hour >= 17) & (hour < 22)], [200, 600], 350) * self.hours
        self._daylight = np.maximum(0, np.sin(np.pi * (hour - 7) / 11))
        self._night = (hour < 4) | (hour > 22)

    def forecast(self, history: History, solar_wp: int) -> Forecast:
        """One home's load, solar and outdoor temperature. With no history, they are a typical home's."""
        return Forecast(*self.load_and_solar(history.net_wh, solar_wp), self._outdoor(history.outdoor_c))

    def load_and_solar(self, net_wh: Array, solar_wp: int) -> tuple[Array, Array]:
        """One home's load and solar, from its net load. The irradiance tells them apart, or else the night's load."""
        past, ahead, full_wh = self._past, self._time_of_day[self._past :], solar_wp * self.hours
        if solar_wp and self._weather and self._covers(self._weather.irradiance, net_wh):
            solar_wh = self._solar(net_wh, self._weather.irradiance, full_wh)
            load_wh = net_wh + solar_wh[:past]
            profile_wh = self._profile(load_wh, self._load_weights, self._typical_load_wh)
            return np.maximum(self._expected(profile_wh, load_wh), 0), solar_wh[past:]
        typical_wh = self._typical_load_wh - _COLD_START_YIELD * full_wh * self._daylight
        profile_wh = self._profile(net_wh, self._load_weights, typical_wh)
        expected_wh, night_wh = self._expected(profile_wh, net_wh), profile_wh[self._night].min()
        solar_wh = np.clip(night_wh - expected_wh, 0, full_wh) * ~self._night[ahead]
        return expected_wh + solar_wh, solar_wh

    def _covers(self, irradiance: Array, net_wh: Array) -> bool:
        """Whether the irradiance is known for all that is to come, and for a third of the readings."""
        known = np.isfinite(irradiance)
        read = np.isfinite(net_wh)
        return bool(known[self._past :].all() and 3 * known[: self._past][read].sum() >= read.sum())

    def _solar(self, net_wh: Array, irradiance: Array, full_wh: float) -> Array:
        """Regresses the meter on the irradiance for each time of day, which learns the roof's aspect and shade."""
        past, weights, time = self._past, self._load_weights, self._time_of_day[: self._past]
        known = np.isfinite(net_wh + irradiance[:past])
        nothing = np.zeros(self._slots_a_day)
        sun, net = (
            np.where(known, values - self._profile(np.where(known, values, np.nan), weights, nothing)[time], 0)
            for values in (irradiance[:past], net_wh)
        )
        together, spread = (
            _smooth(np.bincount(time, weights * sun * other, self._slots_a_day)) for other in (-net, sun)
        )
        wh_per_unit = (together + _YIELD_DOUBT * _TYPICAL_YIELD * full_wh / 1000) / (spread + _YIELD_DOUBT)
        solar_wh: Array = np.clip(wh_per_unit[self._time_of_day] * irradiance, 0, full_wh)
        return solar_wh

    def _expected(self, profile_wh: Array, past_wh: Array) -> Array:
        return self._with_surprise(_smooth(profile_wh), past_wh, self._load_surprise_left)

    def _outdoor(self, past_c: Array) -> Array:
        if self._weather:
            past_c = np.where(np.isfinite(past_c), past_c, self._weather.outdoor_c[: self._past])
        known = past_c[np.isfinite(past_c)]
        typical = np.full(self._slots_a_day, known[-self._slots_a_day :].mean() if len(known) else _TYPICAL_OUTDOOR_C)
        profile = self._profile(past_c, self._air_weights, typical)
        own = self._with_surprise(profile, past_c, self._air_surprise_left)
        if self._weather is None:
            return own
        given = self._weather.outdoor_c[self._past :]
        return np.where(np.isfinite(given), given, own)

    def _profile(self, past: Array, weights: Array, typical: Array) -> Array:
        """The weighted mean for each time of day. A mean, and not a median, so that the homes' errors cancel."""
        known, time = np.isfinite(past), self._time_of_day[: self._past]
        total = np.bincount(time, np.where(known, past * weights, 0), self._slots_a_day)
        profile: Array = (total + _TYPICAL_WEIGHT * typical) / (
            np.bincount(time, known * weights, self._slots_a_day) + _TYPICAL_WEIGHT
        )
        return profile

    def _with_surprise(self, profile: Array, past: Array, share: Array) -> Array:
        """The profile for the slots ahead, plus a share of how far the latest slot was from it."""
        surprise = past[-1] - profile[self._time_of_day[self._past - 1]]
        expected: Array = profile[self._time_of_day[self._past :]] + (share * surprise if np.isfinite(surprise) else 0)
        return expected


def _smooth(by_time: Array) -> Array:
    wrapped = np.concatenate((by_time[-1:], by_time, by_time[:1]))
    smooth: Array = 0.2 * wrapped[:-2] + 0.6 * by_time + 0.2 * wrapped[2:]
    return smooth


def _clock(calendar: Calendar, slots: range) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each slot, the minute of the local day and whether it is a weekend."""
    first_block, skipped = divmod(slots.start, _CLOCK_BLOCK_SLOTS)
    blocks = [_clock_block(calendar, block) for block in range(first_block, slots.stop // _CLOCK_BLOCK_SLOTS + 1)]
    minutes, weekend = np.concatenate(blocks)[skipped : skipped + len(slots)].T
    return minutes, weekend


@lru_cache(maxsize=64)
def _clock_block(calendar: Calendar, block: int) -> NDArray[np.int64]:
    times = map(calendar.local, range(block * _CLOCK_BLOCK_SLOTS, (block + 1) * _CLOCK_BLOCK_SLOTS))
    return np.array([(time.hour * 60 + time.minute, time.weekday() >= 5) for time in times])
