from datetime import date

import numpy as np

from peerwatt_files.meters.chart import power_by_day
from peerwatt_files.meters.history import read_history
from peerwatt_files.options import Options
from peerwatt_market.slots import Calendar
from tests.files.known_home import ZONE, lines, rows
from tests.support.commands import one_message, peerwatt_json


def test_a_day_is_drawn_by_its_clock_and_a_skipped_hour_stays_empty(saved):
    calendar = Calendar(60, ZONE)
    slots = range(calendar.day(date(2025, 3, 29)).start, calendar.day(date(2025, 3, 30)).stop)
    text = lines("Start,kWh", *(f"{calendar.local(slot):%F %H:%M},{calendar.local(slot).hour % 5}" for slot in slots))
    first_day, kw = power_by_day(read_history(saved(text), Options(timezone=ZONE)), "import", 3600)
    expected = np.array([np.arange(24.0) % 5] * 2)
    expected[1, 2] = np.nan
    assert first_day == (date(2025, 3, 29) - date(1970, 1, 1)).days
    np.testing.assert_allclose(kw, expected)


def test_the_command_draws_each_flow_and_the_mean_day(saved, tmp_path):
    path = saved(lines("Start;MPRN;Import kWh;Export kWh", rows("{s:%F %H:%M};1001;{i};{x}")), "$a_$.csv")
    result = peerwatt_json("history", path, "--plot", tmp_path / "year.svg")
    picture = (tmp_path / "year.svg").read_text()
    assert all(text in picture for text in (f"Export: {result['export_kwh']:.1f} kWh", "The mean day", "$a_$.csv"))
    assert (result["meter"], result["estimated"], result["placeholders"]) == ("1001", [], [])
    assert "must end in .png" in one_message("history", path, "--plot", path)
