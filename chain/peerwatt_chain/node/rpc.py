"""The part of Ethereum's JSON-RPC that Peerwatt uses, answered from the embedded chain."""

from typing import Any

import rlp
from eth.constants import BLANK_ROOT_HASH, EMPTY_SHA3
from eth.exceptions import PyEVMError
from eth_keys.exceptions import BadSignature
from eth_typing import Address
from eth_utils.exceptions import ValidationError

from peerwatt_chain import codec
from peerwatt_chain.node.chain import GAS_LIMIT, CallFailed, Chain
from peerwatt_chain.qbft import Header
from peerwatt_market.protocol.crypto import NO_ADDRESS, tohex, unhex

_MAX_BATCH = 1024
_BAD_REQUEST = (AttributeError, LookupError, OverflowError, TypeError, ValueError)
_BAD_TRANSACTION = (BadSignature, PyEVMError, ValidationError, rlp.RLPException)


def answer(chain: Chain, request: Any, validator: str) -> Any:
    """Answers a JSON-RPC request or a batch of them.

    `validator` is the address as whose node to answer, which matters for votes alone. Left empty: the first.
    """
    methods = Methods(chain, validator)
    if isinstance(request, list) and 0 < len(request) <= _MAX_BATCH:
        return [_answer(methods, each) for each in request]
    return _answer(methods, request)


def _answer(methods: "Methods", request: Any) -> dict[str, Any]:
    if not isinstance(request, dict):
        problem = f"not a JSON-RPC request, or a batch of at most {_MAX_BATCH}"
        return {"jsonrpc": "2.0", "id": None, "error": {"code": -32600, "message": problem}}
    reply = {"jsonrpc": "2.0", "id": request.get("id")}
    name = str(request.get("method"))
    if not name.startswith(("eth_", "qbft_")) or not hasattr(Methods, name):
        return reply | {"error": {"code": -32601, "message": f"this node does not offer {name}"}}
    try:
        return reply | {"result": getattr(methods, name)(*request.get("params", []))}
    except CallFailed as failure:
        return reply | {"error": {"code": 3, "message": str(failure), "data": tohex(failure.output)}}
    except _BAD_TRANSACTION as error:
        return reply | {"error": {"code": -32000, "message": str(error)}}
    except _BAD_REQUEST as error:
        return reply | {"error": {"code": -32602, "message": f"bad parameters: {error}"}}


