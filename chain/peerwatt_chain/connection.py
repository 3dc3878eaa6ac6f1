"""Calls, transactions and logs over JSON-RPC, through web3."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from json import JSONDecodeError
from typing import Any

from eth_account import Account
from eth_typing import Hash32
from web3 import HTTPProvider, Web3
from web3.exceptions import ContractLogicError, TimeExhausted, Web3Exception
from web3.middleware import ExtraDataToPOAMiddleware
from web3.types import FilterParams, LogReceipt, TxParams

from peerwatt_chain.reverts import Reverted
from peerwatt_market.crypto import Key, tohex, unhex
from peerwatt_runtime.errors import PeerwattError

_TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Receipt:
    block: int
    gas_used: int
    created: str | None


class Connection:
    def __init__(self, rpc_url: str) -> None:
        self.url = rpc_url
        provider = HTTPProvider(rpc_url, {"timeout": _TIMEOUT_SECONDS}, exception_retry_configuration=None)
        self.web3 = Web3(provider, middleware=[])
        self.web3.middleware_onion.inject(ExtraDataToPOAMiddleware, layer=0)

    @cached_property
    def chain_id(self) -> int:
        with self._explained():
            return self.web3.eth.chain_id

    def head(self) -> int:
        with self._explained():
            return self.web3.eth.block_number

    def has_code(self, address: str) -> bool:
        with self._explained():
            return bool(self.web3.eth.get_code(Web3.to_checksum_address(address)))

    def nonce(self, address: str) -> int:
        with self._explained():
            return self.web3.eth.get_transaction_count(Web3.to_checksum_address(address), "pending")

    def call(self, to: str, data: bytes) -> bytes:
        with self._explained():
            return bytes(self.web3.eth.call({"to": Web3.to_checksum_address(to), "data": data}))

    def logs(self, addresses: Sequence[str], topics: Sequence[bytes], first: int, last: int) -> list[LogReceipt]:
        """The logs of blocks `first` to `last`; if `topics` are given, only of those events."""
        query: FilterParams = {
            "address": [Web3.to_checksum_address(address) for address in addresses],
            "topics": [[Hash32(topic) for topic in topics]] if topics else [],
            "fromBlock": first,
            "toBlock": last,
        }
        with self._explained():
            return self.web3.eth.get_logs(query)

    def transact(self, key: Key, to: str | None, data: bytes) -> Receipt:
        """Sends a transaction and waits for its block. One that would revert raises Reverted and is not sent."""
        eth = self.web3.eth
        call: TxParams = {"data": data}
        if to is not None:
            call["to"] = Web3.to_checksum_address(to)
        with self._explained():
            # Against the pending block, as on a quiet chain the latest one may be from before a gate or deadline.
            gas = eth.estimate_gas({**call, "from": Web3.to_checksum_address(key.address)}, "pending")
            fields: dict[str, Any] = {
                **call,
                "chainId": self.chain_id,
                "nonce": self.nonce(key.address),
                "gas": gas + gas // 10,
                "gasPrice": eth.gas_price,
            }
            sent = eth.send_raw_transaction(Account.sign_transaction(fields, key.secret).raw_transaction)
            receipt = eth.wait_for_transaction_receipt(sent, _TIMEOUT_SECONDS, poll_latency=0.05)
        if receipt["status"] != 1:
            raise PeerwattError(f"transaction {tohex(sent)} reverted: the chain moved on after it was checked")
        created = receipt["contractAddress"]
        return Receipt(receipt["blockNumber"], receipt["gasUsed"], created.lower() if created else None)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ContractLogicError as error:
            is_hex = isinstance(error.data, str) and error.data.startswith("0x")
            raise Reverted(unhex(str(error.data)) if is_hex else b"") from None
        except TimeExhausted:
            raise PeerwattError(f"the chain at {self.url} took no transaction in {_TIMEOUT_SECONDS} s") from None
        except Web3Exception as error:
            raise PeerwattError(f"the chain node at {self.url} refuses: {error}") from None
        except (OSError, JSONDecodeError):
            raise PeerwattError(f"no answer from a chain node at {self.url}") from None
