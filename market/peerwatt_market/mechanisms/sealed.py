"""A slot's orders as the quotations and sealed bids of Guo et al. 2023."""

import heapq
from collections import Counter
from collections.abc import Sequence

from peerwatt_market.book import Fill, Order, sides
from peerwatt_market.mechanisms import lots
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot


def quote(orders: Sequence[Order], homes: Sequence[int], slot: int, ends_at: int) -> dict[Lot, list[Bid]]:
    """Each offer becomes a quotation. Each buyer bids for the one with the most energy not yet bid for.

    Winners pay what they bid, so a buyer bids halfway between the seller's price and its own limit.
    `homes` are by seat.
    """
    bids, offers = sides(orders, slot)
    quotations = [Lot(homes[o.seat], slot, ends_at, Commodity.ENERGY, True, o.energy_wh, o.limit_price) for o in offers]
    placed: dict[Lot, list[Bid]] = {lot: [] for lot in quotations}
    # Buyers come from the lowest limit up, so the quotations that they can afford only grow.
    affordable: list[tuple[int, int]] = []
    for order in reversed(bids):
        while len(affordable) < len(offers) and offers[len(affordable)].limit_price <= order.limit_price:
            heapq.heappush(affordable, (offers[len(affordable)].energy_wh, len(affordable)))
        if affordable:
            unclaimed, place = affordable[0]
            lot = quotations[place]
            quantity = min(order.energy_wh, -lot.quantity)
            placed[lot].append(Bid(homes[order.seat], quantity, (order.limit_price + lot.limit_price) // 2, order.tier))
            heapq.heapreplace(affordable, (unclaimed + quantity, place))
    return {lot: its_bids for lot, its_bids in placed.items() if its_bids}


def clear(orders: Sequence[Order], homes: Sequence[int], slot: int) -> dict[int, Fill]:
    seat_of = {homes[order.seat]: order.seat for order in orders}
    energy_wh, payment = Counter[int](), Counter[int]()
    for lot, bids in quote(orders, homes, slot, 0).items():
        for winner in lots.award(lot, bids):
            for home, signed_wh in ((winner.home, winner.quantity), (lot.home, -winner.quantity)):
                energy_wh[seat_of[home]] += signed_wh
                payment[seat_of[home]] += signed_wh * winner.price
    return {seat: Fill(wh, payment[seat]) for seat, wh in energy_wh.items()}
