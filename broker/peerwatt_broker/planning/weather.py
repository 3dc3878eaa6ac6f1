"""The weather that the operator names, kept fresh. Planning goes on without it when it fails."""

import numpy as np

from peerwatt_broker.settings import WeatherSettings
from peerwatt_files import weather
from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_runtime.errors import PeerwattError, Problems

_REFRESH_SECONDS = 1800


class WeatherSource:
    """The latest weather from the file or URL of `[weather]`."""

    def __init__(self, settings: WeatherSettings, calendar: Calendar, problems: Problems) -> None:
        self._settings, self._calendar, self._problems = settings, calendar, problems
        self._latest: weather.WeatherSeries | None = None
        self._read_at = 0.0

    def refresh(self, now: float) -> None:
        """Reads the weather again every half hour. A failure becomes a problem, and the last series stays."""
        if 0 <= now - self._read_at < _REFRESH_SECONDS:
            return
        self._read_at, given = now, self._settings
        with self._problems.watch("weather"):
            if given.file:
                latest = weather.read_weather(given.file, given)
            else:
                latest = weather.fetch_weather(given.url or "", given)
            self._latest = latest
            slot = self._calendar.slot_at(now)
            slots = range(slot, slot + 1)
            if latest.outdoor_c(self._calendar, slots) == latest.irradiance_w_m2(self._calendar, slots) == [None]:
                raise PeerwattError("it has nothing for the present time")

    def over(self, slots: range) -> forecast.Weather | None:
        """The weather for a forecast of `slots`, with the history before them; None if none was ever read."""
        if self._latest is None:
            return None
        slots = range(slots.start - forecast.history_slots(self._calendar), slots.stop)
        series = self._latest.outdoor_c, self._latest.irradiance_w_m2
        return forecast.Weather(*(np.array(read(self._calendar, slots), dtype=float) for read in series))
