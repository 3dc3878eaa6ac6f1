"""Sees each transaction into a block, across crashes, failing nodes and forgetful pools.

A key has one transaction under way at a time. It is written to a journal before any node sees it, and the key
sends nothing else until that nonce is used.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

from eth_typing import HexStr
from msgspec import Struct
from web3 import Web3
from web3.exceptions import TransactionNotFound
from web3.types import TxParams

from peerwatt_chain.client.abi import SELECTOR_BYTES
from peerwatt_chain.client.provider import FailoverProvider
from peerwatt_chain.rpc.jsonrpc import Refused
from peerwatt_chain.state_file import StateFile
from peerwatt_chain.transaction import Fees, Transaction, gas_with_margin, may_be_waiting, refusing_too_large
from peerwatt_market.protocol.crypto import Key, keccak, tohex
from peerwatt_runtime.errors import PeerwattError

_MAX_OVERBID = 4  # Times the node's quote. A transaction that is stuck at that price is stuck for another reason.
_RECEIPT_LAG_SECONDS = 2  # How long after counting a nonce as used a node may still lack the receipt.
_FIRST_POLL_SECONDS, _MAX_POLL_SECONDS = 0.004, 0.5


@dataclass(frozen=True)
class Receipt:
    """Where a transaction was executed, what it cost, and the address of the contract that it created, if any."""

    block: int
    gas_used: int
    created: str | None
    transaction: str  # Its hash.


class NotExecuted(PeerwattError):
    """The transaction changed nothing, and is no longer under way."""


class Quote(NamedTuple):
    """What a key's next transaction must fit: its nonce, the gas that a block holds, and the price of gas."""

    nonce: int
    block_gas: int
    fees: Fees


class _UnderWay(Struct, frozen=True):
    """An entry of the journal. Its fields are a stored format."""

    transaction: Transaction
    hashes: list[str]  # One for each price at which it was sent.


class _Mined(NamedTuple):
    receipt: Receipt
    succeeded: bool


def quote(web3: Web3, sender: str) -> Quote:
    """Asks a node, in one round trip, for the terms of `sender`'s next transaction.

    The nonce is the first that no block holds. If an earlier transaction is still waiting somewhere with that
    nonce, at most one of the two can ever be executed.
    """
    with web3.batch_requests() as batch:
        batch.add(web3.eth.get_transaction_count(Web3.to_checksum_address(sender), "latest"))
        batch.add(web3.eth.get_block("latest"))
        batch.add(web3.eth.gas_price)
        nonce, block, gas_price = cast(list[Any], batch.execute())
    return Quote(int(nonce), int(block["gasLimit"]), Fees.quoted(block.get("baseFeePerGas") or 0, int(gas_price)))


