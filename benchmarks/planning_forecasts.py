"""The day-ahead forecast's error on measured homes, beside that of taking yesterday as the forecast.

Usage: planning_forecasts.py [FOLDER], where FOLDER holds lcl_2013/ and citylearn_2022/.
"""

import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, History
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.homes import measured

HOUSEHOLDS = Path(__file__).parents[2] / "shared" / "data" / "households"


def errors(folder: Path, minutes: int, most_homes: int | None = None) -> tuple[int, Array]:
    """The homes, and in W, the mean absolute and root mean square error (columns) of ours and yesterday's (rows).

    Each day of a year is forecast two hours before it begins. Load is net of solar where a home has any.
    """
    homes = [measured.read(path) for path in measured.files_in(folder)[:most_homes]]
    calendar = Calendar(60 if minutes == 60 else 30, homes[0].timezone)
    days = [calendar.day(date(2013, 1, 1) + timedelta(day)) for day in range(2, 365)]
    past, day_slots = forecast.history_slots(calendar), 24 * 60 // minutes
    first = days[0].start - 2 * day_slots - past
    times = [calendar.local(slot) for slot in range(first + past, days[-1].stop)]
    series = []
    for home in homes:
        net_w = np.array([home.load_w.get(time) for time in times], dtype=float)
        if home.solar_w_per_wp and home.solar_wp:
            net_w -= home.solar_wp * np.array([home.solar_w_per_wp(time) for time in times])
        if np.isfinite(net_w).all():
            series.append((np.concatenate((np.full(past, np.nan), net_w * calendar.slot_hours)), home.solar_wp or 0))
    misses = []
    for day in days:
        now = day.start - 120 // minutes
        forecaster, ahead = Forecaster(calendar, range(now, day.stop)), np.array(day) - first
        for net_wh, solar_wp in series:
            history = History(net_wh[now - first - past : now - first], np.full(past, np.nan))
            load_wh, solar_wh, _ = forecaster.forecast(history, solar_wp)
            # Yesterday is given in full, though its last two hours are not yet known.
            misses.append(np.array([(load_wh - solar_wh)[-len(day) :], net_wh[ahead - day_slots]]) - net_wh[ahead])
    miss_w = np.hstack(misses) / calendar.slot_hours
    return len(series), np.array([np.abs(miss_w).mean(axis=1), np.sqrt((miss_w**2).mean(axis=1))]).T


def main() -> None:
    """Prints the forecasts' errors on each set of measured homes."""
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else HOUSEHOLDS
    for name, minutes in (("lcl_2013", 30), ("citylearn_2022", 60)):
        homes, (ours, yesterday) = errors(folder / name, minutes)
        print(
            f"{name}, {homes} homes: mean absolute error {ours[0]:.0f} W against {yesterday[0]:.0f} W for yesterday; "
            f"root mean square {ours[1]:.0f} W against {yesterday[1]:.0f} W. "
            f"Target: below both, {'met' if (ours < yesterday).all() else 'MISSED'}."
        )


if __name__ == "__main__":
    main()
