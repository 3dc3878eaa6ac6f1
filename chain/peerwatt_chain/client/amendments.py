"""Amendments on version 2 of the contracts: jobs that change a zone's settled readings, after a wait in public."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from peerwatt_chain.client.contracts import Contracts, Event
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.revision import ReadingChange
from peerwatt_runtime.errors import PeerwattError

JOB_EVENTS = "JobOpened", "ChangesAdded", "JobSealed", "JobContested", "JobAgreed", "JobCancelled", "SlotAmended"
EXPIRY_SECONDS = 30 * 86_400  # After a job is ready: the contract's PERIOD_SECONDS.

_CHANGES_A_TRANSACTION = 2000  # To add them costs a few million gas, and to carry them out, a few tens of millions.


class JobState(StrEnum):
    """Where a job stands."""

    UNFINISHED = "unfinished"  # Its filing was interrupted.
    WAITING = "waiting"
    NEEDS_SECOND_KEY = "needs-second-key"  # It is contested, or passes a home's cap.
    READY = "ready"
    DONE = "done"
    CANCELLED = "cancelled"
    EXPIRED = "expired"

    @property
    def is_over(self) -> bool:
        """Whether the job will change nothing more."""
        return self in (JobState.DONE, JobState.CANCELLED, JobState.EXPIRED)


@dataclass
class AmendmentJob:
    """One zone's changes by slot, and what has become of them. `ready_at` is None until the job is sealed."""

    number: int
    zone: int
    proposer: str
    reason: str
    changes: dict[int, list[ReadingChange]] = field(default_factory=dict)
    ready_at: int | None = None
    over_cap: bool = False
    needs_second_key: bool = False
    contested_by: list[int] = field(default_factory=list)  # Homes; 0 is the operator, the arbiter or the retailer.
    agreed_by: str | None = None
    cancelled: bool = False
    amended_slots: set[int] = field(default_factory=set)

    @property
    def slots_left(self) -> list[int]:
        """The slots that have not been carried out, in order."""
        return sorted(self.changes.keys() - self.amended_slots)

    def state(self, now: float) -> JobState:
        """Says where the job stands at a Unix time."""
        if self.ready_at is not None and not self.slots_left:
            return JobState.DONE
        if self.cancelled:
            return JobState.CANCELLED
        if self.ready_at is None:
            return JobState.UNFINISHED
        if now >= self.ready_at + EXPIRY_SECONDS:
            return JobState.EXPIRED
        if self.needs_second_key:
            return JobState.NEEDS_SECOND_KEY
        return JobState.WAITING if now < self.ready_at else JobState.READY

    def follow(self, event: Event) -> None:
        """Takes in one of the job's events after its first."""
        values = event.values
        match event.name:
            case "ChangesAdded":
                self.changes[values["slot"]] = [ReadingChange.unpack(word) for word in values["changes"]]
            case "JobSealed":
                self.ready_at = values["readyAt"]
                self.over_cap = self.needs_second_key = values["overCap"]
            case "JobContested":
                self.contested_by.append(values["home"])
                self.needs_second_key, self.agreed_by = True, None
            case "JobAgreed":
                self.needs_second_key, self.agreed_by = False, values["by"].lower()
            case "JobCancelled":
                self.cancelled = True
            case "SlotAmended":
                self.amended_slots.add(values["slot"])


