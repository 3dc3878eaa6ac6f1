"""From the energy that a home expects to orders within its limits."""

from collections.abc import Sequence

from peerwatt_market.book import escrow
from peerwatt_market.home import Limits
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import to_money, to_price, to_wh


def for_day(
    expected_wh: Sequence[float], tariffs: Sequence[Tariff], limits: Limits, max_slot_wh: int
) -> tuple[tuple[int, int], ...]:
    """Bids up to the retail price and offers down to the export price: past those, the grid is better."""
    largest_wh = min(to_wh(limits.max_order_kwh), max_slot_wh)
    orders = []
    for expected, tariff in zip(expected_wh, tariffs, strict=True):
        energy_wh = min(max(round(expected), -largest_wh), largest_wh) if tariff.allows_trade else 0
        bid = min(tariff.retail, to_price(limits.max_buy_price))
        offer = max(tariff.export, to_price(limits.min_sell_price))
        orders.append((energy_wh, bid if energy_wh > 0 else offer))

    worst, budget = sum(escrow(*order) for order in orders), to_money(limits.max_day_cost)
    if worst <= budget:
        return tuple(orders)
    # The orders that can cost money shrink alike, rounding towards zero.
    return tuple(
        ((abs(wh) * budget // worst) * (1 if wh > 0 else -1) if escrow(wh, price) else wh, price)
        for wh, price in orders
    )
