"""Several nodes of one chain, used as one that does not go back in time."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from peerwatt_chain.rpc.jsonrpc import Node, Oversized, Refused, Request, Unavailable, checked, quantity

log = logging.getLogger("chain")

# Errors that are about the node and not about the request.
_UNWELL = "not yet in sync", "sync is still in progress", "world state unavailable", "timeout expired"


class Failover:
    """Sends each request to one of several nodes, and stays with it until it fails or falls behind.

    It believes the nodes: they are the operator's own.
    """

    def __init__(self, nodes: Sequence[Node], *, stall_seconds: float = 30) -> None:
        self._nodes = list(nodes)  # The first is in use.
        self._heights: dict[Node, int] = {}
        self.last_head = 0
        self._admitted: set[Node] = set()
        self._chain_id: int | None = None
        self._stall_seconds, self._moved_at = stall_seconds, time.monotonic()

    @property
    def url(self) -> str:
        """The URL of the node in use, without any password."""
        return self._nodes[0].url

    def chain_id(self) -> int:
        """Returns the chain id of the first node that ever answered. Nodes with another are not used."""
        if self._chain_id is None:
            return quantity(self.call("eth_chainId"))
        return self._chain_id

    def call(self, method: str, *params: object, block: int = 0) -> Any:
        """Sends one request as `batch` does, and returns its result or raises Refused."""
        return checked(self.batch([(method, *params)], block=block)[0])

    def batch(self, requests: Sequence[Request], *, block: int = 0) -> list[Any]:
        """Sends requests to a node that has `block`, and every block that another node has shown.

        Each gives its result, or a Refused that is not raised. Raises Unavailable if no node will do.
        """
        failures = []
        for node in tuple(self._nodes):
            try:
                self._admit(node, block)
                answers = node.batch(requests)
                for answer in answers:
                    if isinstance(answer, Refused) and answer.mentions(*_UNWELL):
                        raise Unavailable(str(answer))
            except Oversized:
                raise
            except (Refused, Unavailable) as failure:
                self._admitted.discard(node)
                failures.append(str(failure))
                continue
            if failures:
                log.warning("now using %s: %s", node.url, failures[0])
                self._nodes = [node, *(other for other in self._nodes if other is not node)]
            return answers
        raise Unavailable("; ".join(failures))

    def head(self) -> int:
        """Returns the number of the latest block, from another node if this one's has long stood still."""
        # A node that is cut off from its peers answers well, but its chain stands still.
        if time.monotonic() > self._moved_at + self._stall_seconds:
            self.survey()
        self.last_head = quantity(self.call("eth_blockNumber"))
        self.seen(self.last_head)
        return self.last_head

    def seen(self, block: int) -> None:
        """Notes that the node in use has reached `block`."""
        if block != self._heights.get(self._nodes[0]):
            self._heights[self._nodes[0]], self._moved_at = block, time.monotonic()

    def survey(self) -> None:
        """Learns how far the other nodes are, so that the next request goes to one that is ahead."""
        self._moved_at = time.monotonic()
        for node in self._nodes[1:]:
            with suppress(Refused, Unavailable):
                self._measure(node)

    def broadcast(self, method: str, *params: object) -> list[Any]:
        """Sends a request to every node, and returns the answers of those that give one."""
        answers = []
        for node in self._nodes:
            with suppress(Unavailable):
                answers += node.batch([(method, *params)])
        return answers

    def close(self) -> None:
        """Closes the connection to each node."""
        for node in self._nodes:
            node.close()

    def _admit(self, node: Node, block: int) -> None:
        """Raises Unavailable unless the node is on the right chain, and has come far enough."""
        needed = max([block, *(height for other, height in self._heights.items() if other is not node)])
        if node not in self._admitted or self._heights[node] < needed:
            self._measure(node)
        if self._heights[node] < needed:
            raise Unavailable(f"the chain node at {node.url} lags: it has block {self._heights[node]}, not {needed}")

    def _measure(self, node: Node) -> None:
        chain_id, height = map(quantity, node.batch([("eth_chainId",), ("eth_blockNumber",)]))
        self._chain_id = self._chain_id or chain_id
        if chain_id != self._chain_id:
            raise Unavailable(f"{node.url} is chain {chain_id}, but the other nodes are on {self._chain_id}")
        self._heights[node] = height
        self._admitted.add(node)
