"""Homes' statements, read from the chain's events alone."""

from collections.abc import Iterator

from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.revision import SeatEntry

_EVENTS = "Enrolled", "Recorded", "Settled", "LinePosted", "LinesPosted"


def posted_lines(contracts: Contracts, until: int | None = None) -> Iterator[tuple[int, bytes]]:
    """Yields every packed line with its home, in the order of posting, up to block `until` or the head."""
    seated: dict[int, list[int]] = {}  # By zone. Version 1 only adds seats; version 2 lists them for each slot.
    for _, events in contracts.history(contracts.deployment.first_block, _EVENTS, until):
        for event in events:
            values = event.values
            match event.name:
                case "Enrolled":
                    seated.setdefault(values["zone"], []).append(values["home"])
                case "Recorded":
                    seated[values["zone"]] = [SeatEntry.unpack(word).home for word in values["entries"]]
                case "Settled":
                    lines = zip(seated[values["zone"]], values["lines"], strict=False)
                    yield from ((home, line) for home, line in lines if home)
                case "LinePosted":
                    yield values["home"], values["line"]
                case "LinesPosted":
                    yield from zip(values["homes"], values["lines"], strict=True)