class Methods:
    """The JSON-RPC methods, each under its own name. Numbers and bytes are in hex, both ways."""

    def __init__(self, chain: Chain, validator: str) -> None:
        self._chain, self._validator = chain, validator

    def eth_chainId(self) -> str:
        """Returns the id that transactions must be signed for."""
        return hex(self._chain.chain_id)

    def eth_blockNumber(self) -> str:
        """Returns the number of the latest block."""
        return hex(self._chain.head.number)

    def eth_gasPrice(self) -> str:
        """Returns zero, as gas is free."""
        return hex(0)

    def eth_getBlockByNumber(self, tag: str, whole_transactions: bool) -> dict[str, Any] | None:
        """Returns a sealed block, or None. Asking for the latest adds an empty block if that is old."""
        if whole_transactions:
            raise ValueError("this node lists transactions by hash only")
        if tag == "latest":
            self._chain.keep_time()
        number = self._number(tag)
        return self._chain.block(number) if number <= self._chain.head.number else None

    def eth_getCode(self, address: str, tag: str = "latest") -> str:
        """Returns a contract's code at a block."""
        return tohex(self._chain.state(self._header(tag)).get_code(Address(unhex(address))))

    def eth_getTransactionCount(self, address: str, tag: str = "latest") -> str:
        """Returns an address's next nonce at a block."""
        return hex(self._chain.nonce(self._header(tag), unhex(address)))

    def eth_call(self, call: dict[str, str], tag: str = "latest") -> str:
        """Returns a call's output, and keeps nothing of it."""
        output, _ = self._run(call, tag)
        return tohex(output)

    def eth_estimateGas(self, call: dict[str, str], tag: str = "pending") -> str:
        """Returns a gas limit that suffices for a call, from one execution."""
        _, gas = self._run(call, tag)
        return hex(gas)

    def eth_sendRawTransaction(self, raw: str) -> str:
        """Executes a signed transaction in a block of its own at once, and returns its hash."""
        return self._chain.mine(unhex(raw))

    def eth_getTransactionReceipt(self, transaction_hash: str) -> Any:
        """Returns a transaction's receipt, or None if no block holds it."""
        return self._chain.blocks.receipt(transaction_hash.lower())

    def eth_getLogs(self, query: dict[str, Any]) -> list[Any]:
        """Returns the logs of a range of blocks that match the query's addresses and topics."""
        first, last = (self._number(query.get(end, "latest")) for end in ("fromBlock", "toBlock"))
        logs = (log for receipt in self._chain.blocks.receipts(first, last) for log in receipt["logs"])
        return [log for log in logs if _is_wanted(log, query)]

    def eth_getProof(self, address: str, keys: list[str], tag: str) -> dict[str, Any]:
        """Returns Merkle proofs of an account and of words in its storage, at any block (EIP-1186)."""
        account, account_proof = self._chain.prove(self._header(tag).state_root, unhex(address))
        nonce, balance, root, code_hash = codec.decode(account) if account else (b"", b"", BLANK_ROOT_HASH, EMPTY_SHA3)
        storage = []
        for key in keys:
            value, proof = self._chain.prove(root, int(key, 16).to_bytes(32))
            word = codec.decode(value) if value else b""
            storage.append({"key": key, "value": hex(int.from_bytes(word)), "proof": proof})
        return {
            "address": address,
            "nonce": hex(int.from_bytes(nonce)),
            "balance": hex(int.from_bytes(balance)),
            "storageHash": tohex(root),
            "codeHash": tohex(code_hash),
            "accountProof": account_proof,
            "storageProof": storage,
        }

    def qbft_getValidatorsByBlockNumber(self, tag: str) -> list[str]:
        """Returns the validators that a block names."""
        validators = self._chain.votes.validators if tag == "pending" else self._header(tag).extra.validators
        return [tohex(validator) for validator in validators]

    def qbft_getPendingVotes(self) -> dict[str, bool]:
        """Returns this validator's votes by subject: true to add."""
        return {tohex(subject): add for subject, add in self._proposals().items()}

    def qbft_proposeValidatorVote(self, address: str, add: bool) -> bool:
        """Has this validator vote to add or remove another, and makes the blocks that carry the vote."""
        if len(unhex(address)) != 20 or not isinstance(add, bool):
            raise ValueError("a vote is an address, and true or false")
        self._proposals()[unhex(address)] = add
        self._chain.cast_votes()
        return True

    def qbft_discardValidatorVote(self, address: str) -> bool:
        """Stops this validator from voting on an address."""
        self._proposals().pop(unhex(address), None)
        return True

    def _proposals(self) -> dict[bytes, bool]:
        voter = unhex(self._validator) or next(iter(self._chain.keys))
        if voter not in self._chain.keys:
            raise ValueError(f"this node does not hold the key of {self._validator}")
        return self._chain.votes.proposals.setdefault(voter, {})

    def _run(self, call: dict[str, str], tag: str) -> tuple[bytes, int]:
        sender, to = call.get("from") or NO_ADDRESS, call.get("to") or ""
        data = call.get("data") or call.get("input") or ""
        gas = int(call.get("gas") or hex(GAS_LIMIT), 16)
        return self._chain.call(self._header(tag), unhex(sender), unhex(to), unhex(data), gas)

    def _number(self, tag: str) -> int:
        if tag in ("latest", "safe", "finalized", "pending"):
            return self._chain.head.number
        return 0 if tag == "earliest" else int(tag, 16)

    def _header(self, tag: str) -> Header:
        if tag == "pending":
            return self._chain.pending()
        number, head = self._number(tag), self._chain.head
        return head if number == head.number else self._chain.blocks.get(number)[0]


def _is_wanted(log: dict[str, Any], query: dict[str, Any]) -> bool:
    if not _matches(query.get("address"), log["address"]):
        return False
    topics = dict(enumerate(log["topics"]))
    return all(_matches(wanted, topics.get(place)) for place, wanted in enumerate(query.get("topics", [])))


def _matches(wanted: str | list[str] | None, found: str | None) -> bool:
    """A filter gives one value, a list of which any will do, or nothing to take all."""
    if not wanted:
        return True
    choices = [wanted] if isinstance(wanted, str) else wanted
    return found in [choice.lower() for choice in choices]