class Sender:
    """Sends transactions and waits for their blocks, for at most `patience_seconds` each. Not thread-safe."""

    def __init__(self, web3: Web3, provider: FailoverProvider, journal: Path | None, patience_seconds: float) -> None:
        self._web3, self._provider, self._patience = web3, provider, patience_seconds
        self._journal = StateFile(journal, dict[str, _UnderWay])
        self._under_way = self._journal.load() or {}
        self._gas_used: dict[tuple[str | None, bytes], int] = {}  # Last time, by contract and function.

    def send(self, key: Key, to: str | None, data: bytes) -> Receipt:
        """Executes a call as a transaction, or raises Refused if it reverts.

        Repeating a call whose outcome is unknown does not execute it twice.
        """
        if receipt := self._finish_earlier(key, to, data):
            return receipt
        transaction = self._prepare(key, to, data)
        signed = self._sign_and_record(key, transaction, earlier_hashes=[])
        try:
            self._web3.eth.send_raw_transaction(signed)
        except Refused as refusal:
            if not may_be_waiting(refusal):
                self._forget(key)
                raise
        receipt, succeeded = self._wait_until_mined(key, resend_now=False)
        if not succeeded:
            self._web3.eth.call(_call(key, to, data), receipt.block)  # Raises the reason.
            raise NotExecuted(f"the transaction failed in block {receipt.block}: the chain moved on after its trial")
        self._gas_used[to, data[:SELECTOR_BYTES]] = receipt.gas_used
        return receipt

    def _finish_earlier(self, key: Key, to: str | None, data: bytes) -> Receipt | None:
        """Sees through what the key has under way. Returns its receipt if that was this very call."""
        earlier = self._under_way.get(self._journal_key(key))
        if earlier is None:
            return None
        try:
            receipt, succeeded = self._wait_until_mined(key, resend_now=True)
        except NotExecuted:
            return None
        if not succeeded:
            return None
        if (earlier.transaction.to, earlier.transaction.data) == (to, data):
            return receipt
        if receipt.block > self._provider.last_head:
            # The caller chose this call without knowing of that one, and the two may overlap.
            raise NotExecuted(f"an earlier transaction from {key.address} has now gone through; try again")
        return None

    def _prepare(self, key: Key, to: str | None, data: bytes) -> Transaction:
        nonce, block_gas, fees = quote(self._web3, key.address)
        gas_guess = 2 * self._gas_used.get((to, data[:SELECTOR_BYTES]), 0)
        gas = self._try_call(_call(key, to, data), gas_guess, block_gas)
        return Transaction(self._web3.eth.chain_id, nonce, to, data, gas_with_margin(gas, block_gas), fees)

    def _try_call(self, call: TxParams, gas_guess: int, block_gas: int) -> int:
        """Returns gas that suffices for the call, or raises Refused if it would fail.

        It runs in the pending block, as on a quiet chain the latest may be from before a gate or a deadline.
        """
        # To estimate, a node executes the call many times over. To try a guess, once.
        if 0 < gas_guess <= block_gas:
            with suppress(Refused):
                self._web3.eth.call({**call, "gas": gas_guess}, "pending")
                return gas_guess
        with refusing_too_large(block_gas):
            return self._web3.eth.estimate_gas(call, "pending")

    def _wait_until_mined(self, key: Key, *, resend_now: bool) -> _Mined:
        start, pause, resend_seconds = time.monotonic(), _FIRST_POLL_SECONDS, self._patience / 4
        resend_at = start if resend_now else start + resend_seconds
        nonce_used_at = None
        while True:
            entry, now = self._under_way[self._journal_key(key)], time.monotonic()
            if mined := self._find_mined(entry):
                self._forget(key)
                return mined
            next_nonce = self._web3.eth.get_transaction_count(Web3.to_checksum_address(key.address), "latest")
            if next_nonce > entry.transaction.nonce:
                nonce_used_at = nonce_used_at or time.monotonic()
                if now > nonce_used_at + min(_RECEIPT_LAG_SECONDS, self._patience):
                    self._forget(key)
                    raise NotExecuted(f"another transaction from {key.address} took the place of this one")
            elif now > start + self._patience:
                raise PeerwattError(
                    f"transaction {entry.hashes[-1]} (nonce {entry.transaction.nonce}) is in no block at "
                    f"{self._provider.url} after {self._patience:g} s; is the chain making blocks?"
                )
            elif now >= resend_at:
                self._resend(key, entry, is_stuck=now >= start + resend_seconds)
                resend_at = now + resend_seconds
            time.sleep(pause)
            pause = min(pause * 1.3, _MAX_POLL_SECONDS, self._patience / 20)

    def _find_mined(self, entry: _UnderWay) -> _Mined | None:
        for transaction_hash in entry.hashes:
            try:
                found = self._web3.eth.get_transaction_receipt(HexStr(transaction_hash))
            except TransactionNotFound:
                continue
            created = found["contractAddress"].lower() if found["contractAddress"] else None
            receipt = Receipt(found["blockNumber"], found["gasUsed"], created, transaction_hash)
            return _Mined(receipt, succeeded=found["status"] == 1)
        return None

    def _resend(self, key: Key, entry: _UnderWay, *, is_stuck: bool) -> None:
        """Sends to every node, as the one in use may have dropped it, or be cut off from the validators."""
        self._provider.survey()
        transaction, going_rate = entry.transaction, quote(self._web3, key.address).fees
        offer = transaction.fees.most
        if offer < going_rate.most or (is_stuck and offer < _MAX_OVERBID * going_rate.most):
            transaction = transaction.priced(transaction.fees.outbid(going_rate))
        refusals = self._provider.broadcast(self._sign_and_record(key, transaction, entry.hashes))
        hopeless = refusals and all(refusal and not may_be_waiting(refusal) for refusal in refusals)
        # An earlier, cheaper version may still be in a pool, so only a transaction that has none is given up.
        if hopeless and len(self._under_way[self._journal_key(key)].hashes) == 1:
            self._forget(key)
            raise NotExecuted(str(refusals[0]))

    def _sign_and_record(self, key: Key, transaction: Transaction, earlier_hashes: list[str]) -> bytes:
        signed = transaction.signed(key)
        new_hash = tohex(keccak(signed))
        hashes = earlier_hashes if new_hash in earlier_hashes else [*earlier_hashes, new_hash]
        under_way = self._under_way | {self._journal_key(key): _UnderWay(transaction, hashes)}
        self._journal.save(under_way)
        self._under_way = under_way
        return signed

    def _forget(self, key: Key) -> None:
        del self._under_way[self._journal_key(key)]
        self._journal.save(self._under_way)

    def _journal_key(self, key: Key) -> str:
        return f"{self._web3.eth.chain_id}:{key.address}"


def _call(key: Key, to: str | None, data: bytes) -> TxParams:
    call: TxParams = {"from": Web3.to_checksum_address(key.address), "data": data}
    if to:
        call["to"] = Web3.to_checksum_address(to)
    return call
