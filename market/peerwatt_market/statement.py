"""A home's statement: its lines, and the one word in which the contract sums them up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from peerwatt_market.protocol.crypto import keccak
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Scope

EMPTY_DIGEST = bytes(20)


class Quality(IntEnum):
    """How a reading is known."""

    MEASURED = 0
    ESTIMATED = 1
    HELD = 2  # Implausible: not billed until the operator has reviewed it.
    MISSING = 3


class Kind(IntEnum):
    """What a line is for. docs/rules.md says what each of its fields then means."""

    SLOT = 0
    CORRECTION = 1  # For a reading that came after its slot was settled.
    RELEASE = 2  # The operator let a held reading be billed.
    AMENDMENT = 3  # The operator put another reading in its place.
    SHORTFALL = 4
    SERVICE_FEE = 5
    GRID_FEE = 6
    BETWEEN_ZONES = 7
    ALLOWANCE = 8
    CARBON = 9
    RESHARE = 10  # The slot was billed again, as a reading in the zone came late or was amended.

    @property
    def is_reading(self) -> bool:
        """Whether the line rests on what the gateway signed for the slot."""
        return self in (Kind.SLOT, Kind.CORRECTION)

    @property
    def is_carbon(self) -> bool:
        """Whether the line's quantities are grams."""
        return self in (Kind.ALLOWANCE, Kind.CARBON)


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
    """One entry of a home's statement.

    In a slot's own line, `payment` is for the position and `adjustment` for metered minus position.
    """

    slot: int
    quality: Quality = Quality.MEASURED
    kind: Kind = Kind.SLOT
    position_wh: int = 0
    metered_wh: int = 0
    pooled_wh: int = 0
    payment: int = 0
    adjustment: int = 0

    @property
    def is_empty(self) -> bool:
        """Whether it moves neither energy nor money."""
        return not (self.position_wh or self.metered_wh or self.pooled_wh or self.payment or self.adjustment)

    @property
    def cost(self) -> int:
        """What the home pays for it; negative if the home is paid."""
        return self.payment + self.adjustment

    @property
    def local_wh(self) -> int:
        """Energy from neighbours, or if negative, to them: through the auction and the pool together."""
        return 0 if self.kind.is_carbon else self.position_wh + self.pooled_wh

    def grid_only_cost(self, tariff: Tariff) -> int:
        """What the line's metered energy would have cost with no market, in the scope `supply`."""
        if self.kind is Kind.SLOT:
            return tariff.grid_cost(self.metered_wh)
        return self.adjustment if self.kind in (Kind.CORRECTION, Kind.RELEASE, Kind.AMENDMENT) else 0

    def minus(self, other: "Line") -> "Line":
        """This line, less the energies and the money of another."""
        return Line(
            self.slot,
            self.quality,
            self.kind,
            self.position_wh - other.position_wh,
            self.metered_wh - other.metered_wh,
            self.pooled_wh - other.pooled_wh,
            self.payment - other.payment,
            self.adjustment - other.adjustment,
        )

    def pack(self) -> bytes:
        """The 32 bytes that go into the statement's digest."""
        return b"".join(int(getattr(self, name)).to_bytes(size, signed=sign) for name, size, sign in _LAYOUT)

    @classmethod
    def unpack(cls, word: bytes) -> Self:
        """The reverse of `pack`. Raises ValueError for bytes that are no line."""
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
        """Reads the word that a storage proof shows."""
        return cls(int.from_bytes(word[23:], signed=True), int.from_bytes(word[20:23]), word[:20])


def grid_only_cost(lines: Collection[Line], tariff: Tariff, scope: Scope) -> int:
    """What a home would have paid with no market for the energy that all its lines of one slot bill.

    In the scope `shared` that is only its energy from or to neighbours, at its own supplier's prices.
    """
    if scope is Scope.SHARED:
        return tariff.grid_cost(sum(line.local_wh for line in lines))
    return sum(line.grid_only_cost(tariff) for line in lines)


def extend(digest: bytes, packed_lines: Iterable[bytes]) -> bytes:
    """The running digest of a statement once these lines are added to it."""
    for line in packed_lines:
        digest = keccak(digest + bytes(12) + line)[:20]
    return digest
