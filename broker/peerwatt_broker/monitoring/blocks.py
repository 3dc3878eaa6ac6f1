"""The chain's blocks as points. A QBFT block is final, so each is read once."""

from itertools import pairwise

from peerwatt_broker.monitoring.influx import point
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.deployment import Deployment
from peerwatt_chain.rpc.jsonrpc import Unavailable, Urls
from peerwatt_runtime.errors import PeerwattError

_BLOCKS_A_BATCH = 200
_PATIENCE_SECONDS = 10


class BlockPoints:
    """Reads blocks from the community's nodes, whichever answers."""

    def __init__(self, rpc_url: Urls, deployment: Deployment) -> None:
        self._chain, self._deployment = Connection(rpc_url, patience_seconds=_PATIENCE_SECONDS), deployment

    def close(self) -> None:
        """Closes the connection to each node."""
        self._chain.close()

    def head(self) -> int:
        """The number of the newest block. Raises if the node is on another chain."""
        if (found := self._chain.chain_id) != (expected := self._deployment.chain_id):
            raise PeerwattError(f"{self._chain.url} is chain {found}, but the community is on {expected}")
        return self._chain.head()

    def new_points(self, sent: int | None) -> tuple[list[str], int]:
        """The points of the next blocks after block `sent`, and the number of the last."""
        before = max(self._deployment.first_block - 1, 0) if sent is None else sent
        last = min(self.head(), before + _BLOCKS_A_BATCH)
        if last <= before:
            return [], before
        blocks = self._chain.blocks(before, last)
        points = []
        try:
            for number, (parent, block) in enumerate(pairwise(blocks), before + 1):
                at = block["timestamp"]
                fields = {
                    "number": number,
                    "seconds": at - parent["timestamp"],
                    "transactions": len(block["transactions"]),
                    "gas": block["gasUsed"],
                    "full_percent": 100 * block["gasUsed"] / block["gasLimit"],
                }
                # The nanoseconds keep apart blocks of one second.
                points.append(point("block", {"proposer": block["miner"].lower()}, fields, at, number % 10**6))
        except (AttributeError, KeyError, TypeError):
            raise Unavailable(f"the chain node at {self._chain.url} lacks blocks {before} to {last}") from None
        return points, last
