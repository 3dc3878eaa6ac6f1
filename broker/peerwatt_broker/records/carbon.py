"""Carbon. Owns `carbon` and `traced`, from tracing, and `generators`, `carbon_periods` and `retired`, from events."""

from collections.abc import Iterable
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_market.addons.allowances import RegisteredGenerator


class CarbonParts(NamedTuple):
    """The grams that a home emitted and used, emitted and sent on, and took in with others' energy."""

    own_used_g: float
    own_sent_g: float
    from_others_g: float


class BatteryCarbon(NamedTuple):
    """What a home's battery holds after a slot. `stored_wh` is None until it has reported."""

    stored_wh: float | None = None
    stored_g: float = 0


class TracedHome(NamedTuple):
    """One home's carbon in one slot."""

    home: int
    parts: CarbonParts
    battery: BatteryCarbon


class TracedSlot(NamedTuple):
    """The whole community's carbon in one slot."""

    slot: int
    grid_g_per_kwh: float
    generated_g: float
    imported_g: float
    exported_g: float
    lost_g: float


def add_traced_slot(db: Database, traced: TracedSlot, homes: Iterable[TracedHome]) -> None:
    """Keeps the result of tracing one slot."""
    query = """
        INSERT INTO carbon (home, slot, own_used_g, own_sent_g, from_others_g, stored_wh, stored_g)
        VALUES (?, ?, ?, ?, ?, ?, ?)
    """
    db.executemany(query, [(home, traced.slot, *parts, *battery) for home, parts, battery in homes])
    query = """
        INSERT INTO traced (slot, grid_g_per_kwh, generated_g, imported_g, exported_g, lost_g)
        VALUES (:slot, :grid_g_per_kwh, :generated_g, :imported_g, :exported_g, :lost_g)
    """
    db.execute(query, traced._asdict())


def next_slot_to_trace(db: Database) -> int | None:
    """The slot after the last that was traced; None before the first."""
    slot: int | None = db.execute("SELECT max(slot) + 1 FROM traced").fetchone()[0]
    return slot


def carbon_parts(db: Database, home: int, slots: range) -> CarbonParts | None:
    """A home's carbon summed over `slots`; None if none of them has been traced."""
    query = """
        SELECT sum(own_used_g), sum(own_sent_g), sum(from_others_g) FROM carbon
        WHERE home = ? AND slot >= ? AND slot < ?
    """
    sums = db.execute(query, (home, slots.start, slots.stop)).fetchone()
    return None if sums[0] is None else CarbonParts(*sums)


def battery_carbon(db: Database, home: int, slot: int) -> BatteryCarbon:
    """What a home's battery held after a slot; empty if that was not traced."""
    row = db.execute("SELECT stored_wh, stored_g FROM carbon WHERE home = ? AND slot = ?", (home, slot)).fetchone()
    return BatteryCarbon(*row) if row else BatteryCarbon()


def store_generator(db: Database, home: int, from_period: int, generator: RegisteredGenerator) -> None:
    """Keeps a home's generator as it is registered from the carbon period of that number on."""
    query = "INSERT OR REPLACE INTO generators (home, period, intensity, baseline_wh) VALUES (?, ?, ?, ?)"
    db.execute(query, (home, from_period, generator.intensity_g_per_kwh, generator.baseline_wh))


def generators_in_period(db: Database, period: int) -> dict[int, RegisteredGenerator]:
    """By home, the registration that holds in the carbon period of that number."""
    query = "SELECT home, intensity, baseline_wh FROM generators WHERE period <= ? ORDER BY period"
    return {home: RegisteredGenerator(intensity, wh) for home, intensity, wh in db.execute(query, (period,))}


def close_carbon_period(db: Database, last_slot: int) -> None:
    """Notes that the contract has closed the period that ends with `last_slot`."""
    db.execute("INSERT INTO carbon_periods (last_slot) VALUES (?)", (last_slot,))


def closed_carbon_periods(db: Database, limit: int) -> list[int]:
    """The last slot of each of the latest `limit` closed periods, newest first."""
    query = "SELECT last_slot FROM carbon_periods ORDER BY last_slot DESC LIMIT ?"
    return [slot for (slot,) in db.execute(query, (limit,))]


def mark_retired(db: Database, period: int, block: int) -> None:
    """Notes the block in which the carbon period of that number was last closed."""
    db.execute("INSERT OR REPLACE INTO retired (period, block, changed) VALUES (?, ?, 0)", (period, block))


def mark_period_changed(db: Database, period: int) -> None:
    """Notes that a closed period's emissions have changed."""
    db.execute("UPDATE retired SET changed = 1 WHERE period = ?", (period,))


def changed_carbon_periods(db: Database) -> dict[int, int]:
    """For each period that is due to be closed again, oldest first, the block in which it was last closed."""
    return dict(db.execute("SELECT period, block FROM retired WHERE changed ORDER BY period"))