class Amendments:
    """A community's amendment jobs. The contract decides which key may do what."""

    def __init__(self, contracts: Contracts) -> None:
        if contracts.amendments is None:
            raise PeerwattError("version 1 of the contracts has no jobs: its amendments take effect at once")
        self._contracts, self._contract = contracts, contracts.amendments

    def jobs(self) -> list[AmendmentJob]:
        """Reads every job from the chain, oldest first."""
        return _jobs_of(self._contracts.events(*JOB_EVENTS))

    def job(self, number: int) -> AmendmentJob:
        """Reads one job from the chain."""
        if found := _jobs_of(self._contracts.events(*JOB_EVENTS, indexed=[[number]])):
            return found[0]
        raise PeerwattError(f"there is no amendment {number}")

    def file(
        self,
        key: Key,
        zone: int,
        changes: Mapping[int, Sequence[ReadingChange]],
        reason: str,
        progress: Callable[[str], None] = lambda _: None,
    ) -> AmendmentJob:
        """Files a zone's changes, by slot, as one job, and starts its wait.

        Called again, it finishes the job that was interrupted, or returns the one that waits. A second job would count
        against the homes' caps once more.
        """
        wanted = {slot: sorted(of_slot) for slot, of_slot in sorted(changes.items()) if of_slot}
        if not wanted:
            raise PeerwattError("an amendment needs at least one change")
        job = self._begun(key, zone, wanted) or self._open(key, zone, reason)
        if job.ready_at is not None:
            return job
        try:
            self._finish(key, job, wanted, progress)
        except Reverted as refusal:
            if refusal.name != "JobNotOpen":
                raise
            self.cancel(key, job.number)  # A job has to be finished within a week.
            job = self._open(key, zone, reason)
            self._finish(key, job, wanted, progress)
        return self.job(job.number)

    def contest(self, key: Key, number: int, home: int = 0) -> None:
        """Objects to a job that waits: as the member of `home`, or without one, as operator, arbiter or retailer."""
        self._contract.send(key, "contest", number, home)

    def agree(self, key: Key, number: int) -> None:
        """Gives a job its second key: the arbiter's for the operator's job, and the other way round."""
        self._contract.send(key, "agree", number)

    def cancel(self, key: Key, number: int) -> None:
        """Drops what is left of a job, as the key that filed it."""
        self._contract.send(key, "cancel", number)

    def carry_out(
        self, key: Key, job: AmendmentJob, entries_by_slot: Mapping[int, Sequence[int]] | None = None
    ) -> None:
        """Bills the slots of a job that is ready again. Any key may.

        `entries_by_slot` names the slots to do now, each with the packed entries of its latest `Recorded`. Left out,
        all that are left are done, with entries from the chain.
        """
        if entries_by_slot is None:
            entries_by_slot = self._contracts.recorded(job.zone, job.slots_left)
        for slots in _batches({slot: len(entries) for slot, entries in sorted(entries_by_slot.items())}):
            calls = [
                ("carryOut", job.number, slot, entries_by_slot[slot], _packed(job.changes[slot])) for slot in slots
            ]
            self._contract.send_batched(key, calls)

    def _begun(self, key: Key, zone: int, wanted: Mapping[int, list[ReadingChange]]) -> AmendmentJob | None:
        """The key's job that already holds these changes, or if it is unfinished, some of them and no others."""
        now = self._contracts.connection.now()
        for job in self.jobs():
            if (job.proposer, job.zone) != (key.address, zone) or job.state(now).is_over:
                continue
            left = {slot: job.changes[slot] for slot in job.slots_left}
            if left == wanted or (job.ready_at is None and all(wanted.get(slot) == left[slot] for slot in left)):
                return job
        return None

    def _finish(
        self, key: Key, job: AmendmentJob, wanted: Mapping[int, list[ReadingChange]], progress: Callable[[str], None]
    ) -> None:
        missing = {slot: of_slot for slot, of_slot in wanted.items() if slot not in job.changes}
        for slots in _batches({slot: len(of_slot) for slot, of_slot in missing.items()}):
            progress(f"Filing zone {job.zone}: {self._contracts.deployment.calendar.local(slots[0]):%Y-%m-%d}")
            self._contract.send_batched(key, [("add", job.number, slot, _packed(missing[slot])) for slot in slots])
        self._contract.send(key, "seal", job.number)

    def _open(self, key: Key, zone: int, reason: str) -> AmendmentJob:
        receipt = self._contract.send(key, "open", zone, reason)
        return _jobs_of(self._contracts.events_of(receipt, "JobOpened"))[0]


def _jobs_of(events: Sequence[Event]) -> list[AmendmentJob]:
    jobs: dict[int, AmendmentJob] = {}
    for event in events:
        values = event.values
        if event.name == "JobOpened":
            jobs[values["job"]] = AmendmentJob(
                values["job"], values["zone"], values["proposer"].lower(), values["reason"]
            )
        else:
            jobs[values["job"]].follow(event)
    return list(jobs.values())


def _batches(sizes: Mapping[int, int]) -> list[list[int]]:
    """Groups slots, in order, so that no group has many more than `_CHANGES_A_TRANSACTION` words."""
    batches: list[list[int]] = []
    room = 0
    for slot, size in sizes.items():
        if size > room:
            batches.append([])
            room = _CHANGES_A_TRANSACTION
        batches[-1].append(slot)
        room -= size
    return batches


def _packed(changes: Sequence[ReadingChange]) -> list[int]:
    return [change.pack() for change in changes]
