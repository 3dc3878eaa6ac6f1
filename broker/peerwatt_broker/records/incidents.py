"""What people have to hear of. Owns `incidents`, `unvouched`, `handovers`, `key_requests` and `overdrawn`.

Events carry no time, so a `noted_slot` is the slot that the zone was about to settle. What is recent is measured in the
slots that it has settled since, so nothing fades while a zone is stalled.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.settlement import next_slot_to_settle

_IS_RECENT = "noted_slot + :slots >= (SELECT coalesce(max(slot), 0) FROM settled WHERE settled.zone = noted.zone)"


class Incident(StrEnum):
    """What went otherwise than planned in one slot. The values are stored, so they never change."""

    LAPSED = "lapsed-slot"
    ESCROW_FREED = "escrow-freed"
    OVER_CAP = "held-over-cap"
    UNVOUCHED = "held-unvouched"
    STALE_CHANGE = "stale-change"


HOLDING = Incident.OVER_CAP, Incident.UNVOUCHED  # Those in which the contract holds a reading for review.


class IncidentRun(NamedTuple):
    """The incidents of one kind at one home, or if `home` is 0, in a whole zone."""

    zone: int
    home: int
    slots: int
    last_slot: int


class Handover(NamedTuple):
    """A key that may take over a home's account from a Unix time on."""

    home: int
    key: str
    not_before: int


def add_zone_incident(db: Database, kind: Incident, zone: int, slot: int) -> None:
    """Keeps an incident of a whole zone."""
    _add(db, kind, zone, slot, 0, None)


def add_home_incident(db: Database, kind: Incident, home: int, slot: int, energy_wh: int | None = None) -> None:
    """Keeps an incident of one home, if that is served here."""
    if zone := _zone_of(db, home):
        _add(db, kind, zone, slot, home, energy_wh)


def has_incident(db: Database, kind: Incident, zone: int, slot: int) -> bool:
    """Whether `add_zone_incident` was called for that slot."""
    query = "SELECT 1 FROM incidents WHERE kind = ? AND slot = ? AND home = 0 AND zone = ?"
    return db.execute(query, (kind, slot, zone)).fetchone() is not None


def recent_incidents(db: Database, kind: Incident, slots: int) -> list[IncidentRun]:
    """The incidents of one kind that were noted within that many slots, in the served zones."""
    query = f"""
        SELECT zone, home, count(*), max(slot) FROM incidents AS noted
        WHERE kind = :kind AND {_IS_RECENT} AND zone IN (SELECT zone FROM homes) GROUP BY zone, home
    """
    return [IncidentRun(*row) for row in db.execute(query, {"kind": kind, "slots": slots})]


def still_held(db: Database, kind: Incident) -> list[IncidentRun]:
    """The readings that the contract has held for one cause, and that still wait for review."""
    query = """
        SELECT zone, home, count(*), max(slot) FROM held CROSS JOIN incidents USING (home, slot)
        WHERE kind = ? GROUP BY zone, home
    """
    return [IncidentRun(*row) for row in db.execute(query, (kind,))]


def set_vouched(db: Database, home: int, *, vouched: bool) -> None:
    """Notes whether the arbiter has vouched for a served home that joined later."""
    db.execute("DELETE FROM unvouched WHERE home = ?", (home,))
    if not vouched and _zone_of(db, home):
        db.execute("INSERT INTO unvouched (home) VALUES (?)", (home,))


def unvouched_homes(db: Database, slot: int) -> list[int]:
    """The homes that wait for the arbiter to vouch for them and have not left by `slot`, by number."""
    query = "SELECT home FROM unvouched JOIN homes USING (home) WHERE end_slot > ? ORDER BY home"
    return [home for (home,) in db.execute(query, (slot,))]


def set_handover(db: Database, home: int, key: str | None, not_before: int = 0) -> None:
    """Keeps the key that may take over a served home. None withdraws it."""
    db.execute("DELETE FROM handovers WHERE home = ?", (home,))
    if key and _zone_of(db, home):
        db.execute("INSERT INTO handovers (home, key, not_before) VALUES (?, ?, ?)", (home, key, not_before))


def handovers(db: Database) -> list[Handover]:
    """The member keys that have been named and have not taken over yet, by home."""
    return [Handover(*row) for row in db.execute("SELECT home, key, not_before FROM handovers ORDER BY home")]


def add_key_request(db: Database, step: bytes, home: int, asked_by: str) -> None:
    """Keeps one party's request to change a key of a served home. `step` is the contract's hash of what it asks for."""
    if zone := _zone_of(db, home):
        query = "INSERT OR REPLACE INTO key_requests (step, home, asked_by, noted_slot) VALUES (?, ?, ?, ?)"
        db.execute(query, (step, home, asked_by, next_slot_to_settle(db, zone) or _first_slot_of(db, home)))


def remove_key_request(db: Database, step: bytes) -> None:
    """Forgets a request to which a second key has agreed."""
    db.execute("DELETE FROM key_requests WHERE step = ?", (step,))


def key_requests(db: Database, slots: int) -> list[tuple[int, str]]:
    """The home and the asker of the requests that were noted within that many slots, and wait for a second key."""
    query = f"""
        SELECT DISTINCT home, asked_by FROM key_requests JOIN homes AS noted USING (home)
        WHERE {_IS_RECENT} ORDER BY home
    """
    return db.execute(query, {"slots": slots}).fetchall()


def set_overdrawn(db: Database, amounts: Mapping[str, int]) -> None:
    """Keeps how far below zero each of the community's own accounts is, in place of what was kept before."""
    db.execute("DELETE FROM overdrawn")
    db.executemany("INSERT INTO overdrawn (account, amount) VALUES (?, ?)", amounts.items())


def overdrawn_accounts(db: Database) -> dict[str, int]:
    """What `set_overdrawn` was last given."""
    return dict(db.execute("SELECT account, amount FROM overdrawn"))


def _add(db: Database, kind: Incident, zone: int, slot: int, home: int, energy_wh: int | None) -> None:
    query = "INSERT OR REPLACE INTO incidents (kind, zone, slot, home, energy_wh, noted_slot) VALUES (?, ?, ?, ?, ?, ?)"
    db.execute(query, (kind, zone, slot, home, energy_wh, max(next_slot_to_settle(db, zone) or 0, slot)))


def _zone_of(db: Database, home: int) -> int | None:
    row = db.execute("SELECT zone FROM homes WHERE home = ?", (home,)).fetchone()
    return row[0] if row else None


def _first_slot_of(db: Database, home: int) -> int:
    return int(db.execute("SELECT first_slot FROM homes WHERE home = ?", (home,)).fetchone()[0])
