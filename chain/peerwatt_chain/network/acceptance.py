"""Checks that a node does everything that Peerwatt relies on."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Literal, cast

from eth_typing import HexStr
from web3 import Web3
from web3.exceptions import TransactionNotFound, Web3Exception
from web3.types import TxParams

from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.sender import Receipt, quote
from peerwatt_chain.light import patricia, verify
from peerwatt_chain.light.client import STALE_SECONDS, block_at, header_at, proof_nodes, proof_request
from peerwatt_chain.qbft import MIN_GAS_LIMIT, MIN_VALIDATORS, Header
from peerwatt_chain.rpc.jsonrpc import Node, Refused
from peerwatt_chain.transaction import Transaction, may_be_waiting
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key, keccak, tohex, unhex
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

_ANSWER_SECONDS = 20
_MINING_SECONDS = 60
_BATCH_SIZE = 20
_TRANSFER_GAS = 21_000
_LOG_BLOCKS = 1000
_PROOF_BLOCKS_BACK = 8
_MAX_CODE_BYTES = 24_576

# Programs for the EVM, run as creation code.
_RETURN_TOP = "60005260206000f3"  # MSTORE it at 0, and RETURN that word.
_CHAIN_ID = "4850" + "46" + _RETURN_TOP  # BASEFEE, which is from London, and POP; CHAINID.
_REVERT_WITH_42 = "602a600052" + "60206000fd"
_TIME_IS_PAST = "67{:016x}" + "4211" + "601257" + "600080fd" + "5b00"  # REVERT unless TIMESTAMP is greater.
_RETURN_ZEROS = "61{:04x}" + "6000f3"
# Four words to memory, STATICCALL to ecrecover, and return its answer.
_RECOVER = "7f{}60005260{:02x}6020527f{}6040527f{}606052" + "602060006080600060015afa" + "60206000f3"
_PROBE = "602a600055" + "602a60006000a1" + "60016000f3"  # SSTORE 42 at 0, LOG1 with topic 42, one byte of code.


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, with what was found or what went wrong."""

    check: str
    outcome: Literal["ok", "failed", "not run"]
    detail: str


class _NotRun(Exception):
    pass


def check(url: str, key: Key | None, *, allow_unsealed: bool, clock: Clock = time.time) -> Iterator[Finding]:
    """Runs each check against a node, and yields its finding.

    Without a key it only reads. With one, it also sends two small transactions.
    """
    with closing(_Checks(url, key, allow_unsealed, clock)) as checks:
        for name, run in checks.in_order().items():
            try:
                yield Finding(name, "ok", run())
            except _NotRun as reason:
                yield Finding(name, "not run", str(reason))
            except PeerwattError as error:
                yield Finding(name, "failed", str(error))
            except (Web3Exception, AttributeError, LookupError, TypeError, ValueError) as error:
                yield Finding(name, "failed", f"the node's answer is malformed: {error!r:.120}")


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise PeerwattError(problem)


