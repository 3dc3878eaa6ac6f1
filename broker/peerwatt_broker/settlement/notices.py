"""What the operator and the households should know of, in words. It comes from the records, so it outlasts a restart.

A notice is no problem of the service: the market goes on, and someone may have to act.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from peerwatt_broker.records.amendments import JobRecord, job_effect, unfinished_jobs
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.homes import NO_END, barred_homes, home_record
from peerwatt_broker.records.incidents import (
    HOLDING,
    Incident,
    IncidentRun,
    handovers,
    key_requests,
    overdrawn_accounts,
    recent_incidents,
    set_overdrawn,
    still_held,
    unvouched_homes,
)
from peerwatt_broker.records.progress import followed_block
from peerwatt_chain import version_1
from peerwatt_chain.client.amendments import EXPIRY_SECONDS, JobState
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.terms import Rule, Scope
from peerwatt_market.units import currency, kwh

log = logging.getLogger("aggregator")

_SHOWN_SECONDS = 7 * 86_400  # For what is over, and needs no action.
_REQUEST_SECONDS = 30 * 86_400  # For as long as a request waits for its second key.
_LOOK_SECONDS = 60
_COMMUNITY = "community"
_AS_MEMBER = "--rpc-url URL --key FILE"
_OTHER_ZONE = "It changes none of your readings, but can change what your zone traded with that one."
_INCIDENTS = {
    Incident.LAPSED: "Zone {zone} was not cleared in time for {slots}. Nothing was traded ahead there.",
    Incident.ESCROW_FREED: "Zone {zone} has had its escrow back for {slots}, as settlement was stalled.",
    Incident.STALE_CHANGE: "An amendment left out home {home} in {slots}: it was billed otherwise than was stated.",
    Incident.OVER_CAP: "Home {home} passed its daily cap in {slots}. That energy is held until it is reviewed.",
    Incident.UNVOUCHED: "Home {home} was not yet vouched for in {slots}. That energy is held until it is reviewed.",
}


@dataclass(frozen=True)
class Notice:
    """One thing to know of. `home` is null unless it is about one home."""

    kind: str
    text: str
    home: int | None = None


def for_operator(db: Database, deployment: Deployment, now: float) -> list[Notice]:
    """Every notice of the served zones, the most urgent kinds first."""
    found = list(_overdrawn(db))
    for job in unfinished_jobs(db):
        if job.ready_at and now < job.ready_at + EXPIRY_SECONDS + _SHOWN_SECONDS:
            found.append(Notice("amendment", _job_text(deployment, job, now)))
    found += _of_homes(db, deployment, now)
    if text := version_1.notice(deployment):
        found.append(Notice("version-1", text))
    return found


def for_home(db: Database, deployment: Deployment, now: float, home: int) -> list[Notice]:
    """The notices that concern one household, with what it can do about each."""
    record = home_record(db, home)
    found = [notice for notice in _of_homes(db, deployment, now) if notice.home == home]
    for job in unfinished_jobs(db, None if deployment.trader else record.zone):
        if not job.state(now).is_over:
            effect = _effect_text(db, job, home) if job.zone == record.zone else _OTHER_ZONE
            parts = _job_text(deployment, job, now), effect, _contest_text(job, now, home)
            found.append(Notice("amendment", " ".join(filter(None, parts))))
    if record.end_slot < NO_END:
        verb = "ends" if now < deployment.calendar.start(record.end_slot) else "ended"
        end = _moment(deployment, deployment.calendar.start(record.end_slot))
        found.append(Notice("membership", f"Your membership {verb} on {end}. Your funds stay yours to withdraw.", home))
    return found


class NoticeLog:
    """Logs each of the operator's notices when it appears or changes."""

    def __init__(self, db: Database, contracts: Contracts) -> None:
        self._db, self._contracts = db, contracts
        self._told: set[Notice] = set()
        self._block: int | None = None
        self._look_at = 0.0

    def step(self, now: float) -> None:
        """Looks for new notices, at most once a minute."""
        if 0 < self._look_at - now <= _LOOK_SECONDS:
            return
        self._look_at = now + _LOOK_SECONDS
        if self._block != (block := followed_block(self._db)) and self._contracts.deployment.contracts > 1:
            self._read_overdrawn()
            self._block = block
        current = for_operator(self._db, self._contracts.deployment, now)
        for notice in current:
            if notice not in self._told:
                log.warning("%s: %s", notice.kind, " ".join(notice.text.split()))
        self._told = set(current)

    def _read_overdrawn(self) -> None:
        """No event tells these balances, so they are on the node's word. They are only ever shown."""
        settlement, terms = self._contracts.settlement, self._contracts.deployment.terms
        # Only those that these terms can overdraw are asked for, as that is after nearly every block.
        balances = {}
        if terms.scope is Scope.SHARED:
            balances[_COMMUNITY] = settlement.read("retailerBalance")
        if terms.incentives or terms.adjustment is not Rule.DELIVERED:  # Fees, or an auction's surplus.
            balances["treasury"] = settlement.read("funds", settlement.read("treasury"))
        if terms.network:
            balances["network operator"] = settlement.read("funds", settlement.read("networkOperator"))
        if (amounts := {who: -each for who, each in balances.items() if each < 0}) != overdrawn_accounts(self._db):
            with transaction(self._db):
                set_overdrawn(self._db, amounts)


