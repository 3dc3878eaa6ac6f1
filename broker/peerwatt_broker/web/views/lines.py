"""A home's statement lines, each with its transaction and what its gateway says of it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from peerwatt_broker.records.gateways import status_of
from peerwatt_broker.records.statements import PostedLine, posted_lines, posted_lines_in
from peerwatt_broker.web.site import View
from peerwatt_market.protocol.crypto import tohex
from peerwatt_market.protocol.messages import Status
from peerwatt_market.units import currency, kwh

Verification = Literal["verified", "disputed", "unknown", "waiting"]


@dataclass(frozen=True)
class StatementLine:
    """One line of a statement.

    In lines of the kinds `allowance` and `carbon`, the three quantities are kg of carbon.
    """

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
    """Up to `limit` of a home's lines from number `first`."""
    return _described(view, home, posted_lines(view.db, home, first, limit))


def of_slots(view: View, home: int, slots: range) -> list[StatementLine]:
    """A home's lines for `slots`, by slot."""
    return _described(view, home, posted_lines_in(view.db, home, slots))


def verification(status: Status | None, number: int) -> Verification:
    """What a gateway's status says of one line.

    A gateway checks its lines in order, and names the latest that it disputes.
    """
    if status is None:
        return "waiting"
    if number in status.disputed:
        return "disputed"
    if number >= status.lines_verified + status.lines_disputed:
        return "waiting"
    all_named = len(status.disputed) == status.lines_disputed
    return "verified" if all_named or number > min(status.disputed, default=2**32) else "unknown"


def _described(view: View, home: int, posted: list[PostedLine]) -> list[StatementLine]:
    status, found = status_of(view.db, home), []
    for number, line, transaction_hash in posted:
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
                transaction=tohex(transaction_hash),
                verification=verification(status, number),
            )
        )
    return found
