"""Each home's statement, and its unbilled slots. Owns `lines`, `month_starts`, `held`, `missing` and `reviews`.

A line is stored as its word, the 32 bytes that the contract posted, so a new kind of line needs no new column.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import charge_line
from peerwatt_broker.records.incidents import HOLDING
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff

CORRECTING_KINDS = Kind.CORRECTION, Kind.RELEASE, Kind.AMENDMENT  # Those that change a settled slot's reading.

_HELD_BY_CONTRACT_WH = f"""
    (SELECT energy_wh FROM incidents WHERE kind IN {tuple(map(str, HOLDING))}
        AND slot = held.slot AND home = held.home)
"""


class PostedLine(NamedTuple):
    """A line with its place in the home's statement, and the transaction that posted it."""

    number: int
    line: Line
    transaction_hash: bytes


class PricedLine(NamedTuple):
    """A line and its word, with the prices of its slot: zero while that is not settled."""

    line: Line
    word: bytes
    tariff: Tariff


class SettledHomeSlot(NamedTuple):
    """One home's lines of one settled slot, in the order of posting."""

    slot: int
    home: int
    lines: list[Line]
    tariff: Tariff


class HeldSlot(NamedTuple):
    """A slot that waits for review. `energy_wh` is what the gateway read; None if the aggregator never had it."""

    home: int
    slot: int
    energy_wh: int | None


class Review(NamedTuple):
    """The energy at which the operator had a slot billed, and why."""

    home: int
    slot: int
    energy_wh: int
    reason: str


def post_line(db: Database, home: int, word: bytes, transaction_hash: bytes) -> None:
    """Appends a line to a served home's statement, charges it, and notes whether its slot is left unbilled."""
    line = Line.unpack(word)
    query = """
        INSERT INTO lines (home, number, slot, word, transaction_hash)
        SELECT home, lines, ?, ?, ? FROM homes WHERE home = ?
    """
    db.execute(query, (line.slot, word, transaction_hash, home))
    if not charge_line(db, home, line.cost):
        return
    if line.kind in CORRECTING_KINDS:
        db.execute("DELETE FROM missing WHERE home = ? AND slot = ?", (home, line.slot))
        db.execute("DELETE FROM held WHERE home = ? AND slot = ?", (home, line.slot))
    if line.quality is Quality.MISSING:
        db.execute("INSERT INTO missing (home, slot) VALUES (?, ?)", (home, line.slot))
    elif line.quality is Quality.HELD:
        db.execute("INSERT INTO held (home, slot) VALUES (?, ?)", (home, line.slot))


def mark_month_start(db: Database, zone: int, slot: int) -> None:
    """Notes how long the statements of a zone's former members are, as it settles the first slot of a month."""
    query = """
        INSERT INTO month_starts (home, slot, lines)
        SELECT home, :slot, lines FROM homes WHERE zone = :zone AND end_slot <= :slot
    """
    db.execute(query, {"zone": zone, "slot": slot})


def statement_words(db: Database, home: int, first: int = 0, limit: int = -1) -> list[bytes]:
    """Up to `limit` of a home's packed lines from number `first`, or by default all."""
    query = "SELECT word FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
    return [word for (word,) in db.execute(query, (home, first, limit))]


def line_slots(db: Database, home: int, first: int, limit: int) -> dict[int, int]:
    """The slot of each of up to `limit` lines from number `first`, by number and in order."""
    query = "SELECT number, slot FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
    return dict(db.execute(query, (home, first, limit)))


def posted_lines(db: Database, home: int, first: int, limit: int) -> list[PostedLine]:
    """Up to `limit` of a home's lines from number `first`."""
    query = "SELECT number, word, transaction_hash FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
    return [_posted(*row) for row in db.execute(query, (home, first, limit))]


def posted_lines_in(db: Database, home: int, slots: range) -> list[PostedLine]:
    """A home's lines for `slots`, of which there must be at least one, by slot and then by number."""
    query = """
        WITH RECURSIVE wanted (slot) AS (SELECT ? UNION ALL SELECT slot + 1 FROM wanted WHERE slot + 1 < ?)
        SELECT number, word, transaction_hash FROM wanted CROSS JOIN lines INDEXED BY lines_by_slot USING (slot)
        WHERE home = ? ORDER BY slot, number
    """
    return [_posted(*row) for row in db.execute(query, (slots.start, slots.stop, home))]


def priced_lines(db: Database, home: int, zone: int, numbers: range) -> list[PricedLine]:
    """Those of a home's lines that have these numbers, in order."""
    query = """
        SELECT word, coalesce(retail, 0), coalesce(export, 0) FROM lines
        LEFT JOIN settled ON zone = ? AND settled.slot = lines.slot
        WHERE home = ? AND number >= ? AND number < ? ORDER BY number
    """
    rows = db.execute(query, (zone, home, numbers.start, numbers.stop))
    return [PricedLine(Line.unpack(word), word, Tariff(retail, export)) for word, retail, export in rows]


