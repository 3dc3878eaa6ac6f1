"""Prices in the shapes in which exchanges and suppliers publish them."""

# ruff: noqa: E501

import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from peerwatt_files.options import Options
from peerwatt_files.prices.prices import read_prices
from peerwatt_files.prices.tariffs import FeedSettings, TariffSettings, TariffSource
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Period
from peerwatt_runtime.errors import PeerwattError
from tests.files.known_home import lines, workbook

CALENDAR = Calendar(30, "UTC")
DAY = CALENDAR.day(date(2026, 11, 10))
MIDNIGHT = CALENDAR.start(DAY.start)
HOURS = [MIDNIGHT + 3600 * hour for hour in range(24)]
RISING = [100_000 + 1000 * (slot // 2) for slot in range(48)]  # 100 EUR/MWh, and 1 more each hour.


def iso(seconds):
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def rates(*rows):
    """A supplier's list of rates, from each start and end in hours after midnight, and pence."""
    results = [
        {"value_exc_vat": round(pence / 1.05, 4), "value_inc_vat": pence, "valid_from": iso(MIDNIGHT + start * 3600)}
        | {"valid_to": end and iso(MIDNIGHT + end * 3600)}
        for start, end, pence in reversed(rows)
    ]
    return json.dumps({"count": len(rows), "next": None, "results": results})


def entsoe(*series):
    """A document with a series for each sequence, kind of curve and prices by position."""
    text = ""
    for sequence, curve, prices in series:
        points = "".join(f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in prices)
        key = "classificationSequence_AttributeInstanceComponent.position"
        text += f"""<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><{key}>{sequence}</{key}>
            <price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType><Period><timeInterval>
            <start>2026-11-10T00:00Z</start><end>2026-11-11T00:00Z</end></timeInterval><resolution>PT60M</resolution>
            {points}</Period></TimeSeries>"""
    return f'<?xml version="1.0"?><Publication_MarketDocument xmlns="urn:iec">{text}</Publication_MarketDocument>'


def records(hours, key="price", first=100):
    return [{"timestamp": time, key: first + HOURS.index(time)} for time in hours]


def sheet(hours):
    return lines("Start;EUR/MWh", *(f"{iso(time)};{100 + HOURS.index(time)}" for time in hours))


AREAS = json.dumps({"success": True, "data": {"ee": records(HOURS, first=50), "fi": records(HOURS)}})
HOURLY = list(enumerate(range(100, 124), 1))
PER_MWH, PENCE = {"unit": "EUR/MWh"}, {"unit": "p/kWh"}
SHAPES = {
    "four_areas": (AREAS, PER_MWH | {"column": "fi"}, RISING),
    "unequal_intervals": (rates((-18.5, 0.5, 28), (0.5, 5.5, 8.5), (5.5, 24.5, 28)), PENCE, [280_000] + [85_000] * 10 + [280_000] * 37),
    "open_ended": (rates((-9600, None, 15)), PENCE, [150_000] * 48),
    "open-ended-after-others": (rates((-9600, -4800, 10), (-4800, 12, 12), (12, None, 15)), PENCE, [120_000] * 24 + [150_000] * 24),
    "parallel_arrays": (json.dumps({"unix_seconds": HOURS, "price": list(range(100, 124)), "unit": "EUR / MWh"}), {}, RISING),
    "pairs": (json.dumps({"series": [[time * 1000, 100 + n] for n, time in enumerate(HOURS)]}), PER_MWH, RISING),
    "by-time": (json.dumps({"prices": {iso(time): 100 + n for n, time in enumerate(HOURS)}}), PER_MWH, RISING),
    "today-and-tomorrow": (json.dumps({"today": records(HOURS[:12]), "tomorrow": records(HOURS[12:])}), PER_MWH, RISING),
    "a-sheet-for-each-part": (workbook(Morning=sheet(HOURS[:12]), Evening=sheet(HOURS[12:])), {}, RISING),
    "entsoe": (entsoe((2, "A01", [(n, 7) for n in range(1, 25)]), (1, "A01", HOURLY)), {}, RISING),
    "entsoe-second-auction": (entsoe((2, "A01", HOURLY), (1, "A03", [(1, 7)])), {"column": "sequence 2"}, RISING),
    "entsoe-without-repeats": (entsoe((1, "A03", [(1, 80.125), (7, -5)])), {}, [80_125] * 12 + [-5000] * 36),
    "nordpool_macroman_prices": (
        "\r".join(["Elspot Prices in DKK/MWh;;;", ";Hours;DK1;DK2", *(f"10-11-2026;{h:02}\xa0-\xa0{(h + 1) % 24:02};{100 + h},0;7,5" for h in range(24))]).encode("mac_roman"),
        {"column": "DK1", "timezone": "UTC", "dates": "dmy"}, RISING,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SHAPES)
def test_prices_of_each_shape_give_every_slot_its_price(saved, name):
    content, options, expected = SHAPES[name]
    assert read_prices(saved(content), Options(**options)).by_slot(CALENDAR, DAY) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (AREAS, "'data ee price', 'data fi price' could each be the price; choose one with the setting `column`"),
        (entsoe((2, "A01", HOURLY)), "only the prices of a second auction"),
        ("<Acknowledgement><Reason><text>No matching data</text></Reason></Acknowledgement>", "No matching data"),
    ],
    ids=["areas", "auction", "none"],
)
def test_prices_that_may_be_the_wrong_ones_are_not_taken(saved, content, cause):
    with pytest.raises(PeerwattError, match=cause):
        read_prices(saved(content), Options(**PER_MWH))


def source(**feeds):
    return TariffSource(TariffSettings(periods=[Period("00:00", Decimal("0.3"), Decimal("0.1"))], **feeds), CALENDAR)


def test_a_feed_that_is_known_to_end_early_is_neither_awaited_nor_a_problem(saved):
    path = saved(rates(*((n / 2, (n + 1) / 2, 20) for n in range(46))))
    unknown = source(retail=FeedSettings(file=path, **PENCE))
    assert unknown.day(DAY, 0, 9000) is None
    assert 'set `ends_at = "23:00"`' in unknown.day(DAY, 9000, 9000).fallback
    day = source(retail=FeedSettings(file=path, ends_at="23:00", **PENCE)).day(DAY, 0, 9000)
    assert ([tariff.retail for tariff in day.tariffs], day.fallback) == ([200_000] * 46 + [300_000] * 2, None)
    assert "2 took the periods'" in day.notes[-1]


def test_a_price_paid_for_export_that_is_written_as_negative_can_be_inverted(service):
    times = [{"startTime": iso(time + 1), "endTime": iso(time + 3600)} for time in HOURS]
    channels = {"general": 30, "feedIn": -8}
    service.body = json.dumps([t | {"channelType": name, "perKwh": p} for t in times for name, p in channels.items()])
    feed = FeedSettings(url=service.url + "/?from={start_digits}", unit="c/kWh", factor=Decimal(-1))
    assert {tariff.export for tariff in source(export=feed).day(DAY, 0, 1).tariffs} == {80_000}
    assert service.requests == ["/?from=202611100000"]
