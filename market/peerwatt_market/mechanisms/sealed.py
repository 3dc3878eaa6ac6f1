"""A slot's orders as the quotations and sealed bids of Guo et al. 2023."""

from collections import Counter
from collections.abc import Sequence

from peerwatt_market.book import Fill, Order, sides
from peerwatt_market.mechanisms import lots
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot


def quote(orders: Sequence[Order], homes: Sequence[int], slot: int, ends_at: int) -> dict[Lot, list[Bid]]:
    """Turns a book into sealed lots and their bids.

    Each offer becomes a quotation, and buyers bid for the cheapest that others have not bid for in full.

    Those who are left then contest the last one. Winners pay what they bid, so a buyer bids halfway between the
    seller's price and its own limit. `homes` are by seat.
    """
    bids, offers = sides(orders, slot)
    placed: dict[Lot, list[Bid]] = {}
    waiting, unclaimed_wh = iter(offers), 0
    lot = None
    for order in bids:
        wanted_wh = order.energy_wh
        while wanted_wh:
            if not unclaimed_wh and (offer := next(waiting, None)) and offer.limit_price <= order.limit_price:
                lot = Lot(homes[offer.seat], slot, ends_at, Commodity.ENERGY, True, offer.energy_wh, offer.limit_price)
                placed[lot], unclaimed_wh = [], -lot.quantity
            home = homes[order.seat]
            if lot is None or lot.limit_price > order.limit_price or (placed[lot] and placed[lot][-1].home == home):
                break
            quantity = min(wanted_wh, unclaimed_wh or -lot.quantity)
            placed[lot].append(Bid(home, quantity, (order.limit_price + lot.limit_price) // 2, order.tier))
            wanted_wh, unclaimed_wh = wanted_wh - quantity, max(unclaimed_wh - quantity, 0)
    return placed


def clear(orders: Sequence[Order], homes: Sequence[int], slot: int) -> dict[int, Fill]:
    """The fills by seat, once every lot of `quote` is awarded."""
    seat_of = {homes[order.seat]: order.seat for order in orders}
    energy_wh, payment = Counter[int](), Counter[int]()
    for lot, bids in quote(orders, homes, slot, 0).items():
        for winner in lots.award(lot, bids):
            for home, signed_wh in ((winner.home, winner.quantity), (lot.home, -winner.quantity)):
                energy_wh[seat_of[home]] += signed_wh
                payment[seat_of[home]] += signed_wh * winner.price
    return {seat: Fill(wh, payment[seat]) for seat, wh in energy_wh.items()}
