"""Signed readings, kept and sent again until the aggregator says that it has them on disk."""

import math
import sqlite3
import time
from collections.abc import Iterable

import msgspec

from peerwatt_edge.readings.apportion import SlotEnergy
from peerwatt_market.home import DeviceState
from peerwatt_market.protocol import messages
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.protocol.signed import Domain, Reading
from peerwatt_market.units import MAX_WH

RESEND_SECONDS = 60
BACKLOG_SECONDS = 1  # Between full batches, in real time even in a rehearsal: it is the broker that is spared.

# The first half lets SQLite use the partial index `unsettled`.
_QUEUED = "state != 'settled' AND state = 'queued'"


class Outbox:
    """The gateway's readings, each of them queued, stored by the aggregator, or settled on the chain.

    Except for `mark_stored`, its methods write within the caller's transaction.
    """

    def __init__(self, db: sqlite3.Connection, home: int, key: Key, domain: Domain) -> None:
        self._db, self._home, self._key, self._domain = db, home, key, domain
        self._send_at = self._rested_at = -math.inf
        self._in_flight: set[int] = set()
        self._sign_again()

    def add(self, metered: SlotEnergy, state: DeviceState | None) -> None:
        """Signs a completed slot's reading, and queues it."""
        slot, energy = metered
        # Only a held reading can be past what the contract's type holds.
        reading = Reading(self._home, slot, max(-MAX_WH, min(energy.net_wh, MAX_WH)), energy.quality)
        devices_wh, solar_wh = (wh if abs(wh or 0) <= MAX_WH else None for wh in (energy.devices_wh, energy.solar_wh))
        signed = msgspec.json.encode(SignedReading(reading, self._sign(reading), devices_wh, state, solar_wh))
        row = slot, reading.energy_wh, energy.import_wh, energy.export_wh, signed, self._key.address
        self._db.execute(
            "INSERT INTO readings (slot, energy_wh, import_wh, export_wh, signed, signer, state) "
            "VALUES (?, ?, ?, ?, ?, ?, 'queued')",
            row,
        )
        if not self._in_flight:
            self.hurry()

    def due(self, uptime: float) -> messages.Readings | None:
        """The oldest queued readings. One batch is under way at a time, so a backlog cannot flood."""
        if uptime < self._send_at or time.monotonic() < self._rested_at:
            return None
        query = f"SELECT signed FROM readings WHERE {_QUEUED} ORDER BY slot LIMIT ?"
        batch = [_decode(signed) for (signed,) in self._db.execute(query, (messages.MAX_READINGS,))]
        self._in_flight = {signed.reading.slot for signed in batch}
        self._send_at = uptime + RESEND_SECONDS if batch else math.inf
        if len(batch) == messages.MAX_READINGS:
            self._rested_at = time.monotonic() + BACKLOG_SECONDS
        return messages.Readings(batch) if batch else None

    def hurry(self) -> None:
        """Makes the next batch due at once, without waiting for an answer to the last."""
        self._send_at = -math.inf

    def queued(self) -> int:
        """How many readings the aggregator has yet to confirm."""
        query = f"SELECT count(*) FROM readings WHERE {_QUEUED}"
        return int(self._db.execute(query).fetchone()[0])

    def mark_stored(self, slots: Iterable[int]) -> None:
        """Notes that the aggregator has these slots on disk, and commits that."""
        # Only what was sent can have been stored.
        stored = self._in_flight.intersection(slots)
        with self._db:  # First, or on a full disk the same batch would go round without a pause.
            query = "UPDATE readings SET state = 'stored' WHERE slot = ? AND state = 'queued'"
            self._db.executemany(query, [(slot,) for slot in stored])
        self._in_flight -= stored
        if stored and not self._in_flight:
            self.hurry()

    def mark_settled(self, slot: int) -> None:
        """Notes that a statement line on the chain covers the slot."""
        self._db.execute("UPDATE readings SET state = 'settled' WHERE slot = ?", (slot,))

    def mark_left_out(self, slot: int) -> None:
        """Queues a stored reading again, as its slot was settled without it."""
        self._db.execute("UPDATE readings SET state = 'queued' WHERE slot = ? AND state = 'stored'", (slot,))
        self.hurry()

    def unsettled(self, first_slot: int, limit: int) -> list[SignedReading]:
        """The oldest readings that no line on the chain covers, from a slot on."""
        query = "SELECT signed FROM readings WHERE state != 'settled' AND slot >= ? ORDER BY slot LIMIT ?"
        return [_decode(signed) for (signed,) in self._db.execute(query, (first_slot, limit))]

    def reading(self, slot: int) -> Reading | None:
        """What this gateway signed for a slot; None if it has no such reading."""
        row = self._db.execute("SELECT signed FROM readings WHERE slot = ?", (slot,)).fetchone()
        return _decode(row[0]).reading if row else None

    def withhold_from(self, slot: int) -> None:
        """Never sends the readings from a slot on, as no line will cover them."""
        self._db.execute("UPDATE readings SET state = 'settled' WHERE state != 'settled' AND slot >= ?", (slot,))

    def _sign_again(self) -> None:
        """A replaced key's signatures are void, but the readings are as true as they were."""
        query = "SELECT signed FROM readings WHERE state != 'settled' AND signer != ?"
        for (row,) in self._db.execute(query, (self._key.address,)).fetchall():
            old = _decode(row)
            signed = msgspec.json.encode(msgspec.structs.replace(old, signature=self._sign(old.reading)))
            query = "UPDATE readings SET signed = ?, signer = ?, state = 'queued' WHERE slot = ?"
            self._db.execute(query, (signed, self._key.address, old.reading.slot))

    def _sign(self, reading: Reading) -> bytes:
        return self._key.sign(self._domain.digest(reading))


def _decode(row: bytes) -> SignedReading:
    return msgspec.json.decode(row, type=SignedReading)
