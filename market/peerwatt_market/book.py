"""One slot's orders, and the positions that a mechanism makes of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import compress
from operator import eq, itemgetter
from typing import NamedTuple, Self

from msgspec import Struct

DEFAULT_ELASTICITY = 400

_MIX = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1


class Order(NamedTuple):
    """A bid if `energy_wh` is positive, an offer if it is negative. A seat is a home's place in its zone.

    `elasticity`, in hundredths, matters only in a negotiation. `tier` is the home's record of reliability.
    """

    seat: int
    energy_wh: int
    limit_price: int
    elasticity: int = DEFAULT_ELASTICITY
    tier: int = 0

    def pack(self) -> int:
        head = self.tier << 32 | self.elasticity << 16 | self.seat
        return head << 56 | self.energy_wh % 2**24 << 32 | self.limit_price % 2**32


limit_price_of = itemgetter(Order._fields.index("limit_price"))


# As named tuples, the fills of a large book would take as long to build and collect as the rest of its clearing.
class Fill(Struct, frozen=True, gc=False):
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
        return self.between_wh % 2**24 << 152 | self.escrow << 88 | self.payment % 2**64 << 24 | self.energy_wh % 2**24

    @classmethod
    def unpack(cls, word: int) -> Self:
        data = word.to_bytes(22)
        between, escrow_, payment, energy = (
            int.from_bytes(data[start:end], signed=True) for start, end in ((0, 3), (3, 11), (11, 19), (19, 22))
        )
        return cls(energy, payment, escrow_, between)


def escrow(energy_wh: int, limit_price: int) -> int:
    """The most that an order can cost: a bid at a positive price, or an offer at a negative one."""
    return max(0, energy_wh * limit_price)


def lottery(slot: int, number: int) -> int:
    """Orders equals differently in every slot. Each step can be undone, so no two numbers draw the same."""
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
