"""Signed readings, kept and sent again until the aggregator says that it has them on disk."""

import sqlite3
from collections.abc import Iterable

import msgspec

from peerwatt_edge.counters import SlotEnergy
from peerwatt_market import messages
from peerwatt_market.crypto import Key
from peerwatt_market.home import DeviceState
from peerwatt_market.messages import SignedReading
from peerwatt_market.signed import Domain, Reading
from peerwatt_market.statement import Quality

RESEND_SECONDS = 60


class Outbox:
    """Its methods write within the caller's transaction."""

    def __init__(self, db: sqlite3.Connection, home: int, key: Key, domain: Domain) -> None:
        self._db, self._home, self._key, self._domain = db, home, key, domain
        self._send_at: float | None = 0
        self._in_flight: set[int] = set()
        self._sign_again()

    def add(self, energy: SlotEnergy, state: DeviceState | None) -> None:
        quality = Quality.ESTIMATED if energy.estimated else Quality.MEASURED
        reading = Reading(self._home, energy.slot, energy.energy_wh, quality)
        self._put(SignedReading(reading, self._sign(reading), energy.devices_wh, state))

    def due(self, now: float) -> messages.Readings | None:
        """The oldest queued readings. One batch is under way at a time, so a backlog cannot flood."""
        if self._send_at is None or now < self._send_at:
            return None
        query = "SELECT signed FROM readings WHERE state != 'settled' AND state = 'queued' ORDER BY slot LIMIT ?"
        batch = [_decode(signed) for (signed,) in self._db.execute(query, (messages.MAX_READINGS,))]
        self._in_flight = {signed.reading.slot for signed in batch}
        self._send_at = now + RESEND_SECONDS if batch else None
        return messages.Readings(batch) if batch else None

    def hurry(self) -> None:
        self._send_at = 0

    def mark_stored(self, slots: Iterable[int]) -> None:
        # Only what was sent can have been stored.
        stored = self._in_flight.intersection(slots)
        query = "UPDATE readings SET state = 'stored' WHERE slot = ? AND state = 'queued'"
        self._db.executemany(query, [(slot,) for slot in stored])
        self._in_flight -= stored
        if stored and not self._in_flight:
            self.hurry()

    def mark_settled(self, slot: int) -> None:
        self._db.execute("UPDATE readings SET state = 'settled' WHERE slot = ?", (slot,))

    def mark_left_out(self, slot: int) -> None:
        self._db.execute("UPDATE readings SET state = 'queued' WHERE slot = ? AND state = 'stored'", (slot,))
        self.hurry()

    def energy_wh(self, slot: int) -> int | None:
        row = self._db.execute("SELECT energy_wh FROM readings WHERE slot = ?", (slot,)).fetchone()
        return row[0] if row else None

    def _sign_again(self) -> None:
        """A replaced key's signatures are void, but the readings are as true as they were."""
        query = "SELECT signed FROM readings WHERE state != 'settled' AND signer != ?"
        for (row,) in self._db.execute(query, (self._key.address,)).fetchall():
            old = _decode(row)
            self._put(msgspec.structs.replace(old, signature=self._sign(old.reading)))

    def _sign(self, reading: Reading) -> bytes:
        return self._key.sign(self._domain.digest(reading))

    def _put(self, signed: SignedReading) -> None:
        row = signed.reading.slot, signed.reading.energy_wh, msgspec.json.encode(signed), self._key.address
        self._db.execute("INSERT OR REPLACE INTO readings VALUES (?, ?, ?, ?, 'queued')", row)
        if not self._in_flight:
            self.hurry()


def _decode(row: bytes) -> SignedReading:
    return msgspec.json.decode(row, type=SignedReading)
