"""A home's statement lines, each with its transaction and what its gateway says of it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from peerwatt_broker.web.site import View
from peerwatt_market.protocol.crypto import tohex
from peerwatt_market.protocol.messages import Status
from peerwatt_market.statement import Line
from peerwatt_market.units import currency, kwh

Verification = Literal["verified", "disputed", "unknown", "waiting"]


@dataclass(frozen=True)
class StatementLine:
    """In lines of the kinds `allowance` and `carbon`, the three quantities are kg of carbon."""

    number: int
    start: datetime
    quality: str
    kind: str
    metered_kwh: float
    position_kwh: float
    pooled_kwh: float
    payment: float
    adjustment: float
    transaction: str
    verification: Verification


def numbered(view: View, home: int, first: int, limit: int) -> list[StatementLine]:
    query = "SELECT number, word, transaction_hash FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
    return _described(view, home, view.db.execute(query, (home, first, limit)).fetchall())


def of_slots(view: View, home: int, slots: range) -> list[StatementLine]:
    query = """
        WITH RECURSIVE wanted (slot) AS (SELECT ? UNION ALL SELECT slot + 1 FROM wanted WHERE slot + 1 < ?)
        SELECT number, word, transaction_hash FROM wanted CROSS JOIN lines INDEXED BY lines_by_slot USING (slot)
        WHERE home = ? ORDER BY slot, number
    """
    return _described(view, home, view.db.execute(query, (slots.start, slots.stop, home)).fetchall())


def verification(status: Status | None, number: int) -> Verification:
    """A gateway checks its lines in order, and names the latest that it disputes."""
    if status is None:
        return "waiting"
    if number in status.disputed:
        return "disputed"
    if number >= status.lines_verified + status.lines_disputed:
        return "waiting"
    all_named = len(status.disputed) == status.lines_disputed
    return "verified" if all_named or number > min(status.disputed, default=2**32) else "unknown"


def _described(view: View, home: int, rows: list[tuple[int, bytes, bytes]]) -> list[StatementLine]:
    status, found = view.status(home), []
    for number, word, transaction in rows:
        line = Line.unpack(word)
        found.append(
            StatementLine(
                number=number,
                start=view.calendar.local(line.slot),
                quality=line.quality.name.lower(),
                kind=line.kind.name.lower(),
                metered_kwh=kwh(line.metered_wh),
                position_kwh=kwh(line.position_wh),
                pooled_kwh=kwh(line.pooled_wh),
                payment=currency(line.payment),
                adjustment=currency(line.adjustment),
                transaction=tohex(transaction),
                verification=verification(status, number),
            )
        )
    return found
