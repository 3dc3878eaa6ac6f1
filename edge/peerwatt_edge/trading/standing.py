"""Watches the chain for what a household must hear of in time, so that it need not trust the aggregator for that."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light import storage
from peerwatt_chain.light.client import LightClient
from peerwatt_chain.light.storage import Membership, ProveWords, StoredJob
from peerwatt_runtime.errors import Problems

WAITING_AMENDMENTS = "amendments"  # Reported like a problem, though nothing is at fault.

_LOOK_SECONDS = 3600  # An amendment waits for a day at least, and a recovery for two weeks.
_RETRY_SECONDS = 60
_JOBS_A_LOOK = 50  # Their proofs have to fit one answer.
_JOBS_NAMED = 3


class StandingWatch:
    """Proves a home's membership and keys, and the amendments that may change its bill, and reports them as problems.

    Version 1 of the contracts has none of these, so there it does nothing.
    """

    def __init__(self, light: LightClient, deployment: Deployment, home: int, gateway: str, problems: Problems) -> None:
        self._light, self._deployment, self._problems = light, deployment, problems
        self._home, self._gateway = home, gateway
        self._membership: Membership | None = None
        self._known_jobs = 0
        self._watched: dict[int, StoredJob] = {}  # Those that can change its bill, and are not past their wait.
        self._to_prove: list[int] = []  # What is left of this round.
        self._look_at = -math.inf

    @property
    def end_slot(self) -> int | None:
        """The first slot in which the home is no member; None while no end is known."""
        return self._membership.end_slot if self._membership else None

    def step(self, now: float) -> None:
        """Looks at the chain if that is due, and brings the problems up to date."""
        if self._deployment.amendments is None:
            return
        if not 0 < self._look_at - now <= _LOOK_SECONDS:
            self._look_at = now + _RETRY_SECONDS
            with self._problems.watch("membership check"):
                self._look(self._deployment.amendments, now)
                self._look_at = now + (1 if self._to_prove else _LOOK_SECONDS)
        if self._membership:
            self._report(self._membership, now)

    def _look(self, amendments: str, now: float) -> None:
        def read(prove: ProveWords) -> tuple[Membership | None, list[int], dict[int, StoredJob]]:
            due = self._to_prove or [
                *self._watched,
                *range(self._known_jobs + 1, storage.job_count(prove, amendments) + 1),
            ]
            jobs = storage.jobs(prove, amendments, due[:_JOBS_A_LOOK])
            return storage.membership(prove, self._deployment, self._home), due[_JOBS_A_LOOK:], jobs

        self._membership, left, jobs = self._light.storage(read)
        if self._membership is None:
            return
        self._to_prove, self._known_jobs = left, max([self._known_jobs, *jobs])
        for number, job in jobs.items():
            concerns_it = job.zone == self._membership.zone or self._deployment.trader is not None
            if concerns_it and not job.cancelled and not 0 < job.ready_at <= now:
                self._watched[number] = job
            else:
                self._watched.pop(number, None)

    def _report(self, membership: Membership, now: float) -> None:
        ended = replaced = handover = None
        if membership.end_slot is not None and now >= (end := self._deployment.calendar.start(membership.end_slot)):
            ended = f"it ended on {self._moment(end)}, and later readings are not sent; its funds can be withdrawn"
        elif membership.gateway != self._gateway:
            replaced = f"the chain has {membership.gateway or 'no key'} for this home's gateway, and not this one"
        if membership.next_key:
            when = f"from {self._moment(membership.next_key_from)}" if now < membership.next_key_from else "at any time"
            stop = f"`peerwatt home keep-key deployment.toml {self._home}` with the member's key"
            handover = f"{membership.next_key} can take over this home's funds {when}; if that is not you, run {stop}"
        self._problems.set("membership", ended)
        self._problems.set("gateway key", replaced)
        self._problems.set("member key", handover)
        self._problems.set(WAITING_AMENDMENTS, self._waiting(now))

    def _waiting(self, now: float) -> str | None:
        waiting = sorted((job.ready_at, number) for number, job in self._watched.items() if now < job.ready_at)
        if not waiting:
            return None
        named = [f"number {number} waits until {self._moment(ready_at)}" for ready_at, number in waiting[:_JOBS_NAMED]]
        more = [f"{len(waiting) - _JOBS_NAMED} more wait"] if len(waiting) > _JOBS_NAMED else []
        commands = "`peerwatt amendment show` lists its changes, and `peerwatt amendment contest` objects to it"
        return f"{', '.join(named + more)}; an amendment can change this zone's bills; {commands}"

    def _moment(self, unix_time: int) -> str:
        return f"{datetime.fromtimestamp(unix_time, ZoneInfo(self._deployment.timezone)):%Y-%m-%d %H:%M}"
