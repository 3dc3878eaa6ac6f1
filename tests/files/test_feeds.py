import json
from datetime import date
from decimal import Decimal

import pytest

from peerwatt_files.grid.carbon import read_carbon
from peerwatt_files.options import Options
from peerwatt_files.prices.prices import read_prices
from peerwatt_files.prices.tariffs import FeedSettings, TariffSettings, TariffSource
from peerwatt_files.weather import fetch_weather, read_weather
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Period, Tariff
from peerwatt_runtime.errors import PeerwattError
from tests.support.shared import DATA

CALENDAR = Calendar(30, "Europe/London")
DAY, NEXT = CALENDAR.day(date(2024, 6, 14)), CALENDAR.day(date(2024, 6, 15))  # A Friday and a Saturday.
FLAT = Period("00:00", Decimal("0.3"), Decimal("0.1"))


def answer(slots, price):
    rows = [{"start": CALENDAR.start(s), "end": CALENDAR.end(s), "price": price, "unit": "EUR/MWh"} for s in slots]
    return json.dumps({"data": rows})


@pytest.mark.shared_data
@pytest.mark.parametrize(
    ("name", "options", "count", "lowest"),
    [
        ("awattar_at_2023-07-02_60min.json", {}, 24, -500_000),
        ("awattar_at_2025-10-26_15min.json", {}, 100, 3280),
        ("entsoe_day_ahead_DE-LU_2024.csv", {}, 6647, -135_450),
        ("entsoe_day_ahead_FR_2020.csv", {}, 8784, -75_820),
        ("nordpool_elspot_2019-10.csv", {"column": "SE3", "timezone": "Europe/Oslo"}, 745, 2850),
        ("octopus_agile_export_london_2020.csv", {"unit": "p/kWh"}, 17_568, 0),
        ("octopus_agile_import_api_2020.csv", {"unit": "p/kWh"}, 17_568, -107_835),
        ("octopus_agile_import_export_2022-11_2023-12.csv", {"timezone": "Europe/London"}, 19_918, -199_400),
    ],
)
def test_a_sample_of_prices_loads_or_names_the_setting_that_it_needs(name, options, count, lowest):
    if options:
        with pytest.raises(PeerwattError, match=f"`{next(iter(options))}`"):
            read_prices(DATA / "prices" / name)
    values = read_prices(DATA / "prices" / name, Options(**options)).series.values
    assert (len(values), values.min()) == (count, lowest)


@pytest.mark.shared_data
def test_the_samples_of_carbon_and_weather_load():
    utc, hours = Options(timezone="UTC"), Calendar(60, "UTC")
    carbon = [read_carbon(path, utc) for path in sorted((DATA / "prices").glob("carbon*"))]
    assert [each.g_per_kwh(hours, each.slots(hours))[0] for each in carbon] == [150.5, 458, 72]
    bedford = read_weather(DATA / "weather/bedford_metoffice_hourly_2013.csv", utc)
    assert bedford.outdoor_c(hours, hours.day(date(2013, 1, 1)))[:2] == [7.25, 7.15]
    table, epw = (read_weather(DATA / f"weather/pvgis_tmy_45N_8E.{kind}") for kind in ("csv", "epw"))
    assert epw.outdoor_c(CALENDAR, DAY) == table.outdoor_c(CALENDAR, DAY)
    assert epw.irradiance_w_m2(CALENDAR, DAY) == table.irradiance_w_m2(CALENDAR, DAY)
    assert max(epw.irradiance_w_m2(CALENDAR, DAY)) > 100


def test_import_and_export_prices_come_from_one_file_and_are_averaged_to_slots(saved):
    rows = [f"2024-06-13T23:{15 * n:02}Z,{10 + n},{n}" for n in range(4)]
    path = saved("\n".join(["from,Import (p/kWh),Export (p/kWh)", *rows]))
    assert read_prices(path).by_slot(CALENDAR, DAY)[:3] == [105_000, 125_000, None]
    assert read_prices(path, side="export").by_slot(CALENDAR, DAY)[:3] == [5000, 25_000, None]


def test_a_weather_service_gives_temperatures_at_its_times_and_sunshine_up_to_them(service):
    times = [f"2024-06-14T0{hour}:00" for hour in range(3)]
    hourly = {"time": times, "temperature_2m": [50, 68, 68], "shortwave_radiation": [0, 100, None]}
    units = {"temperature_2m": "°F", "shortwave_radiation": "W/m²"}
    service.body = json.dumps({"latitude": 51.5, "utc_offset_seconds": 3600, "hourly_units": units, "hourly": hourly})
    weather = fetch_weather(service.url)
    assert weather.outdoor_c(CALENDAR, DAY)[:3] == [12.5, 17.5, 20]
    assert (weather.irradiance_w_m2(CALENDAR, DAY)[:3], weather.latitude) == ([100, 100, None], 51.5)


def test_a_period_for_some_days_or_months_overrides_the_general_one():
    weekend = Period("00:00", Decimal("0.2"), Decimal(0), days=("sat", "sun"))
    winter = Period("16:00", Decimal("0.5"), Decimal(0), months=(12, 1))
    source = TariffSource(TariffSettings(periods=[FLAT, weekend, winter]), CALENDAR)
    days = DAY, NEXT, CALENDAR.day(date(2024, 12, 2))
    assert [source.day(day, 0, 1).tariffs[40].retail for day in days] == [300_000, 200_000, 500_000]
    with pytest.raises(ValueError, match="no period applies on mon"):
        TariffSettings(periods=[weekend])
    with pytest.raises(ValueError, match="2 periods start at 00:00"):
        TariffSettings(periods=[FLAT, FLAT])


def test_a_url_is_asked_on_its_schedule_until_the_prices_are_in(service):
    feed = FeedSettings(url=service.url + "/?from={start}", factor=Decimal("1.2"), markup=Decimal("0.05"))
    source = TariffSource(TariffSettings(periods=[FLAT], retail=feed), CALENDAR)
    service.body = answer(DAY[:10], 100)
    assert source.day(DAY, 0, 9000) is None
    service.body = answer(DAY, 100)
    assert source.day(DAY, 899, 9000) is None
    day = source.day(DAY, 900, 9000)
    assert (day.tariffs, day.fallback) == ([Tariff(170_000, 100_000)] * 48, None)
    assert source.day(DAY, 5000, 9000) == day
    assert service.requests == ["/?from=2024-06-13T23:00:00Z"] * 2


@pytest.mark.parametrize(("fallback", "retail"), [("periods", 300_000), ("previous-day", 80_000)])
@pytest.mark.parametrize(("status", "cause"), [(503, "status 503"), (302, "redirects")])
def test_late_prices_fall_back_at_the_deadline_and_say_why(service, fallback, retail, status, cause):
    feed = FeedSettings(url=service.url + "/?key=hidden")
    source = TariffSource(TariffSettings(periods=[FLAT], retail=feed, fallback=fallback), CALENDAR)
    service.body = answer(DAY, 80)
    source.day(DAY, 0, 1)
    service.status = status
    assert source.day(NEXT, 10, 20) is None
    assert cause in source.problem
    day = source.day(NEXT, 20, 20)
    assert day.tariffs == [Tariff(retail, 100_000)] * 48
    assert cause in day.fallback
    assert "hidden" not in day.fallback
    assert len(service.requests) == 3
