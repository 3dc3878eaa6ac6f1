"""The two things that a gateway signs (EIP-712): a day's orders and a slot's reading."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

from msgspec import Meta, Struct

from peerwatt_market import book
from peerwatt_market.crypto import is_canonical, keccak, recover, unhex
from peerwatt_market.statement import Quality
from peerwatt_market.units import Index, Price, Wh

SIGNING_VERSION = "1"
MAX_DAY_SLOTS = 104

_DOMAIN_TYPE = keccak(b"EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)")
_READING_TYPE = keccak(b"Reading(uint32 home,uint32 slot,int24 energyWh,uint8 quality)")
_ORDERS_TYPE = keccak(b"DayOrders(uint32 home,uint32 firstSlot,bytes orders)")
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
        return keccak(_READING_TYPE + _words(self.home, self.slot, self.energy_wh, self.quality))


class DayOrders(Struct, frozen=True):
    """An energy and a limit price for each slot of a market day. Zero energy is no order."""

    home: Index
    first_slot: Index
    orders: Annotated[tuple[tuple[Wh, Price], ...], Meta(max_length=MAX_DAY_SLOTS)]

    @property
    def escrow(self) -> int:
        return sum(book.escrow(energy_wh, price) for energy_wh, price in self.orders)

    def pack(self) -> bytes:
        return b"".join(wh.to_bytes(3, signed=True) + price.to_bytes(4, signed=True) for wh, price in self.orders)

    @classmethod
    def unpack(cls, home: int, first_slot: int, packed: bytes) -> Self:
        chunks = (packed[i : i + _ORDER_BYTES] for i in range(0, len(packed), _ORDER_BYTES))
        orders = ((int.from_bytes(c[:3], signed=True), int.from_bytes(c[3:], signed=True)) for c in chunks)
        return cls(home, first_slot, tuple(orders))

    def struct_hash(self) -> bytes:
        return keccak(_ORDERS_TYPE + _words(self.home, self.first_slot) + keccak(self.pack()))


@dataclass(frozen=True)
class Domain:
    """Ties a signature to one contract on one chain."""

    chain_id: int
    contract: str

    def digest(self, message: Reading | DayOrders) -> bytes:
        return keccak(b"\x19\x01" + self._separator + message.struct_hash())

    def signer(self, message: Reading | DayOrders, signature: bytes) -> str | None:
        """Who the contract would find to have signed `message`."""
        return recover(self.digest(message), signature) if is_canonical(signature) else None

    @cached_property
    def _separator(self) -> bytes:
        names = keccak(b"Peerwatt") + keccak(SIGNING_VERSION.encode())
        return keccak(_DOMAIN_TYPE + names + _words(self.chain_id, int.from_bytes(unhex(self.contract))))


def _words(*values: int) -> bytes:
    return b"".join(value.to_bytes(32, signed=True) for value in values)