class _Checks:
    """Each check asks as the part that relies on it does: through web3, or for headers and proofs, as a gateway.

    It returns what it found, or raises.
    """

    def __init__(self, url: str, key: Key | None, allow_unsealed: bool, clock: Clock) -> None:
        self._url, self._key, self._allow_unsealed, self._clock = url, key, allow_unsealed, clock
        self._node = Node(url, seconds=_ANSWER_SECONDS)
        self._connection = Connection(url, patience_seconds=_ANSWER_SECONDS)
        self._web3, self._eth = self._connection.web3, self._connection.web3.eth
        self._probe: Receipt | None = None
        block_at(self._node)  # A node that does not answer at all is one error, and not one for each check.

    def close(self) -> None:
        self._node.close()
        self._connection.close()

    def in_order(self) -> dict[str, Callable[[], str]]:
        return {
            "batches": self._batches,
            "fresh blocks": self._fresh,
            "block gas": self._gas,
            "fees": self._fees,
            "London EVM": self._evm,
            "signatures": self._signatures,
            "contract size": self._size,
            "revert data": self._reverts,
            "pending block": self._pending,
            "log range": self._log_range,
            "transaction": self._transaction,
            "repeated sending": self._repeat,
            "logs": self._logs,
            "storage proofs": self._storage,
            "earlier proofs": self._earlier_proof,
            "block hashes": self._hashes,
            "seals": self._seals,
            "validators": self._validators,
        }

    def _batches(self) -> str:
        with self._web3.batch_requests() as batch:
            for _ in range(_BATCH_SIZE):
                batch.add(self._eth.chain_id)
            answers = cast(list[Any], batch.execute())
        _require(set(answers) == {self._eth.chain_id}, "the answers of a batch differ")
        return f"{_BATCH_SIZE} requests in one"

    def _fresh(self) -> str:
        self._require_network()
        age = self._clock() - self._header().timestamp
        _require(abs(age) <= STALE_SECONDS, f"the latest block is {age:.0f} s old by this machine's clock")
        return f"the latest is {max(age, 0):.0f} s old"

    def _gas(self) -> str:
        limit = int.from_bytes(self._header().fields["gasLimit"])
        _require(limit >= MIN_GAS_LIMIT, f"a block holds {limit:,} gas, and Peerwatt wants {MIN_GAS_LIMIT:,}")
        return f"{limit:,}"

    def _fees(self) -> str:
        fees = quote(self._web3, NO_ADDRESS).fees
        return f"up to {fees.most:,} wei a gas: every key that sends needs ether" if fees.most else "gas is free"

    def _evm(self) -> str:
        _require(int.from_bytes(self._run(_CHAIN_ID)) == self._eth.chain_id, "contracts see another chain id")
        return f"chain {self._eth.chain_id}"

    def _signatures(self) -> str:
        key, digest = Key(), keccak(b"acceptance")
        seal = key.sign(digest)
        found = self._run(_RECOVER.format(digest.hex(), 27 + seal[64], seal[:32].hex(), seal[32:64].hex()))
        _require(tohex(found[12:]) == key.address, "ecrecover gives another signer")
        return "ecrecover finds the signer"

    def _size(self) -> str:
        _require(len(self._run(_RETURN_ZEROS.format(_MAX_CODE_BYTES))) == _MAX_CODE_BYTES, "the code is cut short")
        return f"{_MAX_CODE_BYTES:,} bytes"

    def _reverts(self) -> str:
        call: TxParams = {"data": unhex(_REVERT_WITH_42)}
        for name, run in (("a call", self._eth.call), ("an estimate", self._eth.estimate_gas)):
            data = None
            try:
                run(call, "latest")
            except Refused as refusal:
                data = refusal.revert_data
            _require(data == (42).to_bytes(32), f"{name} does not say what a contract reverted with")
        return "from calls and estimates"

    def _pending(self) -> str:
        self._require_network()
        self._eth.estimate_gas({"data": unhex(_TIME_IS_PAST.format(self._header().timestamp))}, "pending")
        return "estimates run at a time after the latest block"

    def _log_range(self) -> str:
        head = self._header().number
        first = max(head - _LOG_BLOCKS + 1, 0)
        logs = self._eth.get_logs(
            {"address": [Web3.to_checksum_address(NO_ADDRESS)], "fromBlock": first, "toBlock": head}
        )
        _require(logs == [], "the filter on addresses is ignored")
        return f"blocks {first} to {head} at once"

    def _transaction(self) -> str:
        start = time.monotonic()
        with closing(Connection(self._url, patience_seconds=_MINING_SECONDS)) as connection:
            self._probe = connection.transact(self._signer(), None, unhex(_PROBE))
        _require(self._probe.created, "the receipt names no contract")
        return f"in block {self._probe.block} after {time.monotonic() - start:.1f} s"

    def _repeat(self) -> str:
        self._deployed()
        key = self._signer()
        nonce, _, fees = quote(self._web3, key.address)
        signed = Transaction(self._eth.chain_id, nonce, key.address, b"", _TRANSFER_GAS, fees).signed(key)
        sent, give_up = self._eth.send_raw_transaction(signed), time.monotonic() + _MINING_SECONDS
        _require(sent == keccak(signed), "the node gives the transaction another hash")
        while True:
            mined = self._is_mined(sent)
            self._send_again(signed)  # While it waits, and once more after its block.
            if mined:
                break
            _require(time.monotonic() < give_up, f"the transaction is in no block after {_MINING_SECONDS} s")
            time.sleep(0.2)
        next_nonce = quote(self._web3, key.address).nonce
        _require(next_nonce == nonce + 1, f"the key's nonce is {next_nonce}, not {nonce + 1}")
        return "executed once"

    def _is_mined(self, transaction_hash: bytes) -> bool:
        try:
            self._eth.get_transaction_receipt(HexStr(tohex(transaction_hash)))
        except TransactionNotFound:
            return False
        return True

    def _send_again(self, signed: bytes) -> None:
        try:
            self._eth.send_raw_transaction(signed)
        except Refused as refusal:
            unknown_words = f"a repeat is refused in words that Peerwatt does not know: {refusal.reason}"
            _require(may_be_waiting(refusal), unknown_words)

    def _logs(self) -> str:
        probe, topic = self._deployed(), (42).to_bytes(32)
        logs = self._connection.logs([str(probe.created)], [topic], probe.block, self._connection.head())
        _require([log["topics"] for log in logs] == [[topic]], "a log is missing")
        return "found by address and topic"

    def _storage(self) -> str:
        address, header = str(self._deployed().created), self._header()
        keys = [tohex(slot.to_bytes(32)) for slot in (0, 1)]
        answer = self._node.call(*proof_request(address, keys, header.number))
        root = verify.storage_root(
            header.state_root, address, tohex(keccak(b"\0")), proof_nodes(answer["accountProof"])
        )
        proofs = (proof_nodes(entry["proof"]) for entry in answer["storageProof"])
        words = [int.from_bytes(verify.stored_word(root, *pair)) for pair in zip(keys, proofs, strict=True)]
        _require(words == [42, 0], f"the proofs show {words}, not [42, 0]")
        return "of code, of a word and of an absent word"

    def _earlier_proof(self) -> str:
        """A gateway asks for a proof at the block whose header it has just checked, and the chain moves on."""
        header = self._header(max(self._header().number - _PROOF_BLOCKS_BACK, 0))
        address = self._key.address if self._key else tohex(header.fields["miner"])
        answer = self._node.call(*proof_request(address, [], header.number))
        try:
            patricia.proven(header.state_root, keccak(unhex(address)), proof_nodes(answer["accountProof"]))
        except KeyError:
            raise verify.Rejected(verify.Reason.FALSE_PROOF) from None
        return f"at block {header.number}"

    def _hashes(self) -> str:
        self._require_network()
        block = block_at(self._node)
        header = self._sealed(Header.from_rpc(block))
        _require(tohex(header.block_hash()) == block["hash"], "the header does not hash to the block's hash")
        _require(not verify.contradict(self._header(header.number - 1), header), "it does not follow its parent")
        return "the latest header hashes as QBFT's do, and follows its parent"

    def _seals(self) -> str:
        self._require_network()
        header = self._sealed(self._header())
        return f"{len(verify.signers(header))} of {len(header.validators)} validators"

    def _validators(self) -> str:
        self._require_network()
        count = len(self._sealed(self._header()).validators)
        _require(count >= MIN_VALIDATORS, f"there are {count}, and it takes {MIN_VALIDATORS} to survive one fault")
        return f"{count}, named in the header"

    def _sealed(self, header: Header) -> Header:
        if header.number == 0:
            raise _NotRun("the chain has no block after genesis")
        verify.signers(header)
        return header

    def _require_network(self) -> None:
        if self._allow_unsealed:
            raise _NotRun("a test node has no validators, and no blocks of its own accord")

    def _signer(self) -> Key:
        if self._key is None:
            raise _NotRun("needs --key")
        return self._key

    def _deployed(self) -> Receipt:
        self._signer()
        if self._probe is None:
            raise _NotRun("the transaction failed")
        return self._probe

    def _header(self, number: int | None = None) -> Header:
        return header_at(self._node, number)

    def _run(self, code: str) -> bytes:
        return bytes(self._eth.call({"data": unhex(code)}, "latest"))
