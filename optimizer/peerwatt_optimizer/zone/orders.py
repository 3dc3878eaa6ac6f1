"""From the energy that a home expects to orders within its limits."""

from collections.abc import Sequence
from itertools import starmap

import numpy as np

from peerwatt_market.book import escrow
from peerwatt_market.home import Limits
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import to_money, to_price, to_wh
from peerwatt_optimizer.linear import Array


def for_day(
    expected_wh: Sequence[float] | Array,
    tariffs: Sequence[Tariff],
    limits: Limits,
    max_slot_wh: int,
    charge: Sequence[float] | None = None,
) -> tuple[tuple[int, int], ...]:
    """A day's orders, each as its energy in Wh and its limit price.

    It bids up to the retail price and offers down to the export price: past those, the grid is better.

    Given the battery's state of `charge` in each slot, both sides follow it instead: from the retail price when it is
    empty to the export price when it is full (Cui et al. 2024, eq. 7 and 8).
    """
    largest_wh = min(to_wh(limits.max_order_kwh), max_slot_wh)
    orders = []
    highest, lowest = to_price(limits.max_buy_price), to_price(limits.min_sell_price)
    energies_wh = np.rint(expected_wh).clip(-largest_wh, largest_wh).astype(int).tolist()
    for slot, (within_limit_wh, tariff) in enumerate(zip(energies_wh, tariffs, strict=True)):
        energy_wh = within_limit_wh if tariff.allows_trade else 0
        bid, offer = tariff.retail, tariff.export
        if charge is not None:
            bid = offer = round(tariff.retail - min(max(charge[slot], 0), 1) * (tariff.retail - tariff.export))
        orders.append((energy_wh, min(bid, highest) if energy_wh > 0 else max(offer, lowest)))

    worst, budget = sum(starmap(escrow, orders)), to_money(limits.max_day_cost)
    if worst <= budget:
        return tuple(orders)
    # The orders that can cost money shrink alike, rounding towards zero.
    shrunk = []
    for energy_wh, price in orders:
        size_wh = abs(energy_wh) * budget // worst if escrow(energy_wh, price) else abs(energy_wh)
        shrunk.append((size_wh if energy_wh > 0 else -size_wh, price))
    return tuple(shrunk)
