"""The operator's review of settled slots: releasing held readings, and amending any to the official one."""

from collections.abc import Mapping

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.statements import (
    CORRECTING_KINDS,
    held_reading_wh,
    held_slots,
    statement_words,
    unbilled_slots,
)
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.protocol.crypto import Key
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
    contracts.settlement.send(operator, "review", home, slot, True, 0, energy_wh, reason)
    return energy_wh


def amend(
    db: Database, contracts: Contracts, operator: Key, home: int, official_wh: Mapping[int, int], reason: str
) -> int:
    """Bills settled slots at other energies. Returns how many differed, or were waiting for a reading or a review."""
    billed, waiting = billed_wh(db, home), unbilled_slots(db, home)
    calls = [
        ("review", home, slot, False, billed[slot], energy_wh, reason)
        for slot, energy_wh in sorted(official_wh.items())
        if slot in billed and (energy_wh != billed[slot] or slot in waiting)
    ]
    contracts.settlement.send_batched(operator, calls)
    return len(calls)
