"""What the commands say of an amendment job."""

from typing import TYPE_CHECKING, Any

from peerwatt_cli import chain_access

if TYPE_CHECKING:
    from peerwatt_chain.client.amendments import AmendmentJob
    from peerwatt_chain.client.contracts import Contracts


def describe(contracts: "Contracts", job: "AmendmentJob") -> dict[str, Any]:
    """Returns what `--json` says of a job."""
    changes = [change for of_slot in job.changes.values() for change in of_slot]
    ready = job.ready_at and chain_access.local_time(contracts.deployment, job.ready_at).isoformat(timespec="minutes")
    return {
        "number": job.number,
        "zone": job.zone,
        "state": job.state(contracts.connection.now()),
        "ready": ready,
        "reason": job.reason,
        "filed_by": job.proposer,
        "homes": sorted({change.home for change in changes}),
        "readings": len(changes),
        "over_cap": job.over_cap,
        "contested_by": job.contested_by,
    }


def outlook(contracts: "Contracts", job: "AmendmentJob") -> str:
    """Says in a sentence what will become of a job."""
    from peerwatt_chain.client.amendments import JobState

    ready = f"{chain_access.local_time(contracts.deployment, job.ready_at or 0):%Y-%m-%d %H:%M %Z}"
    why = "is contested" if job.contested_by else "passes a home's cap"
    match state := job.state(contracts.connection.now()):
        case JobState.WAITING:
            rest = f"takes effect on {ready}, unless it is contested before then"
        case JobState.NEEDS_SECOND_KEY:
            rest = f"{why}. It takes effect from {ready} only if the second key runs `peerwatt amendment agree`"
        case JobState.UNFINISHED:
            rest = "was not filed in full. Run the command that filed it again, or cancel it"
        case JobState.READY:
            rest = "is ready, and the aggregator carries it out"
        case _:
            rest = f"is {state}"
    return f"Amendment {job.number} {rest}."
