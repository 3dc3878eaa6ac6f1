"""Fetches headers and proofs from any node, and believes only what the checks let through."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light import verify
from peerwatt_chain.light.storage import ProveWords
from peerwatt_chain.light.trust import Checkpoint, Trust
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import Header
from peerwatt_chain.rpc.jsonrpc import Node, Refused, Request, Unavailable, checked, listed
from peerwatt_market.protocol.crypto import tohex, unhex
from peerwatt_market.statement import Account
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

STALE_SECONDS = 600

_WATCH_SECONDS = 3600
_RETRY_SECONDS = 60
_TIMEOUT_SECONDS = 5
_MAX_ANSWER_BYTES = 2**19  # A block lists its transactions: 100 million gas of the smallest take 330 KB.
_BAD_ANSWER = AttributeError, LookupError, TypeError, ValueError

T = TypeVar("T")


@dataclass(frozen=True)
class Proven:
    """A home's account at a block. Unless `sealed`, that block rests on the node's word alone."""

    account: Account
    block: int
    sealed: bool


def untrusted_nodes(rpc_url: str | Sequence[str]) -> list[Node]:
    """Returns the nodes at these URLs, with a gateway's tight limits on their answers."""
    return [Node(url, seconds=_TIMEOUT_SECONDS, max_bytes=_MAX_ANSWER_BYTES) for url in listed(rpc_url)]


