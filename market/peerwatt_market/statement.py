"""A home's statement: its lines, and the one word in which the contract sums them up."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from peerwatt_market.crypto import keccak

EMPTY_DIGEST = bytes(20)


class Quality(IntEnum):
    MEASURED = 0
    ESTIMATED = 1
    HELD = 2  # Implausible: not billed until the operator has reviewed it.
    MISSING = 3


class Kind(IntEnum):
    SLOT = 0
    CORRECTION = 1  # For a reading that came after its slot was settled.


# Each field of a packed line, in order: its name, its width in bytes, and whether it has a sign.
_LAYOUT = (
    ("slot", 4, False),
    ("quality", 1, False),
    ("kind", 1, False),
    ("position_wh", 3, True),
    ("metered_wh", 3, True),
    ("pooled_wh", 4, True),
    ("payment", 8, True),
    ("adjustment", 8, True),
)


@dataclass(frozen=True)
class Line:
    """One home's slot. `payment` is for its position, `adjustment` for metered minus position."""

    slot: int
    quality: Quality
    kind: Kind
    position_wh: int
    metered_wh: int
    pooled_wh: int
    payment: int
    adjustment: int

    @property
    def cost(self) -> int:
        return self.payment + self.adjustment

    @property
    def local_wh(self) -> int:
        """Energy from neighbours, or if negative, to them: through the auction and the pool together."""
        return self.position_wh + self.pooled_wh

    def pack(self) -> bytes:
        return b"".join(int(getattr(self, name)).to_bytes(size, signed=sign) for name, size, sign in _LAYOUT)

    @classmethod
    def unpack(cls, word: bytes) -> Self:
        if len(word) != 32 or word[4] > max(Quality) or word[5] > max(Kind):
            raise ValueError(f"0x{word.hex()} is not a statement line")
        values, offset = [], 0
        for _, size, sign in _LAYOUT:
            values.append(int.from_bytes(word[offset : offset + size], signed=sign))
            offset += size
        slot, quality, kind, *amounts = values
        return cls(slot, Quality(quality), Kind(kind), *amounts)


@dataclass(frozen=True)
class Account:
    """A home's storage word. A negative balance is arrears with the retailer."""

    balance: int
    lines: int
    digest: bytes

    @classmethod
    def unpack(cls, word: bytes) -> Self:
        return cls(int.from_bytes(word[23:], signed=True), int.from_bytes(word[20:23]), word[:20])


def extend(digest: bytes, packed_lines: Iterable[bytes]) -> bytes:
    """The running digest of a statement once these lines are added to it."""
    for line in packed_lines:
        digest = keccak(digest + bytes(12) + line)[:20]
    return digest
