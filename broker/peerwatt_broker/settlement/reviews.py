"""The operator's review of settled slots: releasing held readings, and amending any to the official one."""

import sqlite3
from collections.abc import Mapping
from typing import NamedTuple

from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_runtime.errors import PeerwattError

_BILLING = Kind.SLOT, Kind.CORRECTION, Kind.RELEASE, Kind.AMENDMENT


class Held(NamedTuple):
    """`energy_wh` is what the gateway read and doubted; None if the aggregator never had it."""

    home: int
    slot: int
    energy_wh: int | None


def held(db: sqlite3.Connection) -> list[Held]:
    query = "SELECT home, slot, energy_wh FROM held LEFT JOIN readings USING (home, slot) ORDER BY slot, home"
    return [Held(*row) for row in db.execute(query)]


def billed_wh(db: sqlite3.Connection, home: int) -> dict[int, int]:
    """By settled slot, all corrections included."""
    billed: dict[int, int] = {}
    for (word,) in db.execute("SELECT word FROM lines WHERE home = ?", (home,)):
        if (line := Line.unpack(word)).kind in _BILLING:
            billed[line.slot] = billed.get(line.slot, 0) + line.metered_wh
    return billed


def release(db: sqlite3.Connection, contracts: Contracts, operator: Key, home: int, slot: int, reason: str) -> int:
    """Bills a held reading as the gateway signed it, and returns its energy."""
    query = "SELECT energy_wh FROM held JOIN readings USING (home, slot) WHERE home = ? AND slot = ? AND quality = ?"
    row = db.execute(query, (home, slot, Quality.HELD)).fetchone()
    if row is None:
        raise PeerwattError(f"home {home} has no settled reading that is held in that slot")
    contracts.settlement.send(operator, "review", home, slot, True, 0, row[0], reason)
    return int(row[0])


def amend(
    db: sqlite3.Connection, contracts: Contracts, operator: Key, home: int, official_wh: Mapping[int, int], reason: str
) -> int:
    """Bills settled slots at other energies. Returns how many differed, or were waiting for a reading or a review."""
    billed = billed_wh(db, home)
    query = "SELECT slot FROM held WHERE home = :home UNION SELECT slot FROM missing WHERE home = :home"
    waiting = {slot for (slot,) in db.execute(query, {"home": home})}
    calls = [
        ("review", home, slot, False, billed[slot], energy_wh, reason)
        for slot, energy_wh in sorted(official_wh.items())
        if slot in billed and (energy_wh != billed[slot] or slot in waiting)
    ]
    contracts.settlement.send_batched(operator, calls)
    return len(calls)