def priced_lines_by_home(db: Database, slots: range) -> dict[int, list[PricedLine]]:
    """Every home's lines for those of `slots` that its zone has settled."""
    query = """
        SELECT home, word, retail, export FROM lines JOIN homes USING (home) JOIN settled USING (zone, slot)
        WHERE slot >= ? AND slot < ?
    """
    by_home = defaultdict(list)
    for home, word, retail, export in db.execute(query, (slots.start, slots.stop)):
        by_home[home].append(PricedLine(Line.unpack(word), word, Tariff(retail, export)))
    return dict(by_home)


def lines_of_slot(db: Database, slot: int, zone: int | None = None) -> dict[int, list[Line]]:
    """One slot's lines by home, in one zone or in all."""
    if zone is None:
        rows = db.execute("SELECT home, word FROM lines WHERE slot = ?", (slot,))
    else:
        query = """
            SELECT home, word FROM homes CROSS JOIN lines INDEXED BY lines_by_slot USING (home)
            WHERE zone = ? AND slot = ?
        """
        rows = db.execute(query, (zone, slot))
    by_home = defaultdict(list)
    for home, word in rows:
        by_home[home].append(Line.unpack(word))
    return dict(by_home)


def settled_home_slots(db: Database, zone: int, slots: range, home: int | None = None) -> Iterator[SettledHomeSlot]:
    """The lines of a zone's settled slots, by slot and then by seat; with `home`, only that home's."""
    query = f"""
        SELECT settled.slot, home, retail, export, word FROM settled
        CROSS JOIN homes USING (zone) CROSS JOIN lines INDEXED BY lines_by_slot USING (home, slot)
        WHERE zone = :zone AND settled.slot >= :start AND settled.slot < :stop {"AND home = :home" if home else ""}
        ORDER BY settled.slot, seat, number
    """
    rows = db.execute(query, {"zone": zone, "start": slots.start, "stop": slots.stop, "home": home})
    for (slot, its_home, retail, export), group in groupby(rows, lambda row: row[:4]):
        yield SettledHomeSlot(slot, its_home, [Line.unpack(word) for *_, word in group], Tariff(retail, export))


def first_line_settling(db: Database, home: int, zone: int, slot: int) -> int | None:
    """The number of a home's first line that settles `slot` or a later one; None if there is none yet.

    Allowances are traded ahead of their slot, so they do not count. A home that has left gets no such line, and has
    the number that `mark_month_start` noted.
    """
    if row := db.execute("SELECT lines FROM month_starts WHERE home = ? AND slot = ?", (home, slot)).fetchone():
        return int(row[0])
    query = """
        SELECT number, word FROM lines INDEXED BY lines_by_slot
        WHERE home = ? AND slot = (SELECT min(slot) FROM settled WHERE zone = ? AND slot >= ?) ORDER BY number
    """
    rows = db.execute(query, (home, zone, slot)).fetchall()
    return next((number for number, word in rows if not Line.unpack(word).kind.is_carbon), None)


def count_billed_homes(db: Database, slot: int) -> int:
    """How many homes have a line for a slot."""
    return int(db.execute("SELECT count(DISTINCT home) FROM lines WHERE slot = ?", (slot,)).fetchone()[0])


def held_slots(db: Database) -> list[HeldSlot]:
    """The settled slots that wait for the operator's review, oldest first."""
    query = f"""
        SELECT home, slot, coalesce({_HELD_BY_CONTRACT_WH}, energy_wh)
        FROM held LEFT JOIN readings USING (home, slot) ORDER BY slot, home
    """
    return [HeldSlot(*row) for row in db.execute(query)]


def held_reading_wh(db: Database, home: int, slot: int) -> int | None:
    """The energy that a gateway signed as held, or that the contract held, if that slot waits for review."""
    query = f"""
        SELECT coalesce({_HELD_BY_CONTRACT_WH}, iif(quality = ?, energy_wh, NULL))
        FROM held LEFT JOIN readings USING (home, slot) WHERE home = ? AND slot = ?
    """
    row = db.execute(query, (Quality.HELD, home, slot)).fetchone()
    return row[0] if row else None


def unbilled_slots(db: Database, home: int) -> set[int]:
    """A home's settled slots that wait for a reading or for a review."""
    query = "SELECT slot FROM held WHERE home = :home UNION SELECT slot FROM missing WHERE home = :home"
    return {slot for (slot,) in db.execute(query, {"home": home})}


def held_counts(db: Database) -> dict[int, int]:
    """How many slots wait for review, for each home that has any."""
    return dict(db.execute("SELECT home, count(*) FROM held GROUP BY home"))


def missing_counts(db: Database) -> dict[int, int]:
    """How many settled slots wait for their reading, for each home that has any."""
    return dict(db.execute("SELECT home, count(*) FROM missing GROUP BY home"))


def add_review(db: Database, review: Review) -> None:
    """Keeps a review that the contract has taken."""
    query = "INSERT INTO reviews (home, slot, energy_wh, reason) VALUES (:home, :slot, :energy_wh, :reason)"
    db.execute(query, review._asdict())


def latest_reviews(db: Database, limit: int) -> list[Review]:
    """The last `limit` reviews, newest first."""
    query = "SELECT home, slot, energy_wh, reason FROM reviews ORDER BY rowid DESC LIMIT ?"
    return [Review(*row) for row in db.execute(query, (limit,))]


def _posted(number: int, word: bytes, transaction_hash: bytes) -> PostedLine:
    return PostedLine(number, Line.unpack(word), transaction_hash)
