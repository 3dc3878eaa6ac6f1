"""After delivery: confirmations, settlement, and corrections for readings that came late."""

import json
import sqlite3

from peerwatt_broker.follower import Follower
from peerwatt_chain.contracts import Contracts
from peerwatt_market.book import Position
from peerwatt_market.crypto import Key
from peerwatt_market.messages import SignedReading
from peerwatt_market.signed import Reading
from peerwatt_market.statement import Quality

_SLOTS_A_STEP = 8  # So that a backlog does not keep readings waiting.
_CORRECTIONS_A_TRANSACTION = 100

# What the contract would refuse is as good as absent.
_USABLE = "readings.home = homes.home AND signer = gateway AND (abs(energy_wh) <= :max_wh OR quality = 2)"


def next_slot(db: sqlite3.Connection, zone: int) -> int | None:
    """The slot that a zone settles next; None until the market has opened."""
    query = """
        SELECT coalesce(
            (SELECT max(slot) + 1 FROM settled WHERE zone = :zone),
            max((SELECT min(first_slot) FROM homes WHERE zone = :zone), (SELECT min(slot) FROM tariffs))
        )
    """
    slot: int | None = db.execute(query, {"zone": zone}).fetchone()[0]
    return slot


class Settling:
    def __init__(self, db: sqlite3.Connection, contracts: Contracts, follower: Follower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment, self._calendar = contracts.deployment, contracts.deployment.calendar

    def settle(self, zone: int, now: float, *, listening: bool) -> bool:
        """Settles the slots that are ready, and returns whether more may be.

        Unless the aggregator has been `listening`, a gateway's silence may be the aggregator's own.
        """
        for _ in range(_SLOTS_A_STEP):
            slot = next_slot(self._db, zone)
            if slot is None or now < self._calendar.end(slot):
                return False
            readings, awaited = self._unconfirmed(zone, slot)
            if awaited and not (listening and now >= self._deployment.deadline(slot)):
                self._confirm_stalled(zone, slot, now)
                return False
            row = self._db.execute("SELECT positions FROM cleared WHERE zone = ? AND slot = ?", (zone, slot)).fetchone()
            positions = [Position.unpack(word) for word in json.loads(row[0])] if row else []
            self._contracts.settle(self._key, zone, slot, positions, readings)
            self._follower.catch_up()
        return True

    def correct(self) -> bool:
        """Settles late readings, and returns whether more may be waiting."""
        query = f"""
            SELECT homes.home, missing.slot, energy_wh, quality, signature FROM missing
            CROSS JOIN homes USING (home) JOIN readings ON readings.slot = missing.slot AND {_USABLE} LIMIT :limit
        """
        rows = self._db.execute(query, {"max_wh": self._deployment.max_slot_wh, "limit": _CORRECTIONS_A_TRANSACTION})
        if late := [_signed(*row) for row in rows]:
            self._contracts.correct(self._key, late)
            self._follower.catch_up()
        return len(late) == _CORRECTIONS_A_TRANSACTION

    def _confirm_stalled(self, zone: int, first: int, now: float) -> None:
        """Anyone may settle at the deadline with what is on chain, so readings go there well before it."""
        stop = self._calendar.slot_at(now - self._deployment.deadline_minutes * 60 / 2)
        for slot in range(first, stop):
            if readings := self._unconfirmed(zone, slot)[0]:
                self._contracts.confirm(self._key, zone, slot, readings)
                self._follower.catch_up()

    def _unconfirmed(self, zone: int, slot: int) -> tuple[dict[int, SignedReading], int]:
        """The readings that are here but not on chain, by seat, and how many gateways have sent none."""
        query = f"""
            SELECT seat, homes.home, energy_wh, quality, signature FROM homes
            LEFT JOIN readings ON readings.slot = :slot AND {_USABLE}
            WHERE zone = :zone AND first_slot <= :slot AND gateway IS NOT NULL
                AND seat NOT IN (SELECT seat FROM confirmed WHERE zone = :zone AND slot = :slot)
            ORDER BY seat
        """
        rows = self._db.execute(query, {"zone": zone, "slot": slot, "max_wh": self._deployment.max_slot_wh}).fetchall()
        readings = {seat: _signed(home, slot, *rest) for seat, home, *rest in rows if rest[-1] is not None}
        return readings, len(rows) - len(readings)


def _signed(home: int, slot: int, energy_wh: int, quality: int, signature: bytes) -> SignedReading:
    return SignedReading(Reading(home, slot, energy_wh, Quality(quality)), signature)
