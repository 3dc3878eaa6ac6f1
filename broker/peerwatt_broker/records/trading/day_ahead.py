"""The published prices and the call auction, from the chain. Owns `tariffs`, `orders`, `uncleared` and `cleared`."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_market.book import Position
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff


class AcceptedOrders(NamedTuple):
    """A home's orders for a day, with the seat and the tier that they clear under."""

    seat: int
    tier: int
    day: DayOrders


class UnclearedSlot(NamedTuple):
    """A slot that has orders and no result yet, and the first slot of its day."""

    slot: int
    first_slot: int


def add_tariffs(db: Database, first_slot: int, tariffs: Sequence[Tariff]) -> None:
    """Keeps a published day's prices, one for each slot from `first_slot`."""
    rows = [(slot, tariff.retail, tariff.export) for slot, tariff in enumerate(tariffs, first_slot)]
    db.executemany("INSERT INTO tariffs (slot, retail, export) VALUES (?, ?, ?)", rows)


def published_tariffs(db: Database, slots: range) -> dict[int, Tariff]:
    """The prices of those of `slots` that have any, by slot and in order."""
    query = "SELECT slot, retail, export FROM tariffs WHERE slot >= ? AND slot < ? ORDER BY slot"
    return {slot: Tariff(retail, export) for slot, retail, export in db.execute(query, (slots.start, slots.stop))}


def last_published_slot(db: Database) -> int | None:
    """The last slot that has prices; None before any has."""
    slot: int | None = db.execute("SELECT max(slot) FROM tariffs").fetchone()[0]
    return slot


def add_orders(db: Database, zone: int, day: DayOrders, tier: int) -> None:
    """Keeps orders that the contract accepted, and marks each slot in which they bid or offer as uncleared."""
    query = "INSERT INTO orders (zone, first_slot, home, packed, elasticity, tier) VALUES (?, ?, ?, ?, ?, ?)"
    first = day.first_slot
    db.execute(query, (zone, first, day.home, day.pack(), day.elasticity, tier))
    slots = [(zone, slot, first) for slot, (energy_wh, _) in enumerate(day.orders, first) if energy_wh]
    db.executemany("INSERT OR IGNORE INTO uncleared (zone, slot, first_slot) VALUES (?, ?, ?)", slots)


def accepted_orders(db: Database, zone: int, first_slot: int) -> list[AcceptedOrders]:
    """A zone's orders for a day, in the order in which the contract took them."""
    query = """
        SELECT seat, tier, home, packed, elasticity FROM orders JOIN seats USING (home)
        WHERE orders.zone = ? AND orders.first_slot = ? ORDER BY accepted
    """
    return [
        AcceptedOrders(seat, tier, DayOrders.unpack(home, first_slot, packed, elasticity))
        for seat, tier, home, packed, elasticity in db.execute(query, (zone, first_slot))
    ]


def uncleared_zones(db: Database) -> list[int]:
    """The zones that have a slot to clear, now or after a gate."""
    return [zone for (zone,) in db.execute("SELECT DISTINCT zone FROM uncleared")]


def uncleared_slots(db: Database, zone: int, open_from: int) -> list[UnclearedSlot]:
    """A zone's uncleared slots in order, of the days before the one that begins at `open_from`."""
    query = "SELECT slot, first_slot FROM uncleared WHERE zone = ? AND first_slot < ? ORDER BY slot"
    return [UnclearedSlot(*row) for row in db.execute(query, (zone, open_from))]


def add_negotiation_trace(db: Database, zone: int, slot: int, trace: Sequence[object]) -> None:
    """Keeps the rounds of a slot's negotiation, which the contract reports just before the slot's result."""
    query = "INSERT INTO cleared (zone, slot, positions, trace) VALUES (?, ?, '[]', ?)"
    db.execute(query, (zone, slot, json.dumps(trace)))


def mark_cleared(db: Database, zone: int, slot: int, packed_positions: Sequence[int]) -> None:
    """Keeps a slot's result: a packed position for each seat."""
    db.execute("DELETE FROM uncleared WHERE zone = ? AND slot = ?", (zone, slot))
    query = """
        INSERT INTO cleared (zone, slot, positions) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET positions = excluded.positions
    """
    db.execute(query, (zone, slot, json.dumps(packed_positions)))


def cleared_positions(db: Database, zone: int, slots: range) -> dict[int, list[Position]]:
    """For each of `slots` that has cleared, the zone's positions by seat."""
    query = "SELECT slot, positions FROM cleared WHERE zone = ? AND slot >= ? AND slot < ?"
    rows = db.execute(query, (zone, slots.start, slots.stop))
    return {slot: [Position.unpack(word) for word in json.loads(words)] for slot, words in rows}
