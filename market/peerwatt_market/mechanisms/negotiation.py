"""The negotiation of Hua et al. 2022: prices move by each home's elasticity until one side is exhausted."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market.book import Fill, Order, ranking
from peerwatt_market.mechanisms import lots
from peerwatt_market.protocol.words import unpack_signed_fields
from peerwatt_market.tariff import Tariff

MAX_ROUNDS = 9  # The smallest step is an eighth of the spread, so by then every price is at its limit.


class Round(NamedTuple):
    """The best prices with which a round began, and the energy that it left unmatched."""

    best_bid: int
    best_offer: int
    demand_wh: int
    supply_wh: int

    @classmethod
    def unpack(cls, word: int) -> "Round":
        """Reads one word of the contract's trace."""
        return cls(*unpack_signed_fields(word, (64, 64, 64, 64)))


class NegotiationResult(NamedTuple):
    """The fills by seat, how each round went, and each round's ranking for the contract to check."""

    fills: dict[int, Fill]
    trace: list[Round]
    rankings: list[int]


def clear(orders: Sequence[Order], tariff: Tariff, slot: int) -> NegotiationResult:
    """Negotiates one slot.

    Buyers open at the export price and sellers at the retail price. Rounds alternate between the sellers' auctions, won
    at the highest bid, and the buyers' auctions, won at the lowest offer.
    """
    given = {order.seat: order for order in orders}
    opening = {order.seat: tariff.export if order.energy_wh > 0 else tariff.retail for order in orders}
    unfilled = [order._replace(limit_price=_bounded(order, opening[order.seat], tariff)) for order in orders]
    energy_wh, payment = Counter[int](), Counter[int]()
    trace: list[Round] = []
    rankings: list[int] = []
    while len(trace) < MAX_ROUNDS and len({order.energy_wh > 0 for order in unfilled}) == 2:
        rankings += (places := ranking(unfilled, slot))
        bids = [unfilled[place] for place in places if unfilled[place].energy_wh > 0]
        offers = [unfilled[place] for place in places[len(bids) :]]
        left = {order.seat: abs(order.energy_wh) for order in unfilled}
        next_bid = next_offer = 0
        while next_bid < len(bids) and next_offer < len(offers):
            bid, offer = bids[next_bid], offers[next_offer]
            owner, bidder = (bid, offer) if len(trace) % 2 else (offer, bid)
            if not lots.meets(owner.energy_wh, owner.limit_price, bidder.limit_price):
                break
            traded_wh = min(left[bid.seat], left[offer.seat])
            for seat, signed_wh in ((bid.seat, traded_wh), (offer.seat, -traded_wh)):
                left[seat] -= traded_wh
                energy_wh[seat] += signed_wh
                payment[seat] += signed_wh * bidder.limit_price
            if left[bid.seat] == 0:
                next_bid += 1
            if left[offer.seat] == 0:
                next_offer += 1
        unmatched = (sum(left[order.seat] for order in side) for side in (bids, offers))
        trace.append(Round(bids[0].limit_price, offers[0].limit_price, *unmatched))
        unfilled = [_conceded(given[o.seat], o.limit_price, left[o.seat], tariff) for o in unfilled if left[o.seat]]
    return NegotiationResult({seat: Fill(wh, payment[seat]) for seat, wh in energy_wh.items()}, trace, rankings)


def _conceded(order: Order, price: int, unmatched_wh: int, tariff: Tariff) -> Order:
    """Eq. 25 and 26, with the spread for the price, which may be zero, and the step between 1/8 and 1/2 of it."""
    spread = tariff.retail - tariff.export
    matched_wh = max(abs(order.energy_wh) - unmatched_wh, unmatched_wh)
    step = spread * unmatched_wh * 100 // (matched_wh * max(order.elasticity, 1))
    step = max(min(step, spread // 2), -(-spread // 8))
    sign = 1 if order.energy_wh > 0 else -1
    return order._replace(energy_wh=sign * unmatched_wh, limit_price=_bounded(order, price + sign * step, tariff))


def _bounded(order: Order, price: int, tariff: Tariff) -> int:
    """Eq. 27, and the home's own limit."""
    if order.energy_wh > 0:
        return min(price, order.limit_price, tariff.retail)
    return max(price, order.limit_price, tariff.export)
