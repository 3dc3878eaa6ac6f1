"""The supply-demand-ratio price of Yang et al. 2021."""

from collections.abc import Sequence
from math import isqrt

from peerwatt_market import prorata
from peerwatt_market.book import Fill, Order, sides
from peerwatt_market.tariff import Tariff

MAX_QUARTERS = 32
_ONE = 10**18
_FINE = 10**6  # Prices are iterated this much finer than they are paid.
_MAX_ROUNDS = 64


def price(tariff: Tariff, supply_wh: int, demand_wh: int, quarters: int) -> int:
    """The price for this supply and demand: eq. 8 and 10, iterated until selling and buying price meet.

    It is rounded down. Their m is `quarters` / 4. Eq. 8 needs a positive export price. Without one, the price falls
    from retail to export with the ratio to the m.
    """
    if supply_wh >= demand_wh:
        return tariff.export
    ratio = supply_wh * _ONE // demand_wh
    root, power = isqrt(isqrt(ratio * _ONE) * _ONE), _ONE
    for _ in range(quarters):
        power = power * root // _ONE
    if tariff.export <= 0:
        return tariff.export + (tariff.retail - tariff.export) * (_ONE - power) // _ONE
    selling, buying = tariff.export * _FINE, tariff.retail * _FINE
    for _ in range(_MAX_ROUNDS):
        if buying - selling <= 1:
            break
        selling = buying * selling * _ONE // ((buying - selling) * power + selling * _ONE)
        buying = (selling * ratio + buying * (_ONE - ratio)) // _ONE
    return selling // _FINE


def clear(orders: Sequence[Order], tariff: Tariff, slot: int, quarters: int) -> dict[int, Fill]:
    """The fills by seat, all at the ratio's price.

    The orders that beat the retailer's prices set the ratio. Those that accept its price trade pro rata.
    """
    bids, offers = sides(orders, slot)
    demand_wh = sum(order.energy_wh for order in bids if order.limit_price >= tariff.export)
    supply_wh = sum(-order.energy_wh for order in offers if order.limit_price <= tariff.retail)
    found = price(tariff, supply_wh, demand_wh, quarters)
    willing = [order for order in bids + offers if order.energy_wh * (order.limit_price - found) >= 0]
    matched = prorata.match([order.energy_wh for order in willing], slot)
    return {order.seat: Fill(wh, wh * found) for order, wh in zip(willing, matched, strict=True) if wh}
