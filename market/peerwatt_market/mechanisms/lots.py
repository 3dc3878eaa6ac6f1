"""Bilateral auctions: one home's lot, and its neighbours' bids for it.

Open lots are the selling and buying contracts of Hua et al. 2022 and the auction of Hua et al. 2020. Sealed
ones are the quotations of Guo et al. 2023.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Annotated, NamedTuple, Self

from msgspec import Meta

from peerwatt_market.book import lottery
from peerwatt_market.protocol.crypto import keccak
from peerwatt_market.units import Index, Price, Wh

REVEAL_SECONDS = 600

_LAYOUT = (4, False), (4, False), (5, False), (1, False), (1, False), (3, True), (4, True)


class Commodity(IntEnum):
    """What a lot trades."""

    ENERGY = 0  # In Wh, at a price per kWh.
    ALLOWANCE = 1  # In grams, at a price per kg.


class Lot(NamedTuple):
    """Energy or allowance that one home auctions for one slot.

    Its owner buys if `quantity` is positive, and sells if it is negative. Packed, the terms are the lot's id.
    """

    home: Index
    slot: Index
    ends_at: Annotated[int, Meta(ge=0, lt=2**40)]
    commodity: Commodity
    sealed: bool
    quantity: Wh
    limit_price: Price

    def pack(self) -> int:
        """The word that the contracts call a `Lot`."""
        fields = (int(value).to_bytes(size, signed=sign) for value, (size, sign) in zip(self, _LAYOUT, strict=True))
        return int.from_bytes(b"".join(fields))

    @classmethod
    def unpack(cls, word: int) -> Self:
        """The reverse of `pack`. Raises ValueError for a word that is no lot."""
        if not 0 <= word < 2**176:
            raise ValueError(f"{word:#x} is not a lot")
        data, values = word.to_bytes(22), []
        for size, sign in _LAYOUT:
            values.append(int.from_bytes(data[:size], signed=sign))
            data = data[size:]
        home, slot, ends_at, commodity, sealed, quantity, limit_price = values
        if sealed > 1:
            raise ValueError(f"{word:#x} is not a lot")
        return cls(home, slot, ends_at, Commodity(commodity), bool(sealed), quantity, limit_price)


class Bid(NamedTuple):
    """A neighbour's answer to a lot.

    `quantity` has no sign. A bid for an open lot is for all of it.
    """

    home: int
    quantity: int
    price: int
    tier: int = 0

    def commitment(self, lot: Lot, salt: bytes) -> bytes:
        """The hash that stands for a sealed bid until it is revealed."""
        words = lot.pack(), self.home, self.quantity, self.price
        return keccak(b"".join(word.to_bytes(32, signed=True) for word in words) + salt)


def meets(lot_quantity: int, limit_price: int, price: int) -> bool:
    """Whether a lot's owner accepts a price."""
    return price <= limit_price if lot_quantity > 0 else price >= limit_price


def leader(lot: Lot, bids: Sequence[Bid]) -> Bid | None:
    """Who wins an open lot, given its bids as they came. A bid counts only if it beats the one before."""
    best = None
    for bid in bids:
        to_beat = lot.limit_price if best is None else best.price + (-1 if lot.quantity > 0 else 1)
        if meets(lot.quantity, to_beat, bid.price):
            best = bid
    return best


def ranked(lot: Lot, bids: Sequence[Bid]) -> list[Bid]:
    """A sealed lot's valid bids: the highest total amount first, then the larger quantity, tier and lottery.

    For a lot that buys, the total is what its owner saves.
    """

    def key(bid: Bid) -> tuple[int, ...]:
        amount = bid.quantity * (lot.limit_price - bid.price if lot.quantity > 0 else bid.price)
        return -amount, -bid.quantity, -bid.tier, lottery(lot.slot, bid.home)

    valid = (b for b in bids if 0 < b.quantity <= abs(lot.quantity) and meets(lot.quantity, lot.limit_price, b.price))
    return sorted(valid, key=key)


def award(lot: Lot, bids: Sequence[Bid]) -> list[Bid]:
    """A sealed lot's winners, each with the quantity that it gets at its own price."""
    left, winners = abs(lot.quantity), []
    for bid in ranked(lot, bids):
        if left:
            winners.append(bid._replace(quantity=min(bid.quantity, left)))
            left -= winners[-1].quantity
    return winners
