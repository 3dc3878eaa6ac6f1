"""Calls, transactions and logs, over one or several nodes."""

import json
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypedDict, TypeVar, cast

from web3 import Web3
from web3.middleware import ExtraDataToPOAMiddleware
from web3.providers import JSONBaseProvider
from web3.types import RPCEndpoint, RPCResponse

from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.client.sender import Receipt, Sender
from peerwatt_chain.rpc.failover import Failover
from peerwatt_chain.rpc.jsonrpc import Node, Oversized, Refused, listed, quantity
from peerwatt_chain.transaction import TooLarge
from peerwatt_market.protocol.crypto import Key, keccak, tohex, unhex

__all__ = ["Connection", "Log", "Receipt", "in_parts"]

_MAX_LOG_BLOCKS = 5000
# What a contract reverts with when a call that it makes runs out of gas.
_INNER_OUT_OF_GAS = b"", keccak(b"FailedCall()")[:4]

T = TypeVar("T")


class Log(TypedDict):
    address: str
    topics: list[bytes]
    data: bytes
    blockNumber: int
    transactionHash: bytes


class Connection:
    """With a `journal` file, a transaction that is under way is remembered across a crash.

    What it does often goes around `web3`, whose formatters take longer over a zone's batch than the node does.
    """

    def __init__(
        self, rpc_url: str | Sequence[str], journal: Path | None = None, *, patience_seconds: float = 60
    ) -> None:
        nodes = [Node(url, seconds=patience_seconds) for url in listed(rpc_url)]
        self._nodes = Failover(nodes, stall_seconds=patience_seconds / 2)
        self._sender, self._sending = Sender(self._nodes, journal, patience_seconds), threading.Lock()
        self._log_blocks = _MAX_LOG_BLOCKS
        self.web3 = Web3(_Provider(self._nodes), middleware=[])
        self.web3.middleware_onion.inject(ExtraDataToPOAMiddleware, layer=0)

    @property
    def url(self) -> str:
        return self._nodes.url

    @property
    def chain_id(self) -> int:
        return self._nodes.chain_id()

    def head(self) -> int:
        return self._nodes.head()

    def code(self, address: str) -> bytes:
        return unhex(self._nodes.call("eth_getCode", address, "latest"))

    def has_code(self, address: str) -> bool:
        return bool(self.code(address))

    def nonce(self, address: str) -> int:
        return quantity(self._nodes.call("eth_getTransactionCount", address, "pending"))

    def call(self, to: str, data: bytes) -> bytes:
        try:
            return unhex(self._nodes.call("eth_call", {"to": to, "data": tohex(data)}, "latest"))
        except Refused as refusal:
            raise _explained(refusal) from None

    def logs(self, addresses: Sequence[str], topics: Sequence[bytes], first: int, last: int) -> list[Log]:
        """The logs of blocks `first` to `last`; if `topics` are given, only of those events."""
        query = {"address": list(addresses), "topics": [[tohex(topic) for topic in topics]] if topics else []}
        found: list[Log] = []
        span = self._log_blocks
        while first <= last:
            end = min(first + span - 1, last)
            try:
                # A node that lacks some of the blocks would leave their logs out without a word.
                logs = self._nodes.call(
                    "eth_getLogs", query | {"fromBlock": hex(first), "toBlock": hex(end)}, block=end
                )
            except (Refused, Oversized):
                if end == first:
                    raise
                span = (end - first + 1) // 2  # Nodes limit ranges and results, each in words of its own.
                continue
            found += map(_log, logs)
            first = end + 1
        self._log_blocks = min(span + span // 16 + 1, _MAX_LOG_BLOCKS)
        return found

    def transact(self, key: Key, to: str | None, data: bytes) -> Receipt:
        """Sends a transaction and waits for its block. One that would revert raises Reverted and is not sent."""
        try:
            with self._sending:
                return self._sender.send(key, to and to.lower(), data)
        except Refused as refusal:
            raise _explained(refusal) from None


def in_parts(items: Sequence[T], send: Callable[[Sequence[T]], Receipt]) -> Receipt:
    """Sends `items` in one transaction, or halves them until they fit in a block. Returns the last receipt."""
    try:
        return send(items)
    except (TooLarge, _OutOfGasPerhaps):
        if len(items) < 2:
            raise
    in_parts(items[: len(items) // 2], send)
    return in_parts(items[len(items) // 2 :], send)


class _OutOfGasPerhaps(Reverted):
    pass


class _Provider(JSONBaseProvider):
    def __init__(self, nodes: Failover) -> None:
        super().__init__()
        self._nodes = nodes

    def make_request(self, method: RPCEndpoint, params: Any) -> RPCResponse:
        request = json.loads(self.encode_rpc_request(method, params))
        (answer,) = self._nodes.batch([(method, *request["params"])])
        outcome = {"error": answer.error} if isinstance(answer, Refused) else {"result": answer}
        return cast(RPCResponse, {"jsonrpc": "2.0", "id": request["id"], **outcome})


def _explained(refusal: Refused) -> Exception:
    if (data := refusal.revert_data) is None:
        return refusal
    return _OutOfGasPerhaps(data) if data in _INNER_OUT_OF_GAS else Reverted(data)


def _log(raw: dict[str, Any]) -> Log:
    return {
        "address": raw["address"],
        "topics": [unhex(topic) for topic in raw["topics"]],
        "data": unhex(raw["data"]),
        "blockNumber": quantity(raw["blockNumber"]),
        "transactionHash": unhex(raw["transactionHash"]),
    }
