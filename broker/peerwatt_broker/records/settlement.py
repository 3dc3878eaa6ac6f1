"""How far each zone has settled, and what it waits for. Owns `confirmed`, `settled` and `unshared`."""

from collections.abc import Iterable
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
_UNCONFIRMED = """
    zone = :zone AND first_slot <= :slot AND end_slot > :slot AND gateway IS NOT NULL
    AND seat NOT IN (SELECT seat FROM confirmed WHERE zone = :zone AND slot = :slot)
"""


class UnconfirmedReadings(NamedTuple):
    """A slot's readings that are here but not on chain, by seat, and how many gateways have sent none."""

    by_seat: dict[int, SignedReading]
    awaited: int


class UnsharedSlot(NamedTuple):
    """A slot with late readings that its zone has not shared yet, and whether a gateway may still send another."""

    slot: int
    awaits_more: bool


def mark_confirmed(db: Database, zone: int, slot: int, seats: Iterable[int]) -> None:
    """Notes the seats whose readings are on chain ahead of their slot's settlement."""
    db.executemany("INSERT INTO confirmed (zone, slot, seat) VALUES (?, ?, ?)", [(zone, slot, seat) for seat in seats])


def mark_settled(db: Database, zone: int, slot: int, tariff: Tariff, block: int) -> None:
    """Notes that a zone has settled a slot, at which prices and in which block."""
    query = "INSERT INTO settled (zone, slot, retail, export, block) VALUES (?, ?, ?, ?, ?)"
    db.execute(query, (zone, slot, tariff.retail, tariff.export, block))
    db.execute("DELETE FROM confirmed WHERE zone = ? AND slot = ?", (zone, slot))


def next_slot_to_settle(db: Database, zone: int) -> int | None:
    """The slot that a zone settles next; None until the market has opened."""
    query = """
        SELECT coalesce(
            (SELECT max(slot) + 1 FROM settled WHERE zone = :zone),
            max((SELECT min(first_slot) FROM seats WHERE zone = :zone), (SELECT min(slot) FROM tariffs))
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
        SELECT (SELECT min(slot) FROM settled WHERE settled.zone = zones.zone),
            coalesce((SELECT max(slot) + 1 FROM settled WHERE settled.zone = zones.zone), first_slot)
        FROM (SELECT zone, min(first_slot) AS first_slot FROM homes WHERE seat = 0 GROUP BY zone) AS zones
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
        WHERE {_UNCONFIRMED} ORDER BY seat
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
    query = f"""
        SELECT 1 FROM homes WHERE {_UNCONFIRMED}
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


def mark_unshared(db: Database, zone: int, slot: int) -> None:
    """Notes that a home has been billed for a late reading, which its zone has yet to share."""
    db.execute("INSERT OR IGNORE INTO unshared (zone, slot) VALUES (?, ?)", (zone, slot))


def mark_billed_again(db: Database, zone: int, slot: int, block: int) -> bool:
    """Notes the block in which a slot was billed with all its late readings. Returns whether it was settled before."""
    db.execute("DELETE FROM unshared WHERE zone = ? AND slot = ?", (zone, slot))
    return db.execute("UPDATE settled SET block = ? WHERE zone = ? AND slot = ?", (block, zone, slot)).rowcount > 0


def billed_in_block(db: Database, zone: int, slot: int) -> int:
    """The block in which a settled slot was last billed."""
    return int(db.execute("SELECT block FROM settled WHERE zone = ? AND slot = ?", (zone, slot)).fetchone()[0])


def unshared_slots(db: Database, zone: int) -> list[UnsharedSlot]:
    """A zone's slots that are due to be billed again, oldest first."""
    query = """
        SELECT slot, EXISTS (
            SELECT 1 FROM homes CROSS JOIN missing USING (home)
            WHERE homes.zone = :zone AND gateway IS NOT NULL AND missing.slot = unshared.slot
        ) FROM unshared WHERE zone = :zone ORDER BY slot
    """
    return [UnsharedSlot(slot, bool(awaits)) for slot, awaits in db.execute(query, {"zone": zone})]


def _signed(home: int, slot: int, energy_wh: int, quality: int, signature: bytes) -> SignedReading:
    return SignedReading(Reading(home, slot, energy_wh, Quality(quality)), signature)
