"""What was proposed to gateways, and their answers. Owns `proposals`, `plans`, `replanned` and `limited`.

A day is named by its first slot. A proposal starts as `proposed`, and the gateway makes it `signed` or `declined`.
The market makes a signed one `accepted` or `refused`.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from peerwatt_broker.records.connection import Database
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal, Signed
from peerwatt_market.protocol.signed import DayOrders

_proposal = msgspec.json.Decoder(Proposal)
_plan = msgspec.json.Decoder(Plan)

_UNDECIDED = """
    homes LEFT JOIN proposals ON proposals.home = homes.home AND proposals.first_slot = :first
    WHERE zone = :zone AND homes.first_slot <= :first AND gateway IS NOT NULL
        AND (state IS NULL AND end_slot > :first OR state IN ('proposed', 'signed'))
"""


class PlanRecord(NamedTuple):
    """A home's plan of a whole day, as last sent."""

    first_slot: int
    home: int
    plan: Plan
    warning: str | None  # A shortfall, or why the devices are left to themselves.
    gap: float  # How far from the optimum the solver may have stopped.


class ProposedDay(NamedTuple):
    """A home's orders for a day, what became of them, and its latest plan."""

    state: str
    note: str | None  # Why the orders were declined or refused, or else the plan's warning.
    orders: DayOrders
    plan: Plan


class OrderQueue(NamedTuple):
    """How many of a zone's homes have orders that are ready to submit, and how many may yet sign theirs."""

    ready: int
    awaited: int


def add_proposal(db: Database, proposal: Proposal) -> None:
    """Keeps a proposal that is about to be sent. A home has only one for each day."""
    query = "INSERT INTO proposals (first_slot, home, proposal, state) VALUES (?, ?, ?, 'proposed')"
    db.execute(query, (proposal.orders.first_slot, proposal.orders.home, msgspec.json.encode(proposal)))


def sign_proposal(db: Database, first_slot: int, home: int, signature: bytes) -> None:
    """Keeps the gateway's checked signature of the orders."""
    query = "UPDATE proposals SET state = 'signed', signature = ?, reason = NULL WHERE first_slot = ? AND home = ?"
    db.execute(query, (signature, first_slot, home))


def decline_proposal(db: Database, first_slot: int, home: int, reason: str) -> bool:
    """Notes that the gateway will not sign. Returns whether the proposal was still unanswered."""
    query = """
        UPDATE proposals SET state = 'declined', reason = ? WHERE first_slot = ? AND home = ? AND state = 'proposed'
    """
    return db.execute(query, (reason, first_slot, home)).rowcount > 0


def accept_proposals(db: Database, first_slot: int, homes: Iterable[int]) -> None:
    """Notes that the market has taken these homes' orders."""
    query = "UPDATE proposals SET state = 'accepted' WHERE first_slot = ? AND home = ?"
    db.executemany(query, [(first_slot, home) for home in homes])


def refuse_proposal(db: Database, first_slot: int, home: int, reason: str) -> None:
    """Notes that the contract would not take a home's orders."""
    query = "UPDATE proposals SET state = 'refused', reason = ? WHERE first_slot = ? AND home = ?"
    db.execute(query, (reason, first_slot, home))


def signable_orders(db: Database, first_slot: int, home: int) -> DayOrders | None:
    """The orders proposed to a home, while its gateway has not signed them."""
    query = "SELECT proposal FROM proposals WHERE first_slot = ? AND home = ? AND state IN ('proposed', 'declined')"
    row = db.execute(query, (first_slot, home)).fetchone()
    return _proposal.decode(row[0]).orders if row else None


def unanswered_proposals(db: Database, first_slot: int) -> list[Proposal]:
    """The day's proposals that their gateways have neither signed nor declined."""
    query = "SELECT proposal FROM proposals WHERE first_slot = ? AND state = 'proposed'"
    return [_proposal.decode(proposal) for (proposal,) in db.execute(query, (first_slot,))]


def unplanned_homes(db: Database, day: range) -> dict[int, set[int]]:
    """By zone, the homes that could have a proposal for the day and have none yet."""
    query = """
        SELECT zone, home FROM homes JOIN gateways USING (home)
        WHERE gateway IS NOT NULL AND first_slot <= :first AND end_slot >= :stop
            AND home NOT IN (SELECT home FROM proposals WHERE first_slot = :first)
    """
    by_zone = defaultdict(set)
    for zone, home in db.execute(query, {"first": day.start, "stop": day.stop}):
        by_zone[zone].add(home)
    return dict(by_zone)


