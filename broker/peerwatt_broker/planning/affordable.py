"""Cuts a day's orders to those for which a home can put up collateral."""

from collections.abc import Sequence

import msgspec

from peerwatt_market.book import Order
from peerwatt_market.collateral import Collateral, within_tariff
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms


def within_collateral(day: DayOrders, tariffs: Sequence[Tariff], terms: Terms, budget: int) -> DayOrders:
    """The orders, with those that need collateral shrunk alike until `budget` covers it.

    The contract refuses a day as a whole, and a smaller order still earns something.
    """
    needed = []
    for (energy_wh, price), tariff in zip(day.orders, tariffs, strict=True):
        booked = within_tariff(Order(0, energy_wh, price), tariff)
        needed.append(Collateral.for_energy(terms, tariff).escrow(energy_wh, booked.limit_price))
    total, budget = sum(needed), max(budget, 0)
    if total <= budget:
        return day
    shrunk = []
    for (energy_wh, price), held in zip(day.orders, needed, strict=True):
        size_wh = abs(energy_wh) * budget // total if held else abs(energy_wh)
        shrunk.append((size_wh if energy_wh > 0 else -size_wh, price))
    return msgspec.structs.replace(day, orders=tuple(shrunk))
