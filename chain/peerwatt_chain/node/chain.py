"""Executes transactions under London's rules and seals each into a block of its own.

There is no consensus here: one process holds every validator's key. Gas is free and there is no block
reward, as on a Besu network with `zeroBaseFee`.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from eth.abc import ComputationAPI, ReceiptAPI, SignedTransactionAPI
from eth.constants import BLANK_ROOT_HASH, EMPTY_UNCLE_HASH
from eth.db.atomic import AtomicDB
from eth.db.trie import make_trie_root_and_nodes
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.london import LondonVM
from eth_typing import Address, BlockNumber, Hash32
from eth_utils.exceptions import ValidationError

from peerwatt_chain import codec
from peerwatt_chain.light import patricia
from peerwatt_chain.node.execution import DryRun, GasWatchingState, attempt
from peerwatt_chain.node.store import BlockStore, StateDB
from peerwatt_chain.node.votes import Votes
from peerwatt_chain.qbft import MIX_HASH, Extra, Header, quorum
from peerwatt_market.protocol.crypto import Key, keccak, tohex, unhex
from peerwatt_runtime.clock import Clock

GAS_LIMIT = 100_000_000

_IDLE_SECONDS = 60
_EMPTY_BLOCK = {
    "parentHash": bytes(32),
    "sha3Uncles": EMPTY_UNCLE_HASH,
    "miner": bytes(20),
    "stateRoot": BLANK_ROOT_HASH,
    "transactionsRoot": BLANK_ROOT_HASH,
    "receiptsRoot": BLANK_ROOT_HASH,
    "logsBloom": bytes(256),
    "difficulty": b"\x01",
    "number": b"",
    "gasLimit": codec.integer(GAS_LIMIT),
    "gasUsed": b"",
    "timestamp": b"",
    "extraData": b"",
    "mixHash": MIX_HASH,
    "nonce": bytes(8),
    "baseFeePerGas": b"",
}


class CallFailed(Exception):
    """A call reverted, with `output` as its reason."""

    def __init__(self, output: bytes) -> None:
        super().__init__("execution reverted")
        self.output = output


class Chain:
    """The embedded chain's blocks and state. Not thread-safe: its server takes one request at a time.

    A validator whose key is not among `founders` and `candidates` is as one that is switched off.
    """

    def __init__(
        self, db: sqlite3.Connection, chain_id: int, founders: Sequence[Key], candidates: Sequence[Key], clock: Clock
    ) -> None:
        self.chain_id = chain_id
        self.blocks = BlockStore(db)
        self.keys = {unhex(key.address): key for key in (*founders, *candidates)}
        self._db, self._nodes, self._clock = db, StateDB(db), clock
        self._dry_run: DryRun | None = None
        # Every gateway asks for the same header, and for much of the same proof.
        self.block, self.prove = lru_cache(64)(self._block), lru_cache(1024)(self._prove)
        head = self.blocks.head()
        if head is None:
            extra = Extra(bytes(32), sorted(unhex(key.address) for key in founders), [], b"", [])
            head = Header(_EMPTY_BLOCK | {"timestamp": codec.integer(int(clock()))}).with_extra(extra)
            with db:
                self.blocks.add(head)
        self.head: Header = head
        self._head_hash = head.block_hash()
        self.votes = Votes(self.blocks.get(0)[0].extra.validators)
        for header in self.blocks.with_votes():
            self.votes.count(header)

    def pending(self, timestamp: int | None = None) -> Header:
        """Returns the next block's header as it stands before any transaction."""
        number, validators = self.head.number + 1, self.votes.validators
        # The turn goes to the next in order, and costs a round for each validator that lets it pass.
        last_proposer = self.head.fields["miner"]
        turns = [each for each in validators if each > last_proposer]
        turns += [each for each in validators if each <= last_proposer]
        present = [validator for validator in turns if validator in self.keys]
        if not present or len(present) < quorum(len(validators)):
            raise ValidationError(f"the chain has stopped: this node holds {len(present)} of {len(turns)} keys")
        proposer = present[0]
        vote, round_ = self.votes.next_vote(proposer, number), codec.integer(turns.index(proposer))
        fields = {
            "parentHash": self._head_hash,
            "miner": proposer,
            "stateRoot": self.head.state_root,
            "number": codec.integer(number),
            "timestamp": codec.integer(max(self.head.timestamp + 1, timestamp or int(self._clock()))),
            "extraData": Extra(bytes(32), validators, vote, round_, []).encode(),
        }
        return Header(_EMPTY_BLOCK | fields)

    def state(self, header: Header) -> GasWatchingState:
        """Returns the EVM's state at a header. Changes to it are kept only if it is persisted."""
        context = ExecutionContext(
            coinbase=Address(header.fields["miner"]),
            timestamp=header.timestamp,
            block_number=BlockNumber(header.number),
            difficulty=1,
            mix_hash=Hash32(MIX_HASH),
            gas_limit=GAS_LIMIT,
            prev_hashes=(Hash32(self.blocks.get(n)[0].block_hash()) for n in reversed(range(header.number))),
            chain_id=self.chain_id,
            base_fee_per_gas=0,
        )
        return GasWatchingState(AtomicDB(self._nodes), context, Hash32(header.state_root))

    def call(self, header: Header, sender: bytes, to: bytes, data: bytes, gas: int = GAS_LIMIT) -> tuple[bytes, int]:
        """Runs a call and keeps nothing of it. Returns its output and a gas limit that suffices for it."""
        dry_run = attempt(header, self.state(header), sender, to, data, min(gas, GAS_LIMIT))
        if dry_run.computation.is_error:
            if dry_run.computation.should_burn_gas:
                raise ValidationError(f"execution failed: {dry_run.computation.error}")
            raise CallFailed(dry_run.computation.output)
        if header.number > self.head.number:
            self._dry_run = dry_run
        return dry_run.computation.output, dry_run.gas_needed

    def mine(self, raw: bytes) -> str:
        """Executes a signed transaction and returns its hash. Its block is on disk by then."""
        transaction = LondonVM.get_transaction_builder().decode(raw)
        transaction.validate()
        if transaction.chain_id != self.chain_id:
            raise ValidationError(f"the transaction is not signed for chain {self.chain_id}")
        if transaction.gas > GAS_LIMIT:
            raise ValidationError("the transaction's gas exceeds block gas limit")
        if transaction.nonce < self.nonce(self.head, transaction.sender):
            raise ValidationError("nonce too low")
        pending, dry_run, self._dry_run = self.pending(), self._dry_run, None
        if dry_run and dry_run.stands_for(pending, transaction):
            state, computation = dry_run.state, dry_run.computation
            gas_used = LondonVM.finalize_gas_used(dry_run.transaction, computation)
        else:
            state = self.state(pending)
            computation = state.apply_transaction(transaction)
            gas_used = LondonVM.finalize_gas_used(transaction, computation)
        status = b"" if computation.is_error else b"\x01"
        receipt = transaction.make_receipt(status, gas_used, computation.get_log_entries())
        with self._db:
            state.persist()
            outcome = {
                "stateRoot": state.state_root,
                "transactionsRoot": make_trie_root_and_nodes([transaction])[0],
                "receiptsRoot": make_trie_root_and_nodes([receipt])[0],
                "logsBloom": receipt.bloom.to_bytes(256),
                "gasUsed": codec.integer(gas_used),
            }
            header = Header({**pending.fields, **outcome})
            self.blocks.add(header, raw, _rpc_receipt(header, transaction, computation, receipt))
        self._follow(header)
        return tohex(transaction.hash)

    def idle(self, timestamps: Iterable[int]) -> None:
        """Adds an empty block for each time."""
        with self._db:
            for timestamp in timestamps:
                header = self.pending(timestamp)
                self.blocks.add(header)
                self._follow(header)

    def keep_time(self) -> None:
        """Adds an empty block if the latest is over a minute old.

        A live network makes empty blocks, by which gateways know that it is live. This one does so when asked.
        """
        now = int(self._clock())
        if now > self.head.timestamp + _IDLE_SECONDS:
            with suppress(ValidationError):
                self.idle([now - 1])  # So that the next block can still have the time of the clock.

    def cast_votes(self) -> None:
        """Makes blocks until every validator has had its say, and one more in which the result shows."""

        def has_say() -> bool:
            present = (voter for voter in self.votes.validators if voter in self.keys)
            return any(self.votes.next_vote(voter, self.head.number + 1) for voter in present)

        with suppress(ValidationError):
            while has_say() or self.head.extra.vote:
                self.idle([0])

    def nonce(self, header: Header, address: bytes) -> int:
        """Counts the transactions that an address had sent by a block."""
        account, _ = self.prove(header.state_root, address)
        if not account:
            return 0
        nonce, *_ = codec.decode(account)
        return int.from_bytes(nonce)

    def _follow(self, header: Header) -> None:
        self.head, self._head_hash = header, header.block_hash()
        self.votes.count(header)

    def _block(self, number: int) -> dict[str, Any]:
        """Seals are made when they are asked for, as most blocks never are. Like Besu, it stops at a quorum."""
        header, transactions = self.blocks.get(number)
        if number:
            validators, digest = header.extra.validators, header.seal_hash()
            turn = validators.index(header.fields["miner"])
            keys = [self.keys[each] for each in validators[turn:] + validators[:turn] if each in self.keys]
            seals = [key.sign(digest) for key in keys[: quorum(len(validators))]]
            header = header.with_extra(replace(header.extra, seals=seals))
        return {**header.to_rpc(), "hash": tohex(header.block_hash()), "transactions": transactions, "uncles": []}

    def _prove(self, root: bytes, key: bytes) -> tuple[bytes, list[str]]:
        """The value under a key of a state or storage trie, and the nodes that lead to it."""
        proof = []

        def fetch(node_hash: bytes) -> bytes:
            node = self._nodes[node_hash]
            proof.append(tohex(node))
            return node

        return patricia.lookup(root, keccak(key), fetch), proof


def _rpc_receipt(
    header: Header, transaction: SignedTransactionAPI, computation: ComputationAPI, receipt: ReceiptAPI
) -> dict[str, Any]:
    place = {
        "blockHash": tohex(header.block_hash()),
        "blockNumber": hex(header.number),
        "transactionHash": tohex(transaction.hash),
        "transactionIndex": hex(0),
    }
    logs = [
        {
            **place,
            "address": tohex(log.address),
            "topics": [tohex(topic.to_bytes(32)) for topic in log.topics],
            "data": tohex(log.data),
            "logIndex": hex(index),
            "removed": False,
        }
        for index, log in enumerate(receipt.logs)
    ]
    return {
        **place,
        "from": tohex(transaction.sender),
        "to": tohex(transaction.to) if transaction.to else None,
        "contractAddress": None if transaction.to else tohex(computation.msg.storage_address),
        "status": hex(computation.is_success),
        "type": hex(transaction.type_id or 0),
        "gasUsed": hex(receipt.gas_used),
        "cumulativeGasUsed": hex(receipt.gas_used),
        "effectiveGasPrice": hex(0),
        "logsBloom": tohex(header.fields["logsBloom"]),
        "logs": logs,
    }
