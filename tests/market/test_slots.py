from datetime import date
from decimal import Decimal

import pytest

from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Period, time_of_use


@pytest.mark.parametrize(
    ("minutes", "zone", "day", "slots"),
    [
        (30, "Europe/London", date(2026, 3, 29), 46),
        (30, "Europe/London", date(2026, 10, 25), 50),
        (15, "Europe/Berlin", date(2026, 3, 29), 92),
        (15, "Europe/Berlin", date(2026, 10, 25), 100),
        (60, "Asia/Kolkata", date(2026, 6, 1), 24),
    ],
)
def test_a_market_day_is_a_local_day(minutes, zone, day, slots):
    calendar = Calendar(minutes, zone)
    found = calendar.day(day)
    assert len(found) == slots
    assert {calendar.day_of(slot) for slot in found} == {found}


def test_the_last_period_of_a_tariff_runs_past_midnight():
    calendar = Calendar(60, "Europe/London")
    periods = [Period("07:00", Decimal("0.3"), Decimal(0)), Period("22:00", Decimal("-0.01"), Decimal(0))]
    retail = [tariff.retail for tariff in time_of_use(periods, calendar, calendar.day(date(2026, 7, 1)))]
    assert retail == [-10_000] * 7 + [300_000] * 15 + [-10_000] * 2
