"""The state of the gateways and of settlement at one moment, as points."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from peerwatt_broker.monitoring.influx import point
from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import home_reports
from peerwatt_broker.records.progress import closing_slot
from peerwatt_broker.records.settlement import awaits_gateway, next_slot_to_settle
from peerwatt_broker.records.statements import held_counts, missing_counts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.units import currency

SILENT_MINUTES = 15  # Three heartbeats.


def sample(db: Database, deployment: Deployment, names: Mapping[int, str], now: int) -> list[str]:
    """A `gateway` point for each home and a `zone_state` point for each zone, as they stand at `now`."""
    points = []
    zones: dict[int, Counter[str]] = defaultdict(Counter)
    held, missing = held_counts(db), missing_counts(db)
    for record, status, seen_at in home_reports(db):
        home, zone, active = record.home, record.zone, record.gateway is not None
        active &= deployment.calendar.slot_at(now) < record.end_slot
        # A gateway that has never reported is silent from its first slot. One that is revoked or has left is not.
        heard_at = seen_at or deployment.calendar.start(max(record.first_slot, deployment.first_slot))
        silent_minutes = max(now - heard_at, 0) / 60 if active else 0
        verified, disputed = (status.lines_verified, status.lines_disputed) if status else (0, 0)
        counts = {
            "held": held.get(home, 0),
            "missing": missing.get(home, 0),
            "queued": status.readings_queued if status else 0,
            "verified": verified,
            "unverified": max(record.lines - verified - disputed, 0),
            "disputed": disputed,
        }
        problems = "; ".join(f"{part}: {text}" for part, text in status.problems.items()) if status else ""
        own = {"silent_minutes": silent_minutes, "funds": currency(record.funds), "member": names.get(home, "")}
        points.append(point("gateway", {"home": home, "zone": zone}, counts | own | {"problems": problems}, now))
        zones[zone].update(counts | {"gateways": int(active), "silent": int(silent_minutes > SILENT_MINUTES)})
    for zone, sums in zones.items():
        points.append(point("zone_state", {"zone": zone}, {**sums, **_delays(db, deployment, zone, now)}, now))
    return points


def _delays(db: Database, deployment: Deployment, zone: int, now: int) -> dict[str, float]:
    """How long a zone's next slot has been over, and how long overdue.

    Waiting for a silent gateway until the deadline is the rule, and does not make a slot late.
    """
    ended = due = now
    if (slot := next_slot_to_settle(db, zone)) is not None and slot < closing_slot(db):
        ended = deployment.calendar.end(slot)
        due = deployment.deadline(slot) if awaits_gateway(db, zone, slot) else ended
    return {"waiting_minutes": max(now - ended, 0) / 60, "late_minutes": max(now - due, 0) / 60}
