"""What a gateway signs (EIP-712): a slot's reading, a day's orders, and its moves in bilateral auctions."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Annotated, NamedTuple, Self

from msgspec import Meta, Struct

from peerwatt_market import book
from peerwatt_market.mechanisms.lots import Lot
from peerwatt_market.protocol.crypto import is_canonical, keccak, recover, unhex
from peerwatt_market.statement import Quality
from peerwatt_market.units import MAX_MONEY, Index, Price, Wh

SIGNING_VERSION = "1"
MAX_DAY_SLOTS = 104

_DOMAIN_TYPE = keccak(b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)")
_READING_TYPE = keccak(b"Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)")
_ORDERS_TYPE = keccak(b"DayOrders(uint32 home,uint32 firstSlot,uint16 elasticity,bytes orders)")
_MOVE_TYPE = keccak(b"Move(uint8 action,uint32 home,uint256 lot,int64 amount,bytes32 commitment)")
_ORDER_BYTES = 7


class Reading(Struct, frozen=True):
    """A slot's net metered energy. Signed, it is the delivery confirmation."""

    home: Index
    slot: Index
    energy_wh: Wh
    quality: Quality = Quality.MEASURED

    def __post_init__(self) -> None:
        if self.quality is Quality.MISSING:
            raise ValueError("a reading cannot be missing")

    def struct_hash(self) -> bytes:
        """Its EIP-712 hash."""
        return keccak(_READING_TYPE + _words(self.home, self.slot, self.energy_wh, self.quality))


class DayOrders(Struct, frozen=True):
    """An energy and a limit price for each slot of a market day. Zero energy is no order."""

    home: Index
    first_slot: Index
    orders: Annotated[tuple[tuple[Wh, Price], ...], Meta(max_length=MAX_DAY_SLOTS)]
    elasticity: Annotated[int, Meta(ge=0, lt=2**16)] = book.DEFAULT_ELASTICITY

    @property
    def escrow(self) -> int:
        """The most that these orders can cost at their limits."""
        return sum(book.escrow(energy_wh, price) for energy_wh, price in self.orders)

    def pack(self) -> bytes:
        """The orders as the contract takes them: seven bytes for each slot."""
        return b"".join(wh.to_bytes(3, signed=True) + price.to_bytes(4, signed=True) for wh, price in self.orders)

    @classmethod
    def unpack(cls, home: int, first_slot: int, packed: bytes, elasticity: int = book.DEFAULT_ELASTICITY) -> Self:
        """The reverse of `pack`."""
        chunks = (packed[i : i + _ORDER_BYTES] for i in range(0, len(packed), _ORDER_BYTES))
        orders = ((int.from_bytes(c[:3], signed=True), int.from_bytes(c[3:], signed=True)) for c in chunks)
        return cls(home, first_slot, tuple(orders), elasticity)

    def struct_hash(self) -> bytes:
        """Its EIP-712 hash."""
        return keccak(_ORDERS_TYPE + _words(self.home, self.first_slot, self.elasticity) + keccak(self.pack()))


class Action(IntEnum):
    """What a move does: open or cancel a lot, bid openly, or commit to a sealed bid."""

    OPEN = 0
    BID = 1
    COMMIT = 2
    CANCEL = 3


class Move(NamedTuple):
    """One step of a home in a bilateral auction.

    `amount` is an open bid's price, or a sealed bid's deposit. None can take effect twice, so none has a nonce.
    """

    action: Action
    home: Index
    lot: Lot
    amount: Annotated[int, Meta(ge=-MAX_MONEY, le=MAX_MONEY)] = 0
    commitment: bytes = bytes(32)

    def struct_hash(self) -> bytes:
        """Its EIP-712 hash."""
        return keccak(_MOVE_TYPE + _words(self.action, self.home, self.lot.pack(), self.amount) + self.commitment)


@dataclass(frozen=True)
class Domain:
    """Ties a signature to one contract on one chain."""

    chain_id: int
    contract: str

    def digest(self, message: Reading | DayOrders | Move) -> bytes:
        """What a key signs for `message`."""
        return keccak(b"\x19\x01" + self._separator + message.struct_hash())

    def signer(self, message: Reading | DayOrders | Move, signature: bytes) -> str | None:
        """Who the contract would find to have signed `message`."""
        return recover(self.digest(message), signature) if is_canonical(signature) else None

    @cached_property
    def _separator(self) -> bytes:
        names = keccak(b"Peerwatt") + keccak(SIGNING_VERSION.encode())
        return keccak(_DOMAIN_TYPE + names + _words(self.chain_id, int.from_bytes(unhex(self.contract))))


def _words(*values: int) -> bytes:
    return b"".join(value.to_bytes(32, signed=True) for value in values)
