"""Billing a slot again, so that a late or amended reading leaves the whole zone as if it had been on time.

The home's own line comes first, at the retailer's prices. `reshare` then gives every home the rest of the difference.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from peerwatt_market import settlement
from peerwatt_market.book import Position
from peerwatt_market.protocol.words import pack_fields, unpack_fields, with_sign
from peerwatt_market.settlement import SILENT, Metered, ZoneBill
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms

# Home, share, fee steps, barred, billed energy, one more than the quality, position.
_ENTRY_BITS = 32, 16, 4, 1, 24, 3, 176
# Whether it releases a held reading, seat, home, billed energy, new energy.
_CHANGE_BITS = 8, 16, 32, 24, 24


class SeatEntry(NamedTuple):
    """All that one seat's lines for a slot were worked out from. A vacant seat's `home` is 0."""

    home: int = 0
    position: Position = Position()
    meter: Metered = SILENT
    share: int = 0
    fee_steps: int = 0
    barred: bool = False

    def pack(self) -> int:
        """The word that the contracts call an `Entry`."""
        if not self.home:
            return 0
        reading = self.meter.billed_wh, self.meter.quality + 1
        return pack_fields(
            (self.home, self.share, self.fee_steps, self.barred, *reading, self.position.pack()), _ENTRY_BITS
        )

    @classmethod
    def unpack(cls, word: int) -> Self:
        """The reverse of `pack`."""
        if not word:
            return cls()
        home, share, fee_steps, barred, energy_wh, quality, position = unpack_fields(word, _ENTRY_BITS)
        meter = Metered(with_sign(energy_wh, 24), Quality(quality - 1))
        return cls(home, Position.unpack(position), meter, share, fee_steps, bool(barred))


class ReadingChange(NamedTuple):
    """One home's part of an amendment. It takes effect only if `billed_wh` is what the slot has been billed."""

    seat: int
    home: int
    billed_wh: int
    energy_wh: int
    is_release: bool = False

    def pack(self) -> int:
        """The word that the contracts call a `Change`."""
        return pack_fields((self.is_release, self.seat, self.home, self.billed_wh, self.energy_wh), _CHANGE_BITS)

    @classmethod
    def unpack(cls, word: int) -> Self:
        """The reverse of `pack`."""
        is_release, seat, home, billed_wh, energy_wh = unpack_fields(word, _CHANGE_BITS)
        return cls(seat, home, with_sign(billed_wh, 24), with_sign(energy_wh, 24), bool(is_release))


def correct(slot: int, grid: Tariff, meter: Metered) -> Line:
    """A home's own line for a reading that missed its slot. `grid` is from `Terms.grid_prices`."""
    cost = grid.grid_cost(meter.billed_wh)
    return Line(slot, meter.quality, Kind.CORRECTION, metered_wh=meter.billed_wh, adjustment=cost)


def review(slot: int, grid: Tariff, kind: Kind, billed_wh: int, energy_wh: int) -> Line:
    """A home's own line for a release or an amendment. `grid` is from `Terms.grid_prices`."""
    change = grid.grid_cost(energy_wh) - grid.grid_cost(billed_wh)
    return Line(slot, kind=kind, metered_wh=energy_wh - billed_wh, adjustment=change)


def bill_entries(terms: Terms, slot: int, tariff: Tariff, entries: Sequence[SeatEntry]) -> ZoneBill:
    """The bill that a slot's entries make."""
    return settlement.bill(
        terms,
        slot,
        tariff,
        positions=[entry.position for entry in entries],
        meters=[entry.meter for entry in entries],
        shares=[entry.share for entry in entries],
        fee_steps=[entry.fee_steps for entry in entries],
        barred={seat for seat, entry in enumerate(entries) if entry.barred},
    )


def reshare(
    terms: Terms, slot: int, tariff: Tariff, before: Sequence[SeatEntry], after: Sequence[SeatEntry]
) -> ZoneBill:
    """The lines that take a zone from one bill of a slot to the other, once the homes' own lines are posted."""
    old, new = (bill_entries(terms, slot, tariff, entries) for entries in (before, after))
    grid = terms.grid_prices(tariff)

    def rest_of_difference(was: Line, now: Line) -> Line:
        if now.kind is not Kind.SLOT:
            return now.minus(was)
        own = review(slot, grid, Kind.AMENDMENT, was.metered_wh, now.metered_wh)
        return replace(now.minus(was).minus(own), kind=Kind.RESHARE, quality=Quality.MEASURED)

    lines = {kind: list(map(rest_of_difference, old.lines[kind], new.lines[kind])) for kind in new.lines}
    return new._replace(lines=lines)
