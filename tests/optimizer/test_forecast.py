from datetime import date

import numpy as np
import pytest

from benchmarks.planning_forecasts import errors
from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, History, Weather
from tests.support.shared import DATA

CALENDAR = Calendar(30, "Europe/London")
DAY = CALENDAR.day(date(2026, 6, 17))
PAST = forecast.history_slots(CALENDAR)
UNKNOWN = np.full(PAST, np.nan)


def sunshine():
    """Each day has its own cloud, and the roof faces east."""
    shape = np.maximum(0, np.sin(np.pi * (np.arange(48) - 12) / 28)) * (np.arange(48) < 40)
    irradiance = np.outer(np.random.default_rng(1).uniform(100, 900, 22), shape)
    return irradiance.ravel(), (irradiance * np.linspace(2.4, 0.4, 48)).ravel()


def test_a_home_with_no_history_gets_a_typical_day():
    load_wh, solar_wh, outdoor_c = Forecaster(CALENDAR, DAY).forecast(History(UNKNOWN, UNKNOWN), 4000)
    assert 4000 < load_wh.sum() < 12_000
    assert solar_wh[0] == 0 < solar_wh[24] < 2000
    assert outdoor_c == pytest.approx(8)


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 46), (date(2026, 10, 25), 50)])
def test_a_habit_keeps_its_local_time_when_the_clocks_change(day, slots):
    day = CALENDAR.day(day)
    net_wh = np.array([900.0 * (f"{CALENDAR.local(s):%H:%M}" == "18:00") for s in range(day.start - PAST, day.start)])
    load_wh = Forecaster(CALENDAR, day).forecast(History(net_wh, UNKNOWN), 0).load_wh
    assert (len(load_wh), f"{CALENDAR.local(day[load_wh.argmax()]):%H:%M}") == (slots, "18:00")


def test_a_present_surprise_moves_the_next_hour_and_not_the_evening():
    net_wh = np.full(PAST, 200.0)
    net_wh[-1] = 1200
    load_wh = Forecaster(CALENDAR, DAY).forecast(History(net_wh, UNKNOWN), 0).load_wh
    assert load_wh[0] > 500
    assert load_wh[36] == pytest.approx(200, abs=2)


def test_the_weather_gives_the_temperature_and_teaches_the_roofs_aspect():
    irradiance, solar_wh = sunshine()
    history = History(200 - solar_wh[:PAST], UNKNOWN)
    plain = Forecaster(CALENDAR, DAY).forecast(history, 4000)
    informed = Forecaster(CALENDAR, DAY, Weather(np.full(PAST + 48, 17.0), irradiance)).forecast(history, 4000)
    plain_miss, informed_miss = (np.abs(f.solar_wh - solar_wh[PAST:]).mean() for f in (plain, informed))
    assert informed_miss < 20 < plain_miss
    assert informed.outdoor_c == pytest.approx(17)


@pytest.mark.parametrize("missing", [slice(PAST), slice(PAST + 20, None)])
def test_weather_that_lacks_the_past_or_part_of_the_day_is_not_used_for_solar(missing):
    irradiance, solar_wh = sunshine()
    irradiance[missing], history = np.nan, History(200 - solar_wh[:PAST], UNKNOWN)
    informed = Forecaster(CALENDAR, DAY, Weather(np.full(PAST + 48, np.nan), irradiance)).forecast(history, 4000)
    assert np.array_equal(informed, Forecaster(CALENDAR, DAY).forecast(history, 4000))


@pytest.mark.shared_data
@pytest.mark.parametrize(("folder", "minutes"), [("lcl_2013", 30), ("citylearn_2022", 60)])
def test_on_measured_homes_the_forecast_beats_yesterday(folder, minutes):
    _, (ours, yesterday) = errors(DATA / "households" / folder, minutes, most_homes=5)
    assert (ours < yesterday).all()
