"""The uniform-price double auction."""

from collections.abc import Sequence

from peerwatt_market import prorata
from peerwatt_market.book import Fill, Order, sides


def clear(orders: Sequence[Order], slot: int) -> dict[int, Fill]:
    """The fills by seat: as much trade as the limits allow, all at one price.

    The price is the midpoint of the last bid and offer to match, rounded down, so half a millionth goes
    to the buyers. Orders tied with either of those two in price and tier share what is left pro rata.
    """
    bids, offers = sides(orders, slot)
    volume_wh, last_bid, last_offer = cross(bids, offers)
    if volume_wh == 0:
        return {}
    price = (bids[last_bid].limit_price + offers[last_offer].limit_price) // 2
    filled = _fill(bids, last_bid, volume_wh, slot) | _fill(offers, last_offer, volume_wh, slot)
    return {seat: Fill(energy_wh, energy_wh * price) for seat, energy_wh in filled.items() if energy_wh}


def cross(bids: list[Order], offers: list[Order]) -> tuple[int, int, int]:
    """The volume that can trade, and the places of the marginal bid and offer."""
    volume_wh = last_bid = last_offer = 0
    b = o = demand_before = supply_before = 0
    while b < len(bids) and o < len(offers) and bids[b].limit_price >= offers[o].limit_price:
        last_bid, last_offer = b, o
        demand, supply = demand_before + bids[b].energy_wh, supply_before - offers[o].energy_wh
        volume_wh = min(demand, supply)
        if demand == volume_wh:
            b, demand_before = b + 1, demand
        if supply == volume_wh:
            o, supply_before = o + 1, supply
    return volume_wh, last_bid, last_offer


def _fill(side: list[Order], marginal: int, volume_wh: int, slot: int) -> dict[int, int]:
    price, tier = side[marginal].limit_price, side[marginal].tier
    tied = [order for order in side if order.limit_price == price and order.tier == tier]
    filled = {order.seat: order.energy_wh for order in side[: side.index(tied[0])]}
    left_wh = volume_wh - abs(sum(filled.values()))
    shares = prorata.split(left_wh, [abs(order.energy_wh) for order in tied], slot)
    for order, share in zip(tied, shares, strict=True):
        filled[order.seat] = share if order.energy_wh > 0 else -share
    return filled
