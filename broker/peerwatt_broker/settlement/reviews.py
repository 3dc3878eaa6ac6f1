"""The operator's review of settled slots: releasing held readings, and amending any to the official one.

Version 1 of the contracts bills a review at once. Under version 2 it is filed as an amendment, which first waits.
"""

from collections.abc import Callable, Mapping, Sequence

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import home_record
from peerwatt_broker.records.statements import (
    CORRECTING_KINDS,
    held_reading_wh,
    held_slots,
    statement_words,
    unbilled_slots,
)
from peerwatt_chain.client.amendments import AmendmentJob, Amendments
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
    change = releasing(db, home, slot)
    send(db, contracts, operator, [(slot, change)], reason)
    return change.energy_wh


def amend(
    db: Database, contracts: Contracts, operator: Key, home: int, official_wh: Mapping[int, int], reason: str
) -> int:
    """Bills settled slots at other energies. Returns how many differed, or were waiting for a reading or a review."""
    changes = amending(db, home, official_wh)
    send(db, contracts, operator, changes, reason)
    return len(changes)


def releasing(db: Database, home: int, slot: int) -> ReadingChange:
    """The change that bills a held reading as the gateway signed it."""
    if (energy_wh := held_reading_wh(db, home, slot)) is None:
        raise PeerwattError(f"home {home} has no settled reading that is held in that slot")
    return ReadingChange(home_record(db, home).seat, home, 0, energy_wh, is_release=True)


def amending(db: Database, home: int, official_wh: Mapping[int, int]) -> list[tuple[int, ReadingChange]]:
    """The changes, each with its slot, that bill a home's settled slots at these energies."""
    if not (billed := billed_wh(db, home)):
        return []
    waiting, seat = unbilled_slots(db, home), home_record(db, home).seat
    return [
        (slot, ReadingChange(seat, home, billed[slot], energy_wh))
        for slot, energy_wh in sorted(official_wh.items())
        if slot in billed and (energy_wh != billed[slot] or slot in waiting)
    ]


def send(
    db: Database,
    contracts: Contracts,
    operator: Key,
    changes: Sequence[tuple[int, ReadingChange]],
    reason: str,
    progress: Callable[[str], None] = lambda _: None,
) -> list[AmendmentJob]:
    """Files the changes as one job for each zone, and returns those. Version 1 bills them at once, and has no jobs."""
    if not contracts.amendments:
        calls = [
            ("review", change.home, slot, change.is_release, change.billed_wh, change.energy_wh, reason)
            for slot, change in changes
        ]
        contracts.settlement.send_batched(operator, calls)
        return []
    zones = {home: home_record(db, home).zone for home in {change.home for _, change in changes}}
    by_zone: dict[int, dict[int, list[ReadingChange]]] = {}
    for slot, change in changes:
        by_zone.setdefault(zones[change.home], {}).setdefault(slot, []).append(change)
    return [Amendments(contracts).file(operator, zone, by_zone[zone], reason, progress) for zone in sorted(by_zone)]