def order_queue(db: Database, zone: int, first_slot: int) -> OrderQueue:
    """Counts the zone's homes whose orders for a day are not decided yet. It is cheap enough for every step."""
    query = f"SELECT count(*) FILTER (WHERE state = 'signed'), count(*) FROM {_UNDECIDED}"
    ready, undecided = db.execute(query, {"first": first_slot, "zone": zone}).fetchone()
    return OrderQueue(ready, undecided - ready)


def ready_orders(db: Database, zone: int, first_slot: int) -> list[Signed]:
    """The zone's signed orders for a day that the market has not taken or refused yet, by seat."""
    query = f"SELECT proposal, signature FROM {_UNDECIDED} AND state = 'signed' ORDER BY seat"
    rows = db.execute(query, {"first": first_slot, "zone": zone})
    return [Signed(_proposal.decode(proposal).orders, signature) for proposal, signature in rows]


def signed_orders(db: Database, zone: int, first_slot: int) -> list[DayOrders]:
    """All orders for a day that the zone's gateways signed, by home."""
    query = """
        SELECT proposal FROM proposals JOIN homes USING (home)
        WHERE zone = ? AND proposals.first_slot = ? AND signature IS NOT NULL ORDER BY home
    """
    return [_proposal.decode(proposal).orders for (proposal,) in db.execute(query, (zone, first_slot))]


def count_decided_proposals(db: Database, first_slot: int) -> int:
    """How many of a day's proposals are accepted, declined or refused."""
    query = "SELECT count(*) FROM proposals WHERE first_slot = ? AND state NOT IN ('proposed', 'signed')"
    return int(db.execute(query, (first_slot,)).fetchone()[0])


def store_plan(db: Database, record: PlanRecord) -> None:
    """Keeps a home's plan in place of any earlier one for that day."""
    query = """
        INSERT OR REPLACE INTO plans (first_slot, home, plan, warning, gap)
        VALUES (:first_slot, :home, :plan, :warning, :gap)
    """
    db.execute(query, record._asdict() | {"plan": msgspec.json.encode(record.plan)})


def plan_in_force(db: Database, first_slot: int, home: int) -> Plan | None:
    """A home's latest plan for a day; None unless its gateway has agreed to that day."""
    query = """
        SELECT plan FROM plans JOIN proposals USING (first_slot, home)
        WHERE first_slot = ? AND home = ? AND signature IS NOT NULL
    """
    row = db.execute(query, (first_slot, home)).fetchone()
    return _plan.decode(row[0]) if row else None


def proposed_day(db: Database, first_slot: int, home: int) -> ProposedDay | None:
    """All that was proposed to a home for a day; None if nothing was."""
    query = """
        SELECT state, coalesce(reason, warning), proposal, plan FROM proposals JOIN plans USING (first_slot, home)
        WHERE first_slot = ? AND home = ?
    """
    if (row := db.execute(query, (first_slot, home)).fetchone()) is None:
        return None
    state, note, proposal, plan = row
    return ProposedDay(state, note, _proposal.decode(proposal).orders, _plan.decode(plan))


def note_replanned(db: Database, zone: int, slot: int) -> None:
    """Notes the slot in which a zone was last planned again."""
    db.execute("INSERT OR REPLACE INTO replanned (zone, slot) VALUES (?, ?)", (zone, slot))


def replanned_zones(db: Database, slot: int) -> set[int]:
    """The zones that were last planned again in `slot`."""
    return {zone for (zone,) in db.execute("SELECT zone FROM replanned WHERE slot = ?", (slot,))}


def zones_ready_to_replan(db: Database, slot: int, *, await_readings: bool) -> list[int]:
    """The zones that have a gateway. With `await_readings`, only those where each has sent the slot before."""
    query = """
        SELECT zone FROM homes LEFT JOIN readings ON readings.home = homes.home AND readings.slot = :slot - 1
        WHERE gateway IS NOT NULL AND end_slot > :slot
        GROUP BY zone HAVING NOT :await OR count(readings.slot) = count(*)
    """
    return [zone for (zone,) in db.execute(query, {"slot": slot, "await": await_readings})]


def store_planned_limit(db: Database, zone: int, first_slot: int, packed_limit: bytes) -> None:
    """Keeps the zone's limit that the day's plans were made for, as the planner packs it."""
    query = "INSERT OR REPLACE INTO limited (zone, first_slot, limit_wh) VALUES (?, ?, ?)"
    db.execute(query, (zone, first_slot, packed_limit))


def planned_limits(db: Database, first_slot: int) -> dict[int, bytes]:
    """By zone, what `store_planned_limit` was given for a day."""
    return dict(db.execute("SELECT zone, limit_wh FROM limited WHERE first_slot = ?", (first_slot,)))
