"""One slot's orders, and the positions that a mechanism makes of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self


class Order(NamedTuple):
    """A bid if `energy_wh` is positive, an offer if it is negative. A seat is a home's place in its zone."""

    seat: int
    energy_wh: int
    limit_price: int

    def pack(self) -> int:
        return self.seat << 56 | self.energy_wh % 2**24 << 32 | self.limit_price % 2**32


class Fill(NamedTuple):
    energy_wh: int
    payment: int


class Position(NamedTuple):
    """What a home bought or sold in a slot, what it pays for that, and the escrow that settling frees."""

    energy_wh: int = 0
    payment: int = 0
    escrow: int = 0

    def pack(self) -> int:
        return self.escrow << 88 | self.payment % 2**64 << 24 | self.energy_wh % 2**24

    @classmethod
    def unpack(cls, word: int) -> Self:
        data = word.to_bytes(19)
        return cls(int.from_bytes(data[16:], signed=True), int.from_bytes(data[8:16], signed=True), word >> 88)


def escrow(energy_wh: int, limit_price: int) -> int:
    """The most that an order can cost: a bid at a positive price, or an offer at a negative one."""
    return max(0, energy_wh * limit_price)


def sides(orders: Sequence[Order]) -> tuple[list[Order], list[Order]]:
    """The bids and the offers, best price first and lowest seat first among equals."""
    bids = sorted((o for o in orders if o.energy_wh > 0), key=lambda o: (-o.limit_price, o.seat))
    offers = sorted((o for o in orders if o.energy_wh < 0), key=lambda o: (o.limit_price, o.seat))
    return bids, offers


def ranking(orders: Sequence[Order]) -> list[int]:
    """Indices into `orders`, bids and then offers: the sorting that a submitter does for the contract."""
    index_of = {order.seat: index for index, order in enumerate(orders)}
    bids, offers = sides(orders)
    return [index_of[order.seat] for order in bids + offers]
