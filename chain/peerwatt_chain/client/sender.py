"""Sees each transaction into a block, across crashes, failing nodes and forgetful pools.

A key has one transaction under way at a time. It is written to a journal before any node sees it, and the key
sends nothing else until that nonce is used.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec import Struct

from peerwatt_chain.rpc.failover import Failover
from peerwatt_chain.rpc.jsonrpc import Refused, checked, quantity
from peerwatt_chain.state_file import StateFile
from peerwatt_chain.transaction import FEE_REQUESTS, Fees, Transaction, call_object, may_be_waiting, prepare
from peerwatt_market.protocol.crypto import Key, keccak, tohex
from peerwatt_runtime.errors import PeerwattError

_MAX_OVERBID = 4  # Times the node's quote. A transaction that is stuck at that price is stuck for another reason.
_RECEIPT_LAG_SECONDS = 2


@dataclass(frozen=True)
class Receipt:
    block: int
    gas_used: int
    created: str | None


class NotExecuted(PeerwattError):
    """The transaction changed nothing, and is no longer under way."""


class _UnderWay(Struct, frozen=True):
    transaction: Transaction
    hashes: list[str]  # One for each price at which it was sent.


class Sender:
    def __init__(self, nodes: Failover, journal: Path | None, patience_seconds: float) -> None:
        self._nodes, self._patience = nodes, patience_seconds
        self._journal = StateFile(journal, dict[str, _UnderWay])
        self._under_way = self._journal.load() or {}
        self._gas_used: dict[tuple[str | None, bytes], int] = {}

    def send(self, key: Key, to: str | None, data: bytes) -> Receipt:
        """Raises Refused if the call reverts. Repeating a call whose outcome is unknown does not execute it twice."""
        chain_id = self._nodes.chain_id()
        account = f"{chain_id}:{key.address}"
        if earlier := self._under_way.get(account):
            succeeded = False
            with suppress(NotExecuted):
                receipt, succeeded = self._finish(key, account, resend_now=True)
            if succeeded and (earlier.transaction.to, earlier.transaction.data) == (to, data):
                return receipt
            if succeeded and receipt.block > self._nodes.last_head:
                # The caller chose this call without knowing of that one, and the two may overlap.
                raise NotExecuted(f"an earlier transaction from {key.address} has now gone through; try again")

        hint = 2 * self._gas_used.get((to, data[:4]), 0)
        transaction = prepare(self._nodes.batch, chain_id, key.address, to, data, hint)
        raw = self._note(key, account, transaction, [])
        try:
            self._nodes.call("eth_sendRawTransaction", raw)
        except Refused as refusal:
            if not may_be_waiting(refusal):
                self._forget(account)
                raise
        receipt, succeeded = self._finish(key, account, resend_now=False)
        if not succeeded:
            self._nodes.call("eth_call", call_object(key.address, to, data), hex(receipt.block))  # For the reason.
            raise NotExecuted(f"the transaction failed in block {receipt.block}: the chain moved on after its trial")
        self._gas_used[to, data[:4]] = receipt.gas_used
        return receipt

    def _finish(self, key: Key, account: str, *, resend_now: bool) -> tuple[Receipt, bool]:
        start, pause = time.monotonic(), 0.004
        resend_at = start if resend_now else start + self._patience / 4
        used_at = None
        while True:
            entry, now = self._under_way[account], time.monotonic()
            lookups = [("eth_getTransactionReceipt", sent) for sent in entry.hashes]
            count, *receipts = self._nodes.batch([("eth_getTransactionCount", key.address, "latest"), *lookups])
            if found := next(filter(None, map(checked, receipts)), None):
                receipt = Receipt(quantity(found["blockNumber"]), quantity(found["gasUsed"]), found["contractAddress"])
                self._nodes.seen(receipt.block)
                self._forget(account)
                return receipt, quantity(found["status"]) == 1
            if quantity(count) > entry.transaction.nonce:
                used_at = used_at or now
                if now > used_at + min(_RECEIPT_LAG_SECONDS, self._patience):
                    self._forget(account)
                    raise NotExecuted(f"another transaction from {key.address} took the place of this one")
            elif now > start + self._patience:
                raise PeerwattError(
                    f"transaction {entry.hashes[-1]} (nonce {entry.transaction.nonce}) is in no block at "
                    f"{self._nodes.url} after {self._patience:g} s; is the chain making blocks?"
                )
            elif now >= resend_at:
                self._resend(key, account, outbid=now >= start + self._patience / 4)
                resend_at = now + self._patience / 4
            time.sleep(pause)
            pause = min(pause * 1.3, 0.5, self._patience / 20)

    def _resend(self, key: Key, account: str, *, outbid: bool) -> None:
        """To every node, as the one in use may have dropped it, or be cut off from the validators."""
        self._nodes.survey()
        entry = self._under_way[account]
        transaction = entry.transaction
        quote = Fees.quoted(*self._nodes.batch(FEE_REQUESTS))
        if transaction.fees.most < quote.most or (outbid and transaction.fees.most < _MAX_OVERBID * quote.most):
            transaction = transaction.priced(transaction.fees.outbid(quote))
        answers = self._nodes.broadcast("eth_sendRawTransaction", self._note(key, account, transaction, entry.hashes))
        hopeless = answers and all(isinstance(answer, Refused) and not may_be_waiting(answer) for answer in answers)
        # An earlier, cheaper version may still be in a pool, so only a transaction that has none is given up.
        if hopeless and len(self._under_way[account].hashes) == 1:
            self._forget(account)
            raise NotExecuted(str(answers[0]))

    def _note(self, key: Key, account: str, transaction: Transaction, hashes: list[str]) -> str:
        raw = transaction.signed(key)
        entry = _UnderWay(transaction, list(dict.fromkeys([*hashes, tohex(keccak(raw))])))
        self._journal.save(self._under_way | {account: entry})
        self._under_way[account] = entry
        return tohex(raw)

    def _forget(self, account: str) -> None:
        del self._under_way[account]
        self._journal.save(self._under_way)
