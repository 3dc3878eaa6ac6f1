"""What a home gains by false orders on measured homes, with no change to any meter.

Twenty London homes, of which the first ten have 4 kWp, on every 13th day of 2013, scaled to a year. Honest homes order
their mean of the last 14 days at the grid's prices. A liar knows the zone's forecasts, and not its meters.
"""

import csv
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np

from peerwatt_market.book import Order
from peerwatt_market.community import Market
from peerwatt_market.settlement import Metered
from peerwatt_market.tariff import Tariff
from tests.support.shared import DATA

TARIFF = Tariff(retail=280_000, export=80_000)
RETAIL, EXPORT = TARIFF.retail, TARIFF.export
HOMES, ROOFS = 20, 10
ROOF, FLAT, FRIEND = 5, 12, 13  # The liars' seats.
BIG_WH = 10_000  # The most that a gateway signs by default.

_SLOTS_A_DAY = 48
_DAYS = range(15, 365, 13)
_TO_YEAR = 365 / len(_DAYS) / 10**9


class Lie(NamedTuple):
    """`orders` takes a slot's forecasts, and gives the liars' energies and limits by seat."""

    liars: list[int]
    orders: Callable[[np.ndarray], dict[int, tuple[int, int]]]


class Effect(NamedTuple):
    """For a year. `below_grid` counts the neighbours who then pay over half a unit more than with the grid alone."""

    gain: float
    below_grid: int


def _by_supply(seat, when_short, in_a_glut):
    """One home's order depends on whether the zone expects to import. None is its honest one."""

    def orders(forecasts):
        order = when_short if forecasts.sum() > 0 else in_a_glut
        return {} if order is None else {seat: order}

    return Lie([seat], orders)


def _pair(first, second, price):
    """Two homes order a trade of their own, at the price that `price` picks from the zone's net forecast."""
    return Lie([first, second], lambda f: {first: (BIG_WH, price(f.sum())), second: (-BIG_WH, price(f.sum()))})


LIES = {
    "a flat bids 10 kWh when supply is short": _by_supply(FLAT, (BIG_WH, RETAIL), None),
    "a flat offers 10 kWh at retail": _by_supply(FLAT, (-BIG_WH, RETAIL), (-BIG_WH, RETAIL)),
    "the same, but bids 10 kWh at export in a glut": _by_supply(FLAT, (-BIG_WH, RETAIL), (BIG_WH, EXPORT)),
    "a flat offers 10 kWh at export": _by_supply(FLAT, (-BIG_WH, EXPORT), (-BIG_WH, EXPORT)),
    "a flat bids 10 kWh at export": _by_supply(FLAT, (BIG_WH, EXPORT), (BIG_WH, EXPORT)),
    "a flat bids its need at export": Lie([FLAT], lambda f: {FLAT: (f[FLAT], EXPORT)}),
    "a flat bids at a hundred times retail": Lie([FLAT], lambda f: {FLAT: (BIG_WH, 100 * RETAIL)}),
    "a flat orders nothing": Lie([FLAT], lambda _: {FLAT: (0, 0)}),
    "a roof asks the retail price": Lie([ROOF], lambda f: {ROOF: (f[ROOF], RETAIL)} if f[ROOF] < 0 else {}),
    "a roof offers 10 kWh in a glut": _by_supply(ROOF, None, (-BIG_WH, EXPORT)),
    "a roof offers 10 kWh at retail": Lie([ROOF], lambda f: {ROOF: (-BIG_WH, RETAIL)} if f[ROOF] < 0 else {}),
    "a roof bids 10 kWh at retail while it exports": Lie(
        [ROOF], lambda f: {ROOF: (BIG_WH, RETAIL)} if f[ROOF] < 0 else {}
    ),
    "a roof orders nothing": Lie([ROOF], lambda _: {ROOF: (0, 0)}),
    "two flats wash 10 kWh": Lie([FLAT, FRIEND], lambda _: {FLAT: (BIG_WH, RETAIL), FRIEND: (-BIG_WH, EXPORT)}),
    "two flats wash 10 kWh at export": _pair(FLAT, FRIEND, lambda _: EXPORT),
    "a flat and a roof wash 10 kWh at retail": _pair(FLAT, ROOF, lambda _: RETAIL),
}


def measure(terms, zones=1):
    """Returns what the honest community saves in a year, and each lie's effect."""
    meters, _ = _year()
    grid_only = (meters * np.where(meters > 0, RETAIL, EXPORT)).sum(axis=0) * _TO_YEAR
    honest = _bills(terms, zones, lambda _: {})
    effects = {}
    for name, lie in LIES.items():
        paid = _bills(terms, zones, lie.orders)
        below_grid = np.delete(paid > grid_only + 0.5, lie.liars).sum()
        effects[name] = Effect((honest - paid)[lie.liars].sum(), int(below_grid))
    return (grid_only - honest).sum(), effects


def _bills(terms, zone_count, false_orders):
    """Each home's bill for a year. Homes are dealt to the zones in turn."""
    zones = [list(range(first, HOMES + 1, zone_count)) for first in range(1, zone_count + 1)]
    market, totals = Market(terms, zones), np.zeros(HOMES)
    for slot, (meters, forecasts) in enumerate(zip(*_year(), strict=True)):
        wanted = {place: (wh, RETAIL if wh > 0 else EXPORT) for place, wh in enumerate(forecasts)}
        wanted |= false_orders(forecasts)
        books = [
            [Order(seat, int(wh), limit) for seat, (wh, limit) in enumerate(wanted[home - 1] for home in zone) if wh]
            for zone in zones
        ]
        metered = {home: Metered(wh) for home, wh in enumerate(meters.tolist(), 1)}
        for home, lines in market.settle(slot, TARIFF, market.clear(books, TARIFF, slot), metered).items():
            totals[home - 1] += sum(line.cost for line in lines)
    return totals * _TO_YEAR


@cache
def _year():
    """Returns the sampled slots' meters and forecasts, in Wh by slot and home."""
    loads = [load for path in sorted((DATA / "households/lcl_2013").glob("*.csv")) if (load := _load(path)) is not None]
    with (DATA / "weather/bedford_metoffice_hourly_2013.csv").open() as file:
        sun_w_per_m2 = [float(row[3]) for row in list(csv.reader(file))[1:]]
    # The station stamps each hour at its end.
    roof_wh = np.repeat(np.roll(sun_w_per_m2, -1), 2) * 0.85 * 4 / 2
    net = np.array(loads).T - np.outer(roof_wh, np.arange(HOMES) < ROOFS)
    by_day = net.round().reshape(365, _SLOTS_A_DAY, HOMES)
    meters = np.concatenate([by_day[day] for day in _DAYS])
    forecasts = np.concatenate([by_day[day - 14 : day].mean(axis=0) for day in _DAYS])
    return meters.astype(int), forecasts.round().astype(int)


def _load(path):
    """A home's half hours of 2013 in Wh; None if a hundred or more are missing."""
    load = np.full(365 * _SLOTS_A_DAY, np.nan)
    with path.open() as file:
        for _, stamp, kwh in list(csv.reader(file))[1:]:
            when = (
                datetime.strptime(f"{stamp}Z", "%m/%d/%Y %H:%M%z")
                if "/" in stamp
                else datetime.fromisoformat(f"{stamp[:19]}Z")
            )
            if when.year == 2013 and kwh.strip() not in ("", "Null"):
                load[(when - when.replace(month=1, day=1, hour=0, minute=0, second=0)) // timedelta(minutes=30)] = (
                    float(kwh) * 1000
                )
    return np.nan_to_num(load) if np.isnan(load).sum() < 100 else None