class LightClient:
    """Proves a home's account from any node's answers.

    `file` keeps what it has learnt of the validators across restarts.
    """

    def __init__(
        self,
        rpc_url: str | Sequence[str],
        deployment: Deployment,
        *,
        allow_unsealed: bool = False,
        checkpoint: Checkpoint | None = None,
        file: Path | None = None,
        clock: Clock = time.time,
    ) -> None:
        self._nodes = untrusted_nodes(rpc_url)  # The first is in use.
        self._deployment, self._allow_unsealed, self._clock = deployment, allow_unsealed, clock
        self._trust = Trust(deployment.validators, deployment.first_block, checkpoint, file)
        self._code_hashes = deployment.code_hashes
        self._code_proven = False
        self._followed: Node | None = None
        self._witnesses_asked = 0
        self._watch_at = 0.0
        self._problem: str | None = None

    @property
    def validators(self) -> frozenset[str]:
        """The addresses of the validators that it trusts now."""
        return self._trust.validators

    def account(self, home: int) -> Proven:
        """Proves a home's account at a node's latest block, as nodes keep only recent state."""
        return self._from_any(partial(self._prove, home))

    def storage(self, read: Callable[[ProveWords], T]) -> T:
        """Returns what `read` makes of words in the contracts' storage. All are proven at one node's latest block."""
        return self._from_any(lambda node, header, _: read(partial(self._prove_words, node, header)))

    def watch(self) -> str | None:
        """Looks at the chain if nothing else has for a while. Returns what is wrong with it, if anything."""
        wait_seconds = self._watch_at - self._clock()
        if wait_seconds <= 0 or wait_seconds > _WATCH_SECONDS:  # The second: the clock was set back.
            with suppress(PeerwattError):
                self._from_any(lambda *_: None)
        return self._problem

    def _from_any(self, use: Callable[[Node, Header, bool], T]) -> T:
        """Tries the nodes in turn for a fresh block. A stale one is still final, and serves if there is no other."""
        now = self._clock()
        self._watch_at = now + _RETRY_SECONDS
        failures: list[PeerwattError] = []
        stale: list[tuple[Header, T]] = []
        for node in tuple(self._nodes):
            try:
                self._trust.require_no_conflict()
                with closing(node), _malformed():
                    header, sealed = self._latest(node)
                    result = use(node, header, sealed)
            except PeerwattError as failure:
                if isinstance(failure, Rejected) and failure.reason is Reason.CONFLICT:
                    failures, stale = [failure], []
                    break
                failures.append(failure)
                continue
            if sealed and header.timestamp < now - STALE_SECONDS:
                stale.append((header, result))
                continue
            self._nodes = [node, *(other for other in self._nodes if other is not node)]
            self._problem, self._watch_at = None, now + _WATCH_SECONDS
            return result
        if not stale:
            self._problem = str(failures[0])
            raise failures[0]
        header, result = stale[-1]
        since = self._deployment.calendar.local(self._deployment.calendar.slot_at(header.timestamp))
        self._problem = f"the chain is stale: no node has a block after {header.number}, of the slot {since:%F %H:%M}"
        return result

    def _latest(self, node: Node) -> tuple[Header, bool]:
        header, known = header_at(node), self._trust.head
        if known and node is not self._followed and header.number > known.number:
            self._trust.compare(header_at(node, known.number))
        try:
            self._trust.advance(header, partial(header_at, node))
        except Rejected as rejection:
            if rejection.reason is not Reason.UNSEALED or known:
                raise
            if not self._allow_unsealed:
                raise Rejected(Reason.UNSEALED, "for a test node, set allow_unsealed = true under [chain]") from None
            return header, False
        self._followed = node
        if known is not self._trust.head:
            # The other node may be a block behind, and so lack this header, but it has the one before.
            self._ask_witness(node, [each.number for each in (known, header) if each])
        return header, True

    def _ask_witness(self, followed: Node, numbers: list[int]) -> None:
        """One node shows one chain, so only a second can reveal that the validators have sealed two."""
        others = [node for node in self._nodes if node is not followed]
        if not others:
            return
        self._witnesses_asked += 1
        with closing(others[self._witnesses_asked % len(others)]) as witness:
            try:
                blocks = witness.batch([("eth_getBlockByNumber", hex(n), False) for n in numbers])
            except Unavailable:
                return
        for block in blocks:
            with suppress(Refused, *_BAD_ANSWER):
                self._trust.compare(Header.from_rpc(checked(block)))

    def _prove(self, home: int, node: Node, header: Header, sealed: bool) -> Proven:
        settlement = self._deployment.settlement.lower()
        # A contract's code cannot change, so that of the other contracts is proven once.
        others = [] if self._code_proven else [address for address in self._code_hashes if address != settlement]
        requests = [proof_request(address, [], header.number) for address in others]
        requests.append(proof_request(settlement, [verify.account_key(home)], header.number))
        *other_answers, answer = node.batch(requests)
        for address, other_answer in zip(others, other_answers, strict=True):
            self._prove_contract(header, address, other_answer)
        storage_root = self._prove_contract(header, settlement, answer)
        self._code_proven = True
        account = verify.proven_account(storage_root, home, proof_nodes(answer["storageProof"][0]["proof"]))
        return Proven(account, header.number, sealed)

    def _prove_words(self, node: Node, header: Header, contract: str, keys: Sequence[int]) -> list[int]:
        address, hex_keys = contract.lower(), [tohex(key.to_bytes(32)) for key in keys]
        answer = node.call(*proof_request(address, hex_keys, header.number))
        root = self._prove_contract(header, address, answer)
        return [
            int.from_bytes(verify.stored_word(root, key, proof_nodes(each["proof"])))
            for key, each in zip(hex_keys, answer["storageProof"], strict=True)
        ]

    def _prove_contract(self, header: Header, address: str, answer: Any) -> bytes:
        """Checks that the contract has the code that was deployed. Returns the root of its storage."""
        proof = proof_nodes(checked(answer)["accountProof"])
        return verify.storage_root(header.state_root, address, self._code_hashes.get(address), proof)


@contextmanager
def _malformed() -> Iterator[None]:
    try:
        yield
    except _BAD_ANSWER as error:
        raise Rejected(Reason.MALFORMED, str(error)[:200]) from None


def block_at(node: Node, number: int | None = None) -> Any:
    """Fetches a block as the node gives it, unverified; the latest if no number is given."""
    return node.call("eth_getBlockByNumber", "latest" if number is None else hex(number), False)


def header_at(node: Node, number: int | None = None) -> Header:
    """Fetches a block's header, unverified; the latest if no number is given. Raises ValueError if there is none."""
    block = block_at(node, number)
    header = None if block is None else Header.from_rpc(block)
    if header is None or (number is not None and header.number != number):
        raise ValueError(f"it does not give block {number}")
    return header


def proof_request(address: str, storage_keys: Sequence[str], block: int) -> Request:
    """Builds the request for a proof of an account, and of words in its storage, at a block."""
    return "eth_getProof", address, list(storage_keys), hex(block)


def proof_nodes(proof: Any) -> list[bytes]:
    """Returns the trie nodes of a proof, which a node gives in hex."""
    return [unhex(node) for node in proof]
