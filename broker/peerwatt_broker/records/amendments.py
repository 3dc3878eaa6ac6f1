"""Amendments of the served zones, or if zones trade, of all. Owns `jobs`, `job_slots` and `job_effects`.

A job is one amendment of one zone, over any number of slots.
"""

from collections.abc import Mapping
from typing import NamedTuple

from peerwatt_broker.records.connection import Database
from peerwatt_chain.client.amendments import EXPIRY_SECONDS, JobState

_JOBS = """
    SELECT job, zone, reason, ready_at, needs_second_key, contested, cancelled, slots,
        (SELECT count(*) FROM job_slots WHERE job = jobs.job),
        NOT EXISTS (SELECT 1 FROM job_slots WHERE job = jobs.job AND NOT previewed)
    FROM jobs
"""


class JobRecord(NamedTuple):
    """An amendment as the chain's events have it."""

    job: int
    zone: int
    reason: str
    ready_at: int | None  # None until it is sealed.
    needs_second_key: bool
    contested: bool
    cancelled: bool
    slots: int
    slots_left: int
    previewed: bool  # Whether its effects are worked out.

    def state(self, now: float) -> JobState:
        """Where it stands at a Unix time."""
        if self.cancelled or self.ready_at is None:
            return JobState.CANCELLED if self.cancelled else JobState.UNFINISHED
        if not self.slots_left or now >= self.ready_at + EXPIRY_SECONDS:
            return JobState.EXPIRED if self.slots_left else JobState.DONE
        if self.needs_second_key:
            return JobState.NEEDS_SECOND_KEY
        return JobState.WAITING if now < self.ready_at else JobState.READY


class JobEffect(NamedTuple):
    """How many of a home's own readings a job changes and by how much in all, and what the home pays more for it."""

    readings: int = 0
    energy_wh: int = 0
    cost: int = 0


def add_job(db: Database, job: int, zone: int, reason: str) -> None:
    """Keeps a job that has been opened."""
    db.execute("INSERT INTO jobs (job, zone, reason) VALUES (?, ?, ?)", (job, zone, reason))


def add_job_slot(db: Database, job: int, slot: int, block: int) -> None:
    """Notes the block that has a job's changes for a slot, if the job is on record.

    The contract also takes a slot from before the zone's first, which can never be carried out and is left out here.
    """
    query = """
        UPDATE jobs SET slots = slots + 1
        WHERE job = ? AND EXISTS (SELECT 1 FROM settled WHERE zone = jobs.zone AND slot = ?)
    """
    if db.execute(query, (job, slot)).rowcount:
        db.execute("INSERT INTO job_slots (job, slot, block) VALUES (?, ?, ?)", (job, slot, block))


def seal_job(db: Database, job: int, ready_at: int, *, over_cap: bool) -> None:
    """Notes when a job's wait ends, and whether it passes a home's cap."""
    db.execute("UPDATE jobs SET ready_at = ?, needs_second_key = ? WHERE job = ?", (ready_at, over_cap, job))


def contest_job(db: Database, job: int) -> None:
    """Notes that someone objects to a job."""
    db.execute("UPDATE jobs SET contested = 1, needs_second_key = 1 WHERE job = ?", (job,))


def agree_job(db: Database, job: int) -> None:
    """Notes that the second key has agreed to a job."""
    db.execute("UPDATE jobs SET needs_second_key = 0 WHERE job = ?", (job,))


def cancel_job(db: Database, job: int) -> None:
    """Drops what is left of a job."""
    db.execute("UPDATE jobs SET cancelled = 1 WHERE job = ?", (job,))
    db.execute("DELETE FROM job_slots WHERE job = ?", (job,))


def finish_job_slot(db: Database, job: int, slot: int) -> None:
    """Notes that one slot of a job has been carried out."""
    db.execute("DELETE FROM job_slots WHERE job = ? AND slot = ?", (job, slot))


def unfinished_jobs(db: Database, zone: int | None = None) -> list[JobRecord]:
    """The sealed jobs that have slots left, in one zone or in all, oldest first."""
    query = f"""
        {_JOBS} WHERE ready_at IS NOT NULL AND (:zone IS NULL OR zone = :zone)
            AND EXISTS (SELECT 1 FROM job_slots WHERE job = jobs.job) ORDER BY job
    """
    return [JobRecord(*row) for row in db.execute(query, {"zone": zone})]


def latest_jobs(db: Database, limit: int) -> list[JobRecord]:
    """The last `limit` jobs, newest first."""
    return [JobRecord(*row) for row in db.execute(f"{_JOBS} ORDER BY job DESC LIMIT ?", (limit,))]


def job_slots(db: Database, job: int, limit: int, *, unpreviewed: bool = False) -> dict[int, int]:
    """The block with the changes of each of a job's first `limit` slots that are left, or left to preview."""
    query = "SELECT slot, block FROM job_slots WHERE job = ? AND NOT (? AND previewed) ORDER BY slot LIMIT ?"
    return dict(db.execute(query, (job, unpreviewed, limit)))


def add_preview(db: Database, job: int, slot: int, effects: Mapping[int, JobEffect]) -> None:
    """Adds what one slot of a job does to each home."""
    query = """
        INSERT INTO job_effects (job, home, readings, energy_wh, cost) VALUES (?, ?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET readings = readings + excluded.readings, energy_wh = energy_wh + excluded.energy_wh,
            cost = cost + excluded.cost
    """
    db.executemany(query, [(job, home, *effect) for home, effect in effects.items() if any(effect)])
    db.execute("UPDATE job_slots SET previewed = 1 WHERE job = ? AND slot = ?", (job, slot))


def job_effect(db: Database, job: int, home: int) -> JobEffect:
    """What a job does to a home, as far as it has been previewed."""
    query = "SELECT readings, energy_wh, cost FROM job_effects WHERE job = ? AND home = ?"
    return JobEffect(*db.execute(query, (job, home)).fetchone() or ())
