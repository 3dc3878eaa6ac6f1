"""Random slots for property tests, and the worked example of docs/rules.md."""

from typing import NamedTuple

from hypothesis import strategies as st

from peerwatt_market.book import Order
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule

WORKED_EXAMPLE = {
    Rule.RETAILER: [-250_000_000, 380_000_000, 90_000_000],
    Rule.POOLED: [-262_500_000, 360_000_000, 82_500_000],
}

energies = st.integers(-3, 3) | st.integers(-50_000, 50_000)
# Few distinct prices, so that ties are common.
prices = st.sampled_from([-50_001, 0, 100_000, 300_000]) | st.integers(-500_000, 900_000)
tariffs = st.just(Tariff(300_000, 100_000)) | st.builds(Tariff, prices, prices)


class SlotCase(NamedTuple):
    tariff: Tariff
    orders: list[tuple[int, int]]
    metered_wh: list[int | None]

    @property
    def book(self):
        return [Order(seat, *order) for seat, order in enumerate(self.orders) if order[0]]

    @property
    def meters(self):
        return [SILENT if wh is None else Metered(wh) for wh in self.metered_wh]


def slot_cases(homes):
    def each(strategy):
        return st.lists(strategy, min_size=homes, max_size=homes)

    return st.builds(
        SlotCase, tariffs, each(st.tuples(energies, prices)), each(st.one_of(energies, energies, st.none()))
    )


books = st.lists(st.tuples(energies.filter(bool), prices), max_size=10).map(
    lambda orders: [Order(seat, *order) for seat, order in enumerate(orders)]
)
