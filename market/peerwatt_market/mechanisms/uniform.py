"""The uniform-price double auction."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

from peerwatt_market import prorata
from peerwatt_market.book import Fill, Order, limit_price_of, sides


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
    return _fill(bids, last_bid, volume_wh, price, slot) | _fill(offers, last_offer, -volume_wh, price, slot)


def cross(bids: list[Order], offers: list[Order]) -> tuple[int, int, int]:
    """The volume that can trade, and the places of the marginal bid and offer."""
    demand = [0, *accumulate([order.energy_wh for order in bids])]
    supply = [0, *accumulate([-order.energy_wh for order in offers])]

    def affordable_wh(place: int) -> int:
        return supply[bisect_right(offers, bids[place].limit_price, key=limit_price_of)]

    # A bid trades if the bids before it leave any of the supply that it can afford.
    trading = bisect_left(range(len(bids)), True, key=lambda place: demand[place] >= affordable_wh(place))
    if trading == 0:
        return 0, 0, 0
    volume_wh = min(demand[trading], affordable_wh(trading - 1))
    return volume_wh, trading - 1, bisect_left(supply, volume_wh) - 1


def _fill(side: list[Order], marginal: int, volume_wh: int, price: int, slot: int) -> dict[int, Fill]:
    """`volume_wh` has the side's sign."""

    def ties(place: int) -> bool:
        return (side[place].limit_price, side[place].tier) == (side[marginal].limit_price, side[marginal].tier)

    first = bisect_left(range(marginal), True, key=ties)
    end = bisect_left(range(len(side)), True, marginal, key=lambda place: not ties(place))
    filled = [order.energy_wh for order in side[:first]]
    left_wh = volume_wh - sum(filled)
    filled += prorata.share_out([order.energy_wh for order in side[first:end]], max(left_wh, 0), max(-left_wh, 0), slot)
    return {order.seat: Fill(wh, wh * price) for order, wh in zip(side, filled, strict=False) if wh}
