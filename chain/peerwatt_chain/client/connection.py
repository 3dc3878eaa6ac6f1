"""Blocks, calls, logs and transactions through web3, over one or several nodes."""

import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from eth_typing import HexStr
from web3 import Web3
from web3.contract.contract import ContractFunction
from web3.types import BlockData, FilterParams, LogReceipt

from peerwatt_chain.client.provider import FailoverProvider, open_web3
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.client.sender import Receipt, Sender
from peerwatt_chain.rpc.jsonrpc import Oversized, Refused, listed
from peerwatt_market.protocol.crypto import Key, tohex

__all__ = ["Connection", "Receipt", "journal_beside"]

_MAX_LOG_BLOCKS = 5000


def journal_beside(path: Path) -> Path:
    """Names the transaction journal that goes with a database, a key or a deployment file."""
    return path.with_suffix(".sending.json")


class Connection:
    """A chain as the aggregator and the commands use it. What goes wrong at a node is raised as a PeerwattError.

    With a `journal` file, a transaction that is under way is remembered across a crash.
    """

    def __init__(
        self, rpc_url: str | Sequence[str], journal: Path | None = None, *, patience_seconds: float = 60
    ) -> None:
        self._provider = FailoverProvider(listed(rpc_url), patience_seconds)
        self.web3 = open_web3(self._provider)
        self._sender = Sender(self.web3, self._provider, journal, patience_seconds)
        self._sending = threading.Lock()
        self._log_blocks = _MAX_LOG_BLOCKS  # How many blocks' logs to ask for at once.

    @property
    def url(self) -> str:
        """The URL of the node in use, without any password."""
        return self._provider.url

    @property
    def chain_id(self) -> int:
        """The id for which transactions are signed. A node is asked for it only once."""
        return self.web3.eth.chain_id

    def close(self) -> None:
        """Closes the connections to the nodes."""
        self._provider.close()

    def head(self) -> int:
        """Returns the number of the latest block."""
        return self.web3.eth.block_number

    def now(self) -> int:
        """Returns the chain's Unix time: that of its latest block."""
        with self._explaining():
            return int(self.web3.eth.get_block("latest")["timestamp"])

    def block_gas(self) -> int:
        """Returns how much gas a block holds."""
        with self._explaining():
            return int(self.web3.eth.get_block("latest")["gasLimit"])

    def blocks(self, first: int, last: int) -> list[BlockData]:
        """Fetches blocks `first` to `last` in one round trip."""
        with self._explaining(), self.web3.batch_requests() as batch:
            for number in range(first, last + 1):
                batch.add(self.web3.eth.get_block(number))
            return cast(list[BlockData], batch.execute())

    def code(self, address: str) -> bytes:
        """Returns the code of the contract at `address`; no bytes if there is none."""
        with self._explaining():
            return bytes(self.web3.eth.get_code(Web3.to_checksum_address(address)))

    def has_code(self, address: str) -> bool:
        """Whether there is a contract at `address`."""
        return bool(self.code(address))

    def nonce(self, address: str) -> int:
        """Counts the transactions that `address` has sent, with those that still wait for a block."""
        with self._explaining():
            return int(self.web3.eth.get_transaction_count(Web3.to_checksum_address(address), "pending"))

    def call(self, function: ContractFunction, block: int | None = None) -> Any:
        """Runs a contract's function at a block, or the latest, and returns its result. May raise Reverted."""
        with self._explaining():
            return function.call(block_identifier=block)

    def logs(
        self,
        addresses: Sequence[str],
        topics: Sequence[bytes],
        first: int,
        last: int,
        indexed: Sequence[Collection[int]] = (),
    ) -> list[LogReceipt]:
        """Fetches these contracts' logs of blocks `first` to `last`; if `topics` are given, only of those events.

        `indexed` has, for each of those events' first indexed fields, the values that are wanted.
        """
        wanted = [topics, *([value.to_bytes(32) for value in values] for values in indexed)] if topics else []
        query: FilterParams = {
            "address": [Web3.to_checksum_address(address) for address in addresses],
            "topics": [[HexStr(tohex(topic)) for topic in choices] for choices in wanted],
        }
        found: list[LogReceipt] = []
        span = self._log_blocks
        while first <= last:
            end = min(first + span - 1, last)
            try:
                with self._provider.checking_answers():
                    found += self.web3.eth.get_logs({**query, "fromBlock": first, "toBlock": end})
            except (Refused, Oversized):
                if end == first:
                    raise
                span = (end - first + 1) // 2  # Nodes limit ranges and results, each in words of its own.
            else:
                first = end + 1
        self._log_blocks = min(span + span // 16 + 1, _MAX_LOG_BLOCKS)  # Grows back slowly after a refusal.
        return found

    def transact(self, key: Key, to: str | None, data: bytes) -> Receipt:
        """Sends a transaction and waits for its block. One that would revert raises Reverted and is not sent.

        Without `to`, it creates a contract.
        """
        with self._sending, self._explaining():
            return self._sender.send(key, to and to.lower(), data)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Raises a contract's refusal as Reverted, and an answer that makes no sense as Unavailable."""
        try:
            with self._provider.checking_answers():
                yield
        except Refused as refusal:
            if refusal.revert_data is None:
                raise
            raise Reverted(refusal.revert_data) from None
