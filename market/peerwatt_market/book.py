"""One slot's orders, and the positions that a mechanism makes of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import compress
from operator import eq, itemgetter
from typing import NamedTuple, Self

from msgspec import Struct

from peerwatt_market.protocol.words import pack_fields, unpack_signed_fields

DEFAULT_ELASTICITY = 400

_MIX = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1
_ORDER_BITS = 8, 16, 16, 24, 32
_POSITION_BITS = 24, 64, 64, 24


class Order(NamedTuple):
    """One home's order for one slot: a bid if `energy_wh` is positive, an offer if it is negative.

    A seat is a home's place in its zone. `elasticity`, in hundredths, matters only in a negotiation. `tier` is the
    home's record of reliability.
    """

    seat: int
    energy_wh: int
    limit_price: int
    elasticity: int = DEFAULT_ELASTICITY
    tier: int = 0

    def pack(self) -> int:
        """The word that the contracts call an `Order`."""
        return pack_fields((self.tier, self.elasticity, self.seat, self.energy_wh, self.limit_price), _ORDER_BITS)


limit_price_of = itemgetter(Order._fields.index("limit_price"))


# As named tuples, the fills of a large book would take as long to build and collect as the rest of its clearing.
class Fill(Struct, frozen=True, gc=False):
    """The part of an order that trades, and what the home pays for it."""

    energy_wh: int
    payment: int


class Position(NamedTuple):
    """What a home bought or sold in its zone, what it pays for that, and the escrow that settling frees.

    `between_wh` is what its zone's trader bought or sold for it elsewhere.
    """

    energy_wh: int = 0
    payment: int = 0
    escrow: int = 0
    between_wh: int = 0

    def pack(self) -> int:
        """The word that the contracts call a `Position`."""
        return pack_fields((self.between_wh, self.escrow, self.payment, self.energy_wh), _POSITION_BITS)

    @classmethod
    def unpack(cls, word: int) -> Self:
        """The reverse of `pack`."""
        between_wh, held, payment, energy_wh = unpack_signed_fields(word, _POSITION_BITS)
        return cls(energy_wh, payment, held, between_wh)


def escrow(energy_wh: int, limit_price: int) -> int:
    """The most that an order can cost: a bid at a positive price, or an offer at a negative one."""
    return max(0, energy_wh * limit_price)


def lottery(slot: int, number: int) -> int:
    """Draws a number that breaks ties, differently in every slot.

    Each step can be undone, so no two numbers draw the same.
    """
    mixed = (slot << 32 | number) * _MIX & _WORD
    return (mixed ^ mixed >> 32) * _MIX & _WORD


def sides(orders: Sequence[Order], slot: int) -> tuple[list[Order], list[Order]]:
    """The bids and the offers: best price first, then the highest tier, then by the slot's lottery."""
    bids = [order for order in orders if order.energy_wh > 0]
    offers = [order for order in orders if order.energy_wh < 0]
    return _cheapest_first(bids, slot, -1)[::-1], _cheapest_first(offers, slot, 1)


def _cheapest_first(side: list[Order], slot: int, sign: int) -> list[Order]:
    """The lottery is the slow part, so only orders with equal prices draw. A `sign` of -1 puts its winners last."""
    side.sort(key=limit_price_of)
    prices = list(map(limit_price_of, side))
    for price in set(compress(prices, map(eq, prices, prices[1:]))):
        tied = slice(bisect_left(prices, price), bisect_right(prices, price))
        side[tied] = sorted(side[tied], key=lambda order: sign * (-order.tier << 64 | lottery(slot, order.seat)))
    return side


def ranking(orders: Sequence[Order], slot: int) -> list[int]:
    """Indices into `orders`, bids and then offers: the sorting that a submitter does for the contract."""
    index_of = {order.seat: index for index, order in enumerate(orders)}
    bids, offers = sides(orders, slot)
    return [index_of[order.seat] for order in bids + offers]


def welfare(orders: Sequence[Order], fills: dict[int, Fill]) -> int:
    """What the traded energy is worth to its buyers, less what it is worth to its sellers, at their limits."""
    return sum(order.limit_price * fills[order.seat].energy_wh for order in orders if order.seat in fills)
