"""The client for amendment jobs."""

import pytest

from peerwatt_chain.client import amendments as module
from peerwatt_chain.client.amendments import EXPIRY_SECONDS, Amendments, JobState
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.revision import ReadingChange
from peerwatt_market.terms import Rule, Scope
from peerwatt_runtime.errors import PeerwattError
from tests.support import gas, node
from tests.support.community import DAY

SLOT = DAY.start
METERED_WH = [-1000, 400, 0]


def with_settled_slots(deployed, slots=1):
    deployed.publish()
    for slot in DAY[:slots]:
        deployed.settle(slot, [], METERED_WH)
    return deployed, Amendments(deployed.contracts)


def state(deployed, number=1):
    return Amendments(deployed.contracts).job(number).state(deployed.contracts.connection.now())


def test_a_job_waits_and_then_bills_the_zone_again_on_the_embedded_node(tmp_path):
    with node.embedded(tmp_path, adjustment=Rule.DELIVERED, scope=Scope.SHARED) as deployed:
        _, amendments = with_settled_slots(deployed)
        job = deployed.file_amendment({SLOT: {2: 900}})
        assert (job.changes, state(deployed)) == ({SLOT: [ReadingChange(1, 2, 400, 900)]}, JobState.WAITING)
        with pytest.raises(Reverted, match="amendment 1 waits until 2026-04-21 23:30 UTC"):
            amendments.carry_out(deployed.anyone, job)
        deployed.set_time(job.ready_at + 1)
        assert state(deployed) is JobState.READY
        amendments.carry_out(deployed.anyone, job)
        assert state(deployed) is JobState.DONE
        assert deployed.balances() == [100_180_000_000, 99_820_000_000, 10**11]


def test_a_contested_job_needs_the_second_key_and_expires_without_it(on_anvil):
    deployed, amendments = with_settled_slots(on_anvil())
    first, second = (deployed.file_amendment({SLOT: {2: energy_wh}}) for energy_wh in (900, 800))
    for job in (first, second):
        amendments.contest(deployed.members[2], job.number, 2)
    deployed.set_time(first.ready_at)
    assert (state(deployed), amendments.job(1).contested_by) == (JobState.NEEDS_SECOND_KEY, [2])
    with pytest.raises(Reverted, match="its key is the one that asked"):
        amendments.agree(deployed.operator, 1)
    amendments.agree(deployed.arbiter, 1)
    amendments.carry_out(deployed.anyone, first)
    deployed.set_time(second.ready_at + EXPIRY_SECONDS)
    assert [state(deployed, number) for number in (1, 2)] == [JobState.DONE, JobState.EXPIRED]
    assert deployed.contracts.amendments.read("PERIOD_SECONDS") == EXPIRY_SECONDS
    with pytest.raises(PeerwattError, match="there is no amendment 3"):
        amendments.job(3)


def test_filing_again_finishes_an_interrupted_job_unless_it_is_too_old(on_anvil, monkeypatch):
    monkeypatch.setattr(module, "_CHANGES_A_TRANSACTION", 1)
    deployed, amendments = with_settled_slots(on_anvil(), slots=3)
    changes = {slot: [ReadingChange(1, 2, 400, 500)] for slot in DAY[:3]}
    batches = iter(range(2))
    with pytest.raises(StopIteration):
        amendments.file(deployed.operator, 1, changes, "why", lambda _: next(batches))
    assert (state(deployed), len(amendments.job(1).changes)) == (JobState.UNFINISHED, 2)
    for _ in range(2):
        job = amendments.file(deployed.operator, 1, changes, "why")
        assert (job.number, job.changes, state(deployed)) == (1, changes, JobState.WAITING)
    assert deployed.contracts.amendments.read("amendedWhOf", 2) == 300

    amendments.cancel(deployed.operator, 1)
    assert state(deployed) is JobState.CANCELLED
    with pytest.raises(StopIteration):
        amendments.file(deployed.operator, 1, changes, "why", lambda _: next(batches))
    deployed.set_time(deployed.contracts.connection.now() + 7 * 86_400)  # Too late to finish the second.
    assert amendments.file(deployed.operator, 1, changes, "why").number == 3
    assert state(deployed, 2) is JobState.CANCELLED


def test_amending_every_reading_takes_no_more_gas_than_settling_did(on_anvil):
    settling, amending = gas.amending(on_anvil, homes=40, slots=12)
    assert amending <= settling
