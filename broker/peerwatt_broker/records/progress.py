"""How far the aggregator has got, and for which zones. Owns `followed`, `served`, `closing` and `idle`."""

from collections.abc import Iterable

from peerwatt_broker.records.connection import Database


def followed_block(db: Database) -> int | None:
    """The last block whose events are on record; None before the first."""
    block: int | None = db.execute("SELECT max(block) FROM followed").fetchone()[0]
    return block


def set_followed_block(db: Database, block: int) -> None:
    """Notes that the events up to `block` are on record. It belongs in the transaction that stores them."""
    db.execute("INSERT OR REPLACE INTO followed (id, block) VALUES (1, ?)", (block,))


def zone_filter(db: Database) -> set[int]:
    """The zones whose homes this database keeps. Empty for all."""
    return {zone for (zone,) in db.execute("SELECT zone FROM served")}


def set_zone_filter(db: Database, zones: Iterable[int]) -> None:
    """Chooses the zones whose homes this database keeps."""
    db.execute("DELETE FROM served")
    db.executemany("INSERT INTO served (zone) VALUES (?)", [(zone,) for zone in zones])


def set_closing_slot(db: Database, slot: int) -> None:
    """Notes the first slot that other contracts settle."""
    db.execute("INSERT OR REPLACE INTO closing (id, slot) VALUES (1, ?)", (slot,))


def closing_slot(db: Database) -> int:
    """The first slot that other contracts settle; beyond every slot until a move is announced."""
    return int(db.execute("SELECT coalesce(max(slot), 1 << 32) FROM closing").fetchone()[0])


def note_idle(db: Database, now: float) -> None:
    """Tells a rehearsal that nothing is left to do at this time and block. Saying so again writes nothing."""
    query = "INSERT OR REPLACE INTO idle (id, at, block) SELECT 1, ?, ? EXCEPT SELECT id, at, block FROM idle"
    db.execute(query, (now, followed_block(db)))


def is_idle_at(db: Database, moment: int) -> bool:
    """Whether the aggregator has done all that is due at `moment`, and waits for no move in an auction."""
    query = """
        SELECT 1 FROM idle JOIN followed USING (block)
        WHERE at = ? AND NOT EXISTS (SELECT 1 FROM deals WHERE state IN ('proposed', 'signed'))
    """
    return bool(db.execute(query, (moment,)).fetchall())
