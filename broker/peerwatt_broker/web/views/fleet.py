"""How each home's gateway is doing, from what it last reported."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from peerwatt_broker.records.gateways import HomeReport, home_reports
from peerwatt_broker.web.site import View

State = Literal["disputing", "silent", "troubled", "new", "healthy", "revoked", "left"]  # The most urgent first.

_LATE_SECONDS = 300  # Past a whole slot.


@dataclass(frozen=True)
class Gateway:
    """How a home's gateway is doing. The counts and the problems are its own report."""

    home: int
    zone: int
    state: State
    last_seen: datetime | None = None
    readings_queued: int = 0
    lines_verified: int = 0
    lines_disputed: int = 0
    problems: dict[str, str] | None = None

    @property
    def needs_attention(self) -> bool:
        """Whether the operator should look at it."""
        return self.state in ("disputing", "silent", "troubled")

    @property
    def urgency(self) -> int:
        """Its state's rank, with 0 the most urgent."""
        return get_args(State).index(self.state)


def gateways(view: View, first: int = 1, limit: int = -1) -> list[Gateway]:
    """The gateways of up to `limit` homes from number `first`, or by default of all."""
    return [_gateway(view, report) for report in home_reports(view.db, first, limit)]


def _gateway(view: View, report: HomeReport) -> Gateway:
    record, status, seen_at = report
    if record.end_slot <= view.calendar.slot_at(view.now):
        counts = (0, status.lines_verified, status.lines_disputed) if status else (0, 0, 0)
        return Gateway(record.home, record.zone, "left", None, *counts)
    if status is None or seen_at is None:
        return Gateway(record.home, record.zone, "new" if record.gateway else "revoked")
    state: State = "healthy"
    if record.gateway is None:
        state = "revoked"
    elif status.lines_disputed:
        state = "disputing"
    elif view.now - seen_at > view.calendar.slot_seconds + _LATE_SECONDS:
        state = "silent"
    elif status.problems:
        state = "troubled"
    seen = datetime.fromtimestamp(seen_at, ZoneInfo(view.calendar.timezone))
    counts = status.readings_queued, status.lines_verified, status.lines_disputed
    return Gateway(record.home, record.zone, state, seen, *counts, status.problems)
