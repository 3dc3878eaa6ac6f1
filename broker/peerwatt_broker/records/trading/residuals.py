"""What zones leave to the grid, which may cancel between them. Owns `residuals`, and for version 1, `rests`.

Version 1 pools a zone's residual once. Version 2 does so again whenever the slot is billed again in any zone.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_broker.records.connection import Database


class ZoneResidual(NamedTuple):
    """Under version 1, what a zone's homes left to the retailer in a slot, by seat."""

    zone: int
    slot: int
    grid_wh: Sequence[int]


class DueResidual(NamedTuple):
    """A zone whose part of a slot's pool may have changed, and the blocks of its latest residual and pooling."""

    zone: int
    slot: int
    block: int
    pooled_block: int | None


def add_rest(db: Database, residual: ZoneResidual) -> None:
    """Keeps a residual of version 1 until it is pooled."""
    query = "INSERT INTO rests (zone, slot, grid_wh) VALUES (?, ?, ?)"
    db.execute(query, (residual.zone, residual.slot, json.dumps(residual.grid_wh)))


def remove_rest(db: Database, zone: int, slot: int) -> None:
    """Forgets a residual of version 1 that has been pooled."""
    db.execute("DELETE FROM rests WHERE zone = ? AND slot = ?", (zone, slot))


def unpooled_rests(db: Database, before_slot: int) -> list[ZoneResidual]:
    """Version 1's unpooled residuals of every zone before a slot, oldest first."""
    query = "SELECT zone, slot, grid_wh FROM rests WHERE slot < ? ORDER BY slot"
    return [ZoneResidual(zone, slot, json.loads(grid_wh)) for zone, slot, grid_wh in db.execute(query, (before_slot,))]


def store_residual(db: Database, zone: int, slot: int, net_wh: int, block: int) -> None:
    """Keeps a zone's net residual in place of any earlier one, which makes every zone of that slot due."""
    query = """
        INSERT INTO residuals (slot, zone, net_wh, block, due) VALUES (?, ?, ?, ?, 1)
        ON CONFLICT DO UPDATE SET net_wh = excluded.net_wh, block = excluded.block
    """
    db.execute(query, (slot, zone, net_wh, block))
    db.execute("UPDATE residuals SET due = 1 WHERE slot = ?", (slot,))


def mark_pooled(db: Database, zone: int, slot: int, block: int | None) -> None:
    """Notes that a zone has its part of a slot's pool, and the block in which it got that, if it ever had any."""
    db.execute("UPDATE residuals SET due = 0, pooled_block = ? WHERE slot = ? AND zone = ?", (block, slot, zone))


def due_residuals(db: Database, before_slot: int, limit: int) -> list[DueResidual]:
    """Up to `limit` due residuals of the served zones before a slot, oldest first."""
    query = """
        SELECT zone, slot, block, pooled_block FROM residuals INDEXED BY residuals_due
        WHERE due AND slot < ? AND EXISTS (SELECT 1 FROM homes WHERE zone = residuals.zone) ORDER BY slot, zone LIMIT ?
    """
    return [DueResidual(*row) for row in db.execute(query, (before_slot, limit))]


def net_residuals_wh(db: Database, slot: int) -> dict[int, int]:
    """The net residual of each zone that has had one in a slot, in the order of the zones."""
    return dict(db.execute("SELECT zone, net_wh FROM residuals WHERE slot = ? ORDER BY zone", (slot,)))
