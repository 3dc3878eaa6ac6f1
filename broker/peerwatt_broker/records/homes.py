"""Who is enrolled. Owns `seats`, which covers every zone, and `homes`, which covers the zones that are served."""

from collections.abc import Iterable
from typing import NamedTuple

from peerwatt_broker.records.connection import Database

NO_END = 2**32 - 1  # The end slot of a membership that has none.
HOME_COLUMNS = "home, zone, seat, member, gateway, first_slot, funds, lines, end_slot, debt, barred"

_HOMES = f"SELECT {HOME_COLUMNS} FROM homes"


class HomeRecord(NamedTuple):
    """A home as the chain's events have it."""

    home: int
    zone: int
    seat: int
    member: str
    gateway: str | None  # The address that signs for it; None once revoked.
    first_slot: int
    funds: int = 0  # Escrow included.
    lines: int = 0  # The length of its statement.
    end_slot: int = NO_END  # The first slot in which it no longer takes part.
    debt: int = 0  # What it still owes the retailer of the contracts that it has moved from.
    barred: bool = False  # It owed too much to get energy from neighbours in the last settled slot.


def add_seat(db: Database, home: HomeRecord) -> None:
    """Notes a home's place in its zone, whichever aggregator serves that."""
    query = "INSERT INTO seats (home, zone, seat, first_slot) VALUES (:home, :zone, :seat, :first_slot)"
    db.execute(query, home._asdict())


def add_home(db: Database, home: HomeRecord) -> None:
    """Starts the records of a home that this aggregator serves."""
    query = """
        INSERT INTO homes (home, zone, seat, member, gateway, first_slot, funds, lines)
        VALUES (:home, :zone, :seat, :member, :gateway, :first_slot, :funds, :lines)
    """
    db.execute(query, home._asdict())


def set_gateway(db: Database, home: int, gateway: str | None) -> None:
    """Replaces the address that signs for a home. None revokes it."""
    db.execute("UPDATE homes SET gateway = ? WHERE home = ?", (gateway, home))


def set_member(db: Database, home: int, member: str) -> None:
    """Replaces the address that may withdraw a home's money."""
    db.execute("UPDATE homes SET member = ? WHERE home = ?", (member, home))


def end_membership(db: Database, home: int, end_slot: int) -> None:
    """Notes the first slot in which a home no longer takes part."""
    db.execute("UPDATE homes SET end_slot = ? WHERE home = ?", (end_slot, home))


def set_barred(db: Database, zone: int, barred: Iterable[int]) -> None:
    """Notes which of a zone's homes were barred from buying in the slot that it has just settled."""
    db.execute("UPDATE homes SET barred = 0 WHERE zone = ? AND barred", (zone,))
    db.executemany("UPDATE homes SET barred = 1 WHERE home = ?", [(home,) for home in barred])


def add_debt(db: Database, home: int, change: int) -> None:
    """Adds to what a home owes an earlier retailer, or if negative, takes from it."""
    db.execute("UPDATE homes SET debt = debt + ? WHERE home = ?", (change, home))


def add_funds(db: Database, home: int, change: int) -> None:
    """Adds money to a home's funds, or if negative, takes it."""
    db.execute("UPDATE homes SET funds = funds + ? WHERE home = ?", (change, home))


def charge_line(db: Database, home: int, cost: int) -> bool:
    """Counts one more line for a home and takes its cost. Returns whether the home is served here."""
    query = "UPDATE homes SET lines = lines + 1, funds = funds - ? WHERE home = ?"
    return db.execute(query, (cost, home)).rowcount > 0


def mark_generating(db: Database, home: int) -> None:
    """Notes that a home has registered a generator, and so holds allowances."""
    db.execute("UPDATE homes SET generates = 1 WHERE home = ?", (home,))


def home_record(db: Database, home: int) -> HomeRecord:
    """The record of a home that is known to be served."""
    return HomeRecord(*db.execute(f"{_HOMES} WHERE home = ?", (home,)).fetchone())


def home_records(db: Database) -> list[HomeRecord]:
    """Every served home, by number."""
    return [HomeRecord(*row) for row in db.execute(f"{_HOMES} ORDER BY home")]


def gateway_of(db: Database, home: int) -> str | None:
    """The address that signs for a home; None if it is revoked or there is no such home."""
    row = db.execute("SELECT gateway FROM homes WHERE home = ?", (home,)).fetchone()
    return row[0] if row else None


def served_homes(db: Database) -> list[int]:
    """The numbers of the served homes, in no set order."""
    return [home for (home,) in db.execute("SELECT home FROM homes")]


def homes_by_seat(db: Database, zone: int, slot: int) -> list[int]:
    """The homes that take part in a zone's slot, each at the index of its seat. A vacant seat has 0."""
    query = "SELECT seat, home FROM homes WHERE zone = :zone AND first_slot <= :slot AND end_slot > :slot"
    seated = dict(db.execute(query, {"zone": zone, "slot": slot}))
    return [seated.get(seat, 0) for seat in range(max(seated, default=-1) + 1)]


def barred_homes(db: Database) -> list[HomeRecord]:
    """The homes that were barred from buying in their zone's last settled slot, by number."""
    return [HomeRecord(*row) for row in db.execute(f"{_HOMES} WHERE barred ORDER BY home")]


def homes_joined_before(db: Database, slot: int) -> list[int]:
    """The homes whose first slot is before `slot`, by number."""
    return [home for (home,) in db.execute("SELECT home FROM homes WHERE first_slot < ? ORDER BY home", (slot,))]


def generating_homes(db: Database, zone: int, slot: int) -> list[int]:
    """A zone's homes that are still members in `slot`, and have a registered generator and a gateway to sign for it."""
    query = "SELECT home FROM homes WHERE zone = ? AND generates AND gateway IS NOT NULL AND end_slot > ?"
    return [home for (home,) in db.execute(query, (zone, slot))]


def line_counts(db: Database, zone: int) -> dict[int, int]:
    """The length of each statement in a zone, by home."""
    return dict(db.execute("SELECT home, lines FROM homes WHERE zone = ?", (zone,)))


def served_zones(db: Database) -> list[int]:
    """The zones that have a home here, in order."""
    return [zone for (zone,) in db.execute("SELECT DISTINCT zone FROM homes ORDER BY zone")]


def community_zones(db: Database) -> list[int]:
    """Every zone that has a home, whichever aggregator serves it."""
    return [zone for (zone,) in db.execute("SELECT DISTINCT zone FROM seats")]


def zone_sizes(db: Database, slot: int) -> dict[int, int]:
    """The number of homes in each served zone, less those that have left by `slot`."""
    return dict(db.execute("SELECT zone, sum(end_slot > ?) FROM homes GROUP BY zone", (slot,)))


def earliest_first_slot(db: Database) -> int | None:
    """The first slot in which any served home takes part; None without homes."""
    slot: int | None = db.execute("SELECT min(first_slot) FROM homes").fetchone()[0]
    return slot


def count_homes(db: Database) -> int:
    """How many homes are served here."""
    return int(db.execute("SELECT count(*) FROM homes").fetchone()[0])


def count_seats(db: Database) -> int:
    """How many homes the whole community has."""
    return int(db.execute("SELECT count(*) FROM seats").fetchone()[0])


def count_in_arrears(db: Database) -> int:
    """How many homes have funds below zero, or below what they owe an earlier retailer."""
    return int(db.execute("SELECT count(*) FROM homes WHERE funds < debt").fetchone()[0])
