"""The operator's review of settled slots: releasing held readings, and amending any to the official one.

Version 1 of the contracts bills a review at once. Under version 2 it is filed as an amendment, which first waits.
"""

from collections.abc import Mapping

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import home_record
from peerwatt_broker.records.statements import (
    CORRECTING_KINDS,
    held_reading_wh,
    held_slots,
    statement_words,
    unbilled_slots,
)
from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.revision import ReadingChange
from peerwatt_market.statement import Kind, Line
from peerwatt_runtime.errors import PeerwattError

_BILLING = Kind.SLOT, *CORRECTING_KINDS

held = held_slots  # `peerwatt operator held` finds it here.


def billed_wh(db: Database, home: int) -> dict[int, int]:
    """The energy that a home is billed for in each settled slot, all corrections included."""
    billed: dict[int, int] = {}
    for word in statement_words(db, home):
        if (line := Line.unpack(word)).kind in _BILLING:
            billed[line.slot] = billed.get(line.slot, 0) + line.metered_wh
    return billed


def release(db: Database, contracts: Contracts, operator: Key, home: int, slot: int, reason: str) -> int:
    """Bills a held reading as the gateway signed it, and returns its energy."""
    if (energy_wh := held_reading_wh(db, home, slot)) is None:
        raise PeerwattError(f"home {home} has no settled reading that is held in that slot")
    _send(db, contracts, operator, {slot: ReadingChange(home_record(db, home).seat, home, 0, energy_wh, True)}, reason)
    return energy_wh


def amend(
    db: Database, contracts: Contracts, operator: Key, home: int, official_wh: Mapping[int, int], reason: str
) -> int:
    """Bills settled slots at other energies. Returns how many differed, or were waiting for a reading or a review."""
    if not (billed := billed_wh(db, home)):
        return 0
    waiting, seat = unbilled_slots(db, home), home_record(db, home).seat
    changes = {
        slot: ReadingChange(seat, home, billed[slot], energy_wh)
        for slot, energy_wh in sorted(official_wh.items())
        if slot in billed and (energy_wh != billed[slot] or slot in waiting)
    }
    if changes:
        _send(db, contracts, operator, changes, reason)
    return len(changes)


def _send(db: Database, contracts: Contracts, operator: Key, by_slot: Mapping[int, ReadingChange], reason: str) -> None:
    """Sends the changes of one home."""
    if contracts.amendments:
        zone = home_record(db, next(iter(by_slot.values())).home).zone
        Amendments(contracts).file(operator, zone, {slot: [change] for slot, change in by_slot.items()}, reason)
        return
    calls = [
        ("review", change.home, slot, change.is_release, change.billed_wh, change.energy_wh, reason)
        for slot, change in by_slot.items()
    ]
    contracts.settlement.send_batched(operator, calls)