def _overdrawn(db: Database) -> Iterator[Notice]:
    for account, amount in overdrawn_accounts(db).items():
        short = _money(amount)
        if account == _COMMUNITY:
            yield Notice(
                "deficit", f"Arrears leave the community {short} short. Each withdrawal must leave that behind."
            )
        else:
            yield Notice("negative-funds", f"The {account} owes {short}: it withdrew fees that were later refunded.")


def _of_homes(db: Database, deployment: Deployment, now: float) -> Iterator[Notice]:
    calendar = deployment.calendar
    for home, key, not_before in handovers(db):
        when = f"from {_moment(deployment, not_before)}" if now < not_before else "at any time"
        stop = f"If that is not wanted, its member runs `peerwatt home keep-key deployment.toml {home} {_AS_MEMBER}`."
        yield Notice("member-key", f"The key {key} can take over home {home} and its funds {when}. {stop}", home)
    for home, asked_by in key_requests(db, _REQUEST_SECONDS // calendar.slot_seconds):
        text = f"{asked_by} has asked for a new gateway or member key for home {home}. That waits for a second key."
        yield Notice("key-request", text, home)
    for home in unvouched_homes(db, calendar.slot_at(now)):
        text = f"The exports of home {home} are held until the arbiter vouches for it with `peerwatt home vouch`."
        yield Notice("unvouched", text, home)
    for record in barred_homes(db):
        text = f"Home {record.home} owes more than the credit limit, and gets no neighbour's energy until it pays in."
        yield Notice("barred", text, record.home)
    recent = _SHOWN_SECONDS // calendar.slot_seconds
    for kind in Incident:
        for run in still_held(db, kind) if kind in HOLDING else recent_incidents(db, kind, recent):
            text = _INCIDENTS[kind].format(zone=run.zone, home=run.home, slots=_slots(deployment, run))
            yield Notice(kind.value, text, run.home or None)


def _job_text(deployment: Deployment, job: JobRecord, now: float) -> str:
    why = "is contested" if job.contested else "passes a home's cap"
    ready = _moment(deployment, job.ready_at or 0)
    stands = {
        JobState.WAITING: f"waits until {ready}",
        JobState.NEEDS_SECOND_KEY: f"{why}, so it takes effect only if the second key agrees, and not before {ready}",
        JobState.READY: "is being carried out",
        JobState.EXPIRED: "has expired without being carried out",
    }[job.state(now)]
    slots = f"{job.slots_left} slot{'s' * (job.slots_left != 1)}"
    reason = " ".join(job.reason.replace("`", "'").split())[:200]  # On the pages, a backtick marks a command.
    return f'Amendment {job.job} ("{reason}") of {slots} in zone {job.zone} {stands}.'


def _effect_text(db: Database, job: JobRecord, home: int) -> str:
    if not job.previewed:
        return "What it would change for you is being worked out."
    readings, energy_wh, cost = job_effect(db, job.job, home)
    own = f"{readings} of your readings, by {kwh(energy_wh):+.3f} kWh in all" if readings else "none of your readings"
    bill = f"you would pay about {_money(abs(cost))} {'more' if cost > 0 else 'less'}" if cost else "not your bill"
    return f"It changes {own}, and {bill}."


def _contest_text(job: JobRecord, now: float, home: int) -> str | None:
    if now >= (job.ready_at or 0):
        return None
    command = f"peerwatt amendment contest deployment.toml {job.job} --home {home} {_AS_MEMBER}"
    return f"To object before then, run `{command}`."


def _slots(deployment: Deployment, run: IncidentRun) -> str:
    last = _moment(deployment, deployment.calendar.start(run.last_slot))
    return f"the slot from {last}" if run.slots == 1 else f"{run.slots} slots, the last from {last}"


def _moment(deployment: Deployment, unix_time: int) -> str:
    time = datetime.fromtimestamp(unix_time, ZoneInfo(deployment.timezone))
    return f"{time.day} {time:%B %Y, %H:%M}"


def _money(amount: int) -> str:
    return f"{currency(amount):,.2f}"
