"""How far each zone has settled, and what it waits for. Owns `confirmed`, `settled` and `rests`."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.protocol.signed import Reading
from peerwatt_market.statement import Quality
from peerwatt_market.tariff import Tariff

# What the contract would refuse is as good as absent.
_USABLE = f"""
    readings.home = homes.home AND signer = gateway AND (abs(energy_wh) <= :max_wh OR quality = {Quality.HELD:d})
"""


class UnconfirmedReadings(NamedTuple):
    """A slot's readings that are here but not on chain, by seat, and how many gateways have sent none."""

    by_seat: dict[int, SignedReading]
    awaited: int


class ZoneResidual(NamedTuple):
    """What a zone's homes left to the retailer in a slot, by seat, which may yet be pooled with other zones."""

    zone: int
    slot: int
    grid_wh: Sequence[int]


def mark_confirmed(db: Database, zone: int, slot: int, seats: Iterable[int]) -> None:
    """Notes the seats whose readings are on chain ahead of their slot's settlement."""
    db.executemany("INSERT INTO confirmed (zone, slot, seat) VALUES (?, ?, ?)", [(zone, slot, seat) for seat in seats])


def mark_settled(db: Database, zone: int, slot: int, tariff: Tariff) -> None:
    """Notes that a zone has settled a slot, and at which prices."""
    query = "INSERT INTO settled (zone, slot, retail, export) VALUES (?, ?, ?, ?)"
    db.execute(query, (zone, slot, tariff.retail, tariff.export))
    db.execute("DELETE FROM confirmed WHERE zone = ? AND slot = ?", (zone, slot))


def next_slot_to_settle(db: Database, zone: int) -> int | None:
    """The slot that a zone settles next; None until the market has opened."""
    query = """
        SELECT coalesce(
            (SELECT max(slot) + 1 FROM settled WHERE zone = :zone),
            max((SELECT first_slot FROM seats WHERE zone = :zone AND seat = 0), (SELECT min(slot) FROM tariffs))
        )
    """
    slot: int | None = db.execute(query, {"zone": zone}).fetchone()[0]
    return slot


def settled_in_zone(db: Database, zone: int) -> range:
    """The slots from the first to the last that a zone has settled."""
    query = """
        SELECT (SELECT min(slot) FROM settled WHERE zone = :zone), (SELECT max(slot) FROM settled WHERE zone = :zone)
    """
    first, last = db.execute(query, {"zone": zone}).fetchone()
    return range(0) if first is None else range(first, last + 1)


def settled_slots(db: Database) -> range:
    """The slots from the first that any served zone settled, to the last that all have."""
    query = """
        SELECT (SELECT min(slot) FROM settled WHERE settled.zone = homes.zone),
            coalesce((SELECT max(slot) + 1 FROM settled WHERE settled.zone = homes.zone), first_slot)
        FROM homes WHERE seat = 0
    """
    zones = db.execute(query).fetchall()
    starts = [start for start, _ in zones if start is not None]
    return range(min(starts), min(stop for _, stop in zones)) if starts else range(0)


def settled_tariff(db: Database, zone: int, slot: int) -> Tariff | None:
    """The prices at which a zone settled a slot; None if it has not."""
    row = db.execute("SELECT retail, export FROM settled WHERE zone = ? AND slot = ?", (zone, slot)).fetchone()
    return Tariff(*row) if row else None


def unconfirmed_readings(db: Database, zone: int, slot: int, max_slot_wh: int) -> UnconfirmedReadings:
    """What a zone can add to the chain for a slot. A reading that the contract would refuse counts as awaited."""
    query = f"""
        SELECT seat, homes.home, energy_wh, quality, signature FROM homes
        LEFT JOIN readings ON readings.slot = :slot AND {_USABLE}
        WHERE zone = :zone AND first_slot <= :slot AND gateway IS NOT NULL
            AND seat NOT IN (SELECT seat FROM confirmed WHERE zone = :zone AND slot = :slot)
        ORDER BY seat
    """
    rows = db.execute(query, {"zone": zone, "slot": slot, "max_wh": max_slot_wh}).fetchall()
    by_seat = {
        seat: _signed(home, slot, energy_wh, quality, signature)
        for seat, home, energy_wh, quality, signature in rows
        if signature is not None
    }
    return UnconfirmedReadings(by_seat, len(rows) - len(by_seat))


def awaits_gateway(db: Database, zone: int, slot: int) -> bool:
    """Whether a gateway of the zone has sent no reading of the slot, neither here nor to the chain."""
    query = """
        SELECT 1 FROM homes WHERE zone = :zone AND first_slot <= :slot AND gateway IS NOT NULL
            AND seat NOT IN (SELECT seat FROM confirmed WHERE zone = :zone AND slot = :slot)
            AND NOT EXISTS (SELECT 1 FROM readings WHERE home = homes.home AND slot = :slot AND signer = gateway)
    """
    return db.execute(query, {"zone": zone, "slot": slot}).fetchone() is not None


def late_readings(db: Database, max_slot_wh: int, limit: int) -> list[SignedReading]:
    """Up to `limit` readings whose slots were settled without them."""
    query = f"""
        SELECT homes.home, missing.slot, energy_wh, quality, signature FROM missing
        CROSS JOIN homes USING (home) JOIN readings ON readings.slot = missing.slot AND {_USABLE} LIMIT :limit
    """
    return [_signed(*row) for row in db.execute(query, {"max_wh": max_slot_wh, "limit": limit})]


def add_residual(db: Database, residual: ZoneResidual) -> None:
    """Keeps a zone's residual until it is pooled."""
    query = "INSERT INTO rests (zone, slot, grid_wh) VALUES (?, ?, ?)"
    db.execute(query, (residual.zone, residual.slot, json.dumps(residual.grid_wh)))


def remove_residual(db: Database, zone: int, slot: int) -> None:
    """Forgets a residual that has been pooled."""
    db.execute("DELETE FROM rests WHERE zone = ? AND slot = ?", (zone, slot))


def zone_residuals(db: Database, before_slot: int) -> list[ZoneResidual]:
    """The unpooled residuals of every zone before a slot, oldest first."""
    query = "SELECT zone, slot, grid_wh FROM rests WHERE slot < ? ORDER BY slot"
    return [ZoneResidual(zone, slot, json.loads(grid_wh)) for zone, slot, grid_wh in db.execute(query, (before_slot,))]


def _signed(home: int, slot: int, energy_wh: int, quality: int, signature: bytes) -> SignedReading:
    return SignedReading(Reading(home, slot, energy_wh, Quality(quality)), signature)
