"""Generated weather and household load. The same seed and time always give the same values."""

import math
import random
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache

_LATITUDE = math.radians(52)


@dataclass(frozen=True)
class GeneratedWeather:
    """Sun and air roughly like those of lowland England, shared by the whole community."""

    seed: int

    def solar_w_per_wp(self, local: datetime) -> float:
        """What a roof gives at a local time, as a share of its rating."""
        standard = local - (local.dst() or timedelta())
        declination = math.radians(23.44) * math.sin(2 * math.pi * (_day_of_year(standard) - 81) / 365)
        hour_angle = math.pi * (_hour(standard) - 12) / 12
        elevation = math.sin(_LATITUDE) * math.sin(declination)
        elevation += math.cos(_LATITUDE) * math.cos(declination) * math.cos(hour_angle)
        clearness = 0.55 + 0.45 * _noise(self.seed, "sky", local.date())
        clouds = 0.8 + 0.2 * _noise(self.seed, "cloud", local.date(), local.hour)
        return max(0.0, elevation) * clearness * clouds

    def outdoor_c(self, local: datetime) -> float:
        """The temperature at a local time: the season, a spell of some days, and the time of day."""
        season = 10 - 6.5 * math.cos(2 * math.pi * (_day_of_year(local) - 20) / 365)
        today, tomorrow = (_noise(self.seed, "air", local.date() + timedelta(days)) for days in (0, 1))
        spell = 5 * (today + (tomorrow - today) * _hour(local) / 24 - 0.5)
        return season + spell + 3.5 * math.cos(math.pi * (_hour(local) - 15) / 12)


def load_w(seed: int, home: int, local: datetime) -> float:
    """A base load, a morning and an evening peak at the household's own times, and the odd appliance."""
    factor, appliance_w = _chance_of_half_hour(seed, home, local.date(), local.hour, local.minute // 30)
    return _habit_w(seed, home, _hour(local)) * factor + appliance_w


@lru_cache(maxsize=4096)
def _habit_w(seed: int, home: int, hour: float) -> float:
    size, early, late, daytime = (_noise(seed, trait, home) for trait in ("size", "early", "late", "daytime"))

    def peak(at: float, width: float) -> float:
        return math.exp(-(((hour - at) / width) ** 2))

    habit_w = 150 + 450 * peak(6.5 + 2 * early, 1) + 500 * daytime * peak(13, 3) + 800 * peak(18 + 2 * late, 2)
    return (0.6 + 0.8 * size) * habit_w


@lru_cache(maxsize=4096)
def _chance_of_half_hour(seed: int, home: int, day: date, hour: int, half: int) -> tuple[float, int]:
    """What a half hour makes of the habit, and the power of any appliance."""
    half_hour = seed, home, day, hour, half
    appliance_w = 1500 if 7 <= hour < 22 and _noise("appliance", *half_hour) < 0.06 else 0
    return 0.7 + 0.6 * _noise("load", *half_hour), appliance_w


@lru_cache(maxsize=65536)
def _noise(*key: object) -> float:
    return random.Random("/".join(map(str, key))).random()


def _hour(local: datetime) -> float:
    return local.hour + local.minute / 60


def _day_of_year(local: datetime) -> int:
    return local.timetuple().tm_yday
