"""Billing settled slots again, under version 2 of the contracts: for late readings, and for amendments."""

from collections.abc import Sequence

from peerwatt_broker.records.amendments import JobEffect, JobRecord, add_preview, job_slots, unfinished_jobs
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.settlement import settled_tariff, unshared_slots
from peerwatt_chain.client.amendments import JobState
from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.revision import ReadingChange, SeatEntry, bill_entries
from peerwatt_market.settlement import Metered

GATHER_SECONDS = 1800  # After an outage a zone's gateways come back one by one. Their readings are shared together.

_SLOTS_A_STEP = 8


class Rebiller:
    """Leaves each zone as if its late and amended readings had been on time.

    Each method returns whether it did anything.
    """

    def __init__(self, db: Database, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._due_since: dict[int, dict[int, float]] = {}  # By zone and slot. A restart only makes the wait longer.

    def reshare(self, zone: int, now: float) -> bool:
        """Shares a slot's late readings once no other is missing, or those that are have had their time."""
        unshared, earlier = unshared_slots(self._db, zone), self._due_since.get(zone, {})
        since = self._due_since[zone] = {slot: earlier.get(slot, now) for slot, _ in unshared}
        ready = [slot for slot, awaits_more in unshared if not awaits_more or now >= since[slot] + GATHER_SECONDS]
        if ready:
            entries = {slot: self._follower.entries(zone, slot) for slot in ready[:_SLOTS_A_STEP]}
            self._contracts.reshare(self._key, zone, entries)
            self._follower.catch_up()
        return bool(ready)

    def carry_out(self, zone: int, now: float) -> bool:
        """Carries out some slots of a zone's oldest amendment that is ready."""
        job = next((job for job in unfinished_jobs(self._db, zone) if job.state(now) is JobState.READY), None)
        if job is None:
            return False
        calls = [
            ("carryOut", job.job, slot, self._follower.entries(zone, slot), self._changes(job, slot, block))
            for slot, block in job_slots(self._db, job.job, _SLOTS_A_STEP).items()
        ]
        present(self._contracts.amendments).send_batched(self._key, calls)
        self._follower.catch_up()
        return True

    def preview(self) -> bool:
        """Works out for some slots of a sealed amendment what they would do to each home, for the households' pages."""
        job = next((job for job in unfinished_jobs(self._db) if not job.previewed), None)
        if job is None:
            return False
        effects = {
            slot: self._effects(
                job.zone, slot, [ReadingChange.unpack(word) for word in self._changes(job, slot, block)]
            )
            for slot, block in job_slots(self._db, job.job, _SLOTS_A_STEP, unpreviewed=True).items()
        }
        with transaction(self._db):
            for slot, by_home in effects.items():
                add_preview(self._db, job.job, slot, by_home)
        return True

    def _changes(self, job: JobRecord, slot: int, block: int) -> list[int]:
        return list(self._follower.recall("ChangesAdded", block, job=job.job, slot=slot)["changes"])

    def _effects(self, zone: int, slot: int, changes: Sequence[ReadingChange]) -> dict[int, JobEffect]:
        """By home, within the zone: what other zones and the carbon pot would add is left out."""
        before = [SeatEntry.unpack(word) for word in self._follower.entries(zone, slot)]
        billed = {(seat, entry.home, entry.meter.billed_wh) for seat, entry in enumerate(before) if entry.home}
        after = list(before)
        for seat, home, billed_wh, energy_wh, _ in changes:
            if (seat, home, billed_wh) in billed:  # The contract leaves out any other.
                after[seat] = before[seat]._replace(meter=Metered(energy_wh))
        costs_before, costs_after = (self._costs(zone, slot, entries) for entries in (before, after))
        return {
            old.home: JobEffect(int(new.meter != old.meter), new.meter.billed_wh - old.meter.billed_wh, cost - old_cost)
            for old, new, old_cost, cost in zip(before, after, costs_before, costs_after, strict=True)
        }

    def _costs(self, zone: int, slot: int, entries: Sequence[SeatEntry]) -> list[int]:
        tariff = settled_tariff(self._db, zone, slot)
        assert tariff, "only the settled slots of a job are on record"
        bill = bill_entries(self._contracts.deployment.terms, slot, tariff, entries)
        return [sum(line.cost for line in lines) for lines in bill.by_seat()]
