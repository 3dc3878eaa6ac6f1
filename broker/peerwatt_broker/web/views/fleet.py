"""How each home's gateway is doing, from what it last reported."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args
from zoneinfo import ZoneInfo

import msgspec

from peerwatt_broker.web.site import View
from peerwatt_market.protocol.messages import Status

State = Literal["disputing", "silent", "troubled", "new", "healthy", "revoked"]  # The most urgent first.

_LATE_SECONDS = 300  # Past a whole slot.


@dataclass(frozen=True)
class Gateway:
    """All but the first four are the gateway's own report."""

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
        return self.state in ("disputing", "silent", "troubled")

    @property
    def urgency(self) -> int:
        return get_args(State).index(self.state)


def gateways(view: View, first: int = 1, limit: int = -1) -> list[Gateway]:
    query = """
        SELECT home, zone, gateway, seen_at, status FROM homes LEFT JOIN gateways USING (home)
        WHERE home >= ? ORDER BY home LIMIT ?
    """
    return [_gateway(view, *row) for row in view.db.execute(query, (first, limit))]


def _gateway(view: View, home: int, zone: int, key: str | None, seen_at: int, encoded: bytes | None) -> Gateway:
    if encoded is None:
        return Gateway(home, zone, "new" if key else "revoked")
    status = msgspec.json.decode(encoded, type=Status)
    state: State = "healthy"
    if key is None:
        state = "revoked"
    elif status.lines_disputed:
        state = "disputing"
    elif view.now - seen_at > view.calendar.slot_seconds + _LATE_SECONDS:
        state = "silent"
    elif status.problems:
        state = "troubled"
    seen = datetime.fromtimestamp(seen_at, ZoneInfo(view.calendar.timezone))
    counts = status.readings_queued, status.lines_verified, status.lines_disputed
    return Gateway(home, zone, state, seen, *counts, status.problems)
