"""After delivery: confirmations, settlement, and corrections for readings that came late."""

import json
import sqlite3

from peerwatt_broker.records.follower import ChainFollower
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.book import Position
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.protocol.signed import Reading
from peerwatt_market.statement import Quality
from peerwatt_market.terms import Mechanism

_SLOTS_A_STEP = 8  # So that a backlog does not keep readings waiting.
_CORRECTIONS_A_TRANSACTION = 100

# What the contract would refuse is as good as absent.
_USABLE = "readings.home = homes.home AND signer = gateway AND (abs(energy_wh) <= :max_wh OR quality = 2)"


def next_slot(db: sqlite3.Connection, zone: int) -> int | None:
    """The slot that a zone settles next; None until the market has opened."""
    query = """
        SELECT coalesce(
            (SELECT max(slot) + 1 FROM settled WHERE zone = :zone),
            max((SELECT first_slot FROM seats WHERE zone = :zone AND seat = 0), (SELECT min(slot) FROM tariffs))
        )
    """
    slot: int | None = db.execute(query, {"zone": zone}).fetchone()[0]
    return slot


class Settler:
    def __init__(self, db: sqlite3.Connection, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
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
            self._contracts.settle(self._key, zone, slot, self.positions(zone, slot), readings)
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

    def finish(self, zones: list[int]) -> bool:
        """Does what waits for every zone: pooling between them, and closing a carbon period. Returns whether it did."""
        trader, carbon = self._contracts.trader, self._contracts.carbon
        if not trader and not carbon:
            return False
        everywhere = [zone for (zone,) in self._db.execute("SELECT DISTINCT zone FROM seats").fetchall()]
        settled_until = min((next_slot(self._db, zone) or 0 for zone in everywhere), default=0)
        rests = self._db.execute("SELECT zone, slot, grid_wh FROM rests WHERE slot < ? ORDER BY slot", (settled_until,))
        calls = [("pool", zone, slot, json.loads(grid_wh)) for zone, slot, grid_wh in rests if zone in zones]
        (closed,) = self._db.execute("SELECT max(last_slot) FROM carbon_periods").fetchone()
        period = self._deployment.carbon_period(closed + 1 if closed else self._deployment.first_slot)
        if trader and calls:
            trader.send_all(self._key, calls[:_SLOTS_A_STEP])
        elif carbon and period.stop <= settled_until:
            carbon.send(self._key, "closePeriod")
        else:
            return False
        self._follower.catch_up()
        return True

    def positions(self, zone: int, slot: int) -> list[Position]:
        if self._contracts.bilateral and self._deployment.terms.mechanism is Mechanism.SEALED:
            words = self._contracts.bilateral.read("positionsOf", zone, slot)
        else:
            row = self._db.execute("SELECT positions FROM cleared WHERE zone = ? AND slot = ?", (zone, slot)).fetchone()
            words = json.loads(row[0]) if row else []
        return [Position.unpack(word) for word in words]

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
