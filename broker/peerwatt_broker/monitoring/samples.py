"""The state of the gateways and of settlement at one moment, as points."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Mapping

import msgspec

from peerwatt_broker.monitoring.influx import point
from peerwatt_broker.settlement.settler import next_slot
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.messages import Status
from peerwatt_market.units import currency

SILENT_MINUTES = 15  # Three heartbeats.

_HOMES = """
    SELECT home, zone, gateway IS NOT NULL, first_slot, funds, lines, seen_at, status,
        (SELECT count(*) FROM held WHERE held.home = homes.home),
        (SELECT count(*) FROM missing WHERE missing.home = homes.home)
    FROM homes LEFT JOIN gateways USING (home)
"""
_AWAITED = """
    SELECT 1 FROM homes WHERE zone = :zone AND first_slot <= :slot AND gateway IS NOT NULL
        AND seat NOT IN (SELECT seat FROM confirmed WHERE zone = :zone AND slot = :slot)
        AND NOT EXISTS (SELECT 1 FROM readings WHERE home = homes.home AND slot = :slot AND signer = gateway)
"""


def sample(db: sqlite3.Connection, deployment: Deployment, names: Mapping[int, str], now: int) -> list[str]:
    points = []
    zones: dict[int, Counter[str]] = defaultdict(Counter)
    for home, zone, active, first_slot, funds, lines, seen_at, encoded, held, missing in db.execute(_HOMES):
        status = msgspec.json.decode(encoded, type=Status) if encoded else None
        # A gateway that has never reported is silent from its first slot. A revoked one is not expected.
        heard_at = seen_at or deployment.calendar.start(max(first_slot, deployment.first_slot))
        silent_minutes = max(now - heard_at, 0) / 60 if active else 0
        verified, disputed = (status.lines_verified, status.lines_disputed) if status else (0, 0)
        counts = {
            "held": held,
            "missing": missing,
            "queued": status.readings_queued if status else 0,
            "verified": verified,
            "unverified": max(lines - verified - disputed, 0),
            "disputed": disputed,
        }
        problems = "; ".join(f"{part}: {text}" for part, text in status.problems.items()) if status else ""
        own = {"silent_minutes": silent_minutes, "funds": currency(funds), "member": names.get(home, "")}
        points.append(point("gateway", {"home": home, "zone": zone}, counts | own | {"problems": problems}, now))
        zones[zone].update(counts | {"gateways": active, "silent": int(silent_minutes > SILENT_MINUTES)})
    for zone, sums in zones.items():
        points.append(point("zone_state", {"zone": zone}, {**sums, **_delays(db, deployment, zone, now)}, now))
    return points


def _delays(db: sqlite3.Connection, deployment: Deployment, zone: int, now: int) -> dict[str, float]:
    """Waiting for a silent gateway until the deadline is the rule, and does not make a slot late."""
    ended = due = now
    if (slot := next_slot(db, zone)) is not None:
        ended = deployment.calendar.end(slot)
        due = deployment.deadline(slot) if db.execute(_AWAITED, {"zone": zone, "slot": slot}).fetchone() else ended
    return {"waiting_minutes": max(now - ended, 0) / 60, "late_minutes": max(now - due, 0) / 60}
