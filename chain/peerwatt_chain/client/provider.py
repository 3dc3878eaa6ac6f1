"""The web3 provider through which the aggregator and the commands reach the chain."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from web3 import Web3
from web3.exceptions import Web3Exception
from web3.middleware import ExtraDataToPOAMiddleware
from web3.providers import JSONBaseProvider
from web3.types import RPCEndpoint, RPCResponse

from peerwatt_chain.rpc.failover import Failover
from peerwatt_chain.rpc.jsonrpc import Node, Refused, Unavailable, checked, quantity
from peerwatt_market.protocol.crypto import tohex


class FailoverProvider(JSONBaseProvider):
    """Serves web3 from several nodes, with bounds on the time and the size of each answer.

    A node's error is raised as Refused and never handed to web3, which would reword it, and would fetch any URL that
    a revert names (EIP-3668).
    """

    def __init__(self, urls: Sequence[str], patience_seconds: float) -> None:
        super().__init__()
        nodes = [Node(url, seconds=patience_seconds) for url in urls]
        self._nodes = Failover(nodes, stall_seconds=patience_seconds / 2)

    @property
    def url(self) -> str:
        """The URL of the node in use, without any password."""
        return self._nodes.url

    @property
    def last_head(self) -> int:
        """The block number that web3 was last given as the latest."""
        return self._nodes.last_head

    def make_request(self, method: RPCEndpoint, params: Any) -> RPCResponse:
        """Answers one request. The chain id is asked for only once."""
        if method == "eth_chainId":
            return self._response(hex(self._nodes.chain_id()))
        if method == "eth_blockNumber":
            return self._response(hex(self._nodes.head()))
        result = self._nodes.call(method, *params, block=_block_needed(method, params))
        if method == "eth_getTransactionReceipt" and result:
            self._nodes.seen(quantity(result["blockNumber"]))
        return self._response(result)

    def make_batch_request(self, requests: list[tuple[RPCEndpoint, Any]]) -> list[RPCResponse]:
        """Answers several requests from one node, in one round trip."""
        block = max(_block_needed(method, params) for method, params in requests)
        answers = self._nodes.batch([(method, *params) for method, params in requests], block=block)
        return [self._response(checked(answer)) for answer in answers]

    def survey(self) -> None:
        """Learns how far each node has come, so that the next request goes to one that is ahead."""
        self._nodes.survey()

    def broadcast(self, signed_transaction: bytes) -> list[Refused | None]:
        """Sends a transaction to every node. For each that answers, returns its refusal, or None if it accepts."""
        answers = self._nodes.broadcast("eth_sendRawTransaction", tohex(signed_transaction))
        return [answer if isinstance(answer, Refused) else None for answer in answers]

    def close(self) -> None:
        """Closes the connections to the nodes. A later request opens them again."""
        self._nodes.close()

    @contextmanager
    def checking_answers(self) -> Iterator[None]:
        """Turns web3's failure to make sense of an answer into Unavailable, which names the node."""
        try:
            yield
        except (Web3Exception, AttributeError, LookupError, TypeError, ValueError) as error:
            raise Unavailable(f"the answer of {self.url} cannot be used: {error!s:.200}") from error

    def _response(self, result: Any) -> RPCResponse:
        return {"jsonrpc": "2.0", "id": next(self.request_counter), "result": result}


def open_web3(provider: FailoverProvider) -> Web3:
    """Returns web3 with only the middleware that QBFT's long `extraData` needs.

    The default middleware resolves ENS names, fills in gas and copies each answer, none of which is wanted here.
    """
    web3 = Web3(provider, middleware=[])
    web3.middleware_onion.inject(ExtraDataToPOAMiddleware, layer=0)
    return web3


def _block_needed(method: str, params: Any) -> int:
    """The block that a node must have to answer in full. One that lacks it would leave logs out without a word."""
    if method == "eth_getLogs":
        block = params[0].get("toBlock", "latest")
    elif method == "eth_getBlockByNumber":
        block = params[0]
    else:
        return 0
    return int(block, 16) if block.startswith("0x") else 0
