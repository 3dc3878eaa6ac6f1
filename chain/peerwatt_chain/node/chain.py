"""Executes transactions under London's rules and seals each into a block of its own.

There is no consensus here: one process holds every validator's key. Gas is free and there is no block
reward, as on a Besu network with `zeroBaseFee`.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import rlp
from eth.abc import ComputationAPI, ReceiptAPI, SignedTransactionAPI, StateAPI
from eth.constants import BLANK_ROOT_HASH, EMPTY_UNCLE_HASH
from eth.db.atomic import AtomicDB
from eth.db.trie import make_trie_root_and_nodes
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.london import LondonVM
from eth.vm.forks.london.state import LondonState
from eth.vm.spoof import SpoofTransaction
from eth_typing import Address, BlockNumber, Hash32
from eth_utils.exceptions import ValidationError
from trie.hexary import HexaryTrie

from peerwatt_chain.node.store import Blocks, StateDB
from peerwatt_chain.qbft import MIX_HASH, Extra, Header
from peerwatt_market.crypto import Key, keccak, tohex, unhex
from peerwatt_runtime.clock import Clock

GAS_LIMIT = 100_000_000


class CallFailed(Exception):
    def __init__(self, output: bytes) -> None:
        super().__init__("execution reverted")
        self.output = output


class Chain:
    """Not thread-safe: its server takes one request at a time."""

    def __init__(self, db: sqlite3.Connection, chain_id: int, validators: Sequence[Key], clock: Clock) -> None:
        self.chain_id = chain_id
        self.blocks = Blocks(db)
        self._db = db
        self._nodes = StateDB(db)
        self._validators = sorted(validators, key=lambda key: key.address)
        self._clock = clock
        head = self.blocks.head()
        if head is None:
            head = self._header(number=0, parent_hash=bytes(32), timestamp=int(clock()))
            with db:
                self.blocks.add(head)
        self.head: Header = head

    def pending(self) -> Header:
        """The next block as it stands before any transaction."""
        timestamp = max(self.head.timestamp + 1, int(self._clock()))
        header = self._header(self.head.number + 1, self.head.block_hash(), timestamp)
        return Header({**header.fields, "stateRoot": self.head.state_root})

    def state(self, header: Header) -> StateAPI:
        context = ExecutionContext(
            coinbase=Address(header.fields["miner"]),
            timestamp=header.timestamp,
            block_number=BlockNumber(header.number),
            difficulty=1,
            mix_hash=Hash32(MIX_HASH),
            gas_limit=GAS_LIMIT,
            prev_hashes=self._hashes_before(header.number),
            chain_id=self.chain_id,
            base_fee_per_gas=0,
        )
        return LondonState(AtomicDB(self._nodes), context, Hash32(header.state_root))

    def call(self, header: Header, sender: bytes, to: bytes, data: bytes) -> tuple[bytes, int]:
        """Runs a call and keeps nothing of it. Returns its output and a gas limit that suffices for it."""
        state = self.state(header)
        unsigned = LondonVM.create_unsigned_transaction(
            nonce=state.get_nonce(Address(sender)),
            gas_price=0,
            gas=GAS_LIMIT,
            to=Address(to),
            value=0,
            data=data,
        )
        transaction = cast(SignedTransactionAPI, SpoofTransaction(unsigned, from_=sender))
        computation = state.apply_transaction(transaction)
        if computation.is_error:
            raise CallFailed(computation.output)
        # Refunds come only at the end, and each nested call leaves a 64th of its gas behind.
        return computation.output, (GAS_LIMIT - computation.get_gas_remaining()) * 11 // 10 + 5_000

    def mine(self, raw: bytes) -> str:
        """Executes a signed transaction and returns its hash. Its block is on disk by then."""
        transaction = LondonVM.get_transaction_builder().decode(raw)
        transaction.validate()
        if transaction.chain_id != self.chain_id:
            raise ValidationError(f"the transaction is not signed for chain {self.chain_id}")
        if transaction.gas > GAS_LIMIT:
            raise ValidationError(f"the transaction's gas is above the block's limit of {GAS_LIMIT}")
        pending = self.pending()
        state = self.state(pending)
        computation = state.apply_transaction(transaction)
        gas_used = LondonVM.finalize_gas_used(transaction, computation)
        status = b"" if computation.is_error else b"\x01"
        receipt = transaction.make_receipt(status, gas_used, computation.get_log_entries())
        with self._db:
            state.persist()
            header = self._seal(pending, state.state_root, transaction, receipt)
            self.blocks.add(header, raw, _rpc_receipt(header, transaction, computation, receipt))
        self.head = header
        return tohex(transaction.hash)

    def prove(self, root: bytes, key: bytes) -> tuple[bytes, list[str]]:
        """The value under a key of a state or storage trie, and the nodes that lead to it."""
        trie = HexaryTrie(self._nodes, root)
        return trie.get(keccak(key)), [tohex(rlp.encode(node)) for node in trie.get_proof(keccak(key))]

    def _header(self, number: int, parent_hash: bytes, timestamp: int) -> Header:
        validators = [unhex(key.address) for key in self._validators]
        return Header.from_rpc(
            {
                "parentHash": tohex(parent_hash),
                "sha3Uncles": tohex(EMPTY_UNCLE_HASH),
                "miner": tohex(validators[number % len(validators)]),
                "stateRoot": tohex(BLANK_ROOT_HASH),
                "transactionsRoot": tohex(BLANK_ROOT_HASH),
                "receiptsRoot": tohex(BLANK_ROOT_HASH),
                "logsBloom": tohex(bytes(256)),
                "difficulty": hex(1),
                "number": hex(number),
                "gasLimit": hex(GAS_LIMIT),
                "gasUsed": hex(0),
                "timestamp": hex(timestamp),
                "extraData": tohex(Extra(bytes(32), validators, [], b"", []).encode()),
                "mixHash": tohex(MIX_HASH),
                "nonce": tohex(bytes(8)),
                "baseFeePerGas": hex(0),
            }
        )

    def _seal(self, pending: Header, root: bytes, transaction: SignedTransactionAPI, receipt: ReceiptAPI) -> Header:
        outcome = {
            "stateRoot": tohex(root),
            "transactionsRoot": tohex(make_trie_root_and_nodes([transaction])[0]),
            "receiptsRoot": tohex(make_trie_root_and_nodes([receipt])[0]),
            "logsBloom": tohex(receipt.bloom.to_bytes(256)),
            "gasUsed": hex(receipt.gas_used),
        }
        header = Header.from_rpc(pending.to_rpc() | outcome)
        digest = header.seal_hash()
        return header.with_extra(replace(header.extra, seals=[key.sign(digest) for key in self._validators]))

    def _hashes_before(self, number: int) -> Iterator[Hash32]:
        while block := self.blocks.get(number := number - 1):
            yield Hash32(block[0].block_hash())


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
