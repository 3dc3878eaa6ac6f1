"""One deployed contract: reading from it, and sending to it in parts that fit in a block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

from web3 import Web3
from web3.contract.contract import ContractFunctions

from peerwatt_chain.client.abi import Interface
from peerwatt_chain.client.connection import Connection, Receipt
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.transaction import TooLarge
from peerwatt_market.protocol.crypto import Key

Call: TypeAlias = tuple[Any, ...]
"""A function's name, then its arguments."""

_CALLS_A_TRANSACTION = 60

T = TypeVar("T")


@dataclass(frozen=True)
class Contract:
    """A contract at an address. A call that it refuses raises Reverted."""

    connection: Connection
    interface: Interface
    address: str

    def read(self, function: str, *args: object, block: int | None = None) -> Any:
        """Returns what `function` gives at a block, or the latest. Lists come as tuples, addresses in lower case."""
        return _from_web3(self.connection.call(self._functions[function](*map(_to_web3, args)), block))

    def send(self, key: Key, function: str, *args: object) -> Receipt:
        """Calls `function` in a transaction from `key`, and waits for its block."""
        return self.connection.transact(key, self.address, self.interface.encode_call(function, *args))

    def send_all(self, key: Key, calls: Sequence[Call]) -> Receipt:
        """Makes several calls in one transaction: all of them or none."""
        return self.send(key, "multicall", [self.interface.encode_call(*call) for call in calls])

    def send_batched(self, key: Key, calls: Sequence[Call]) -> None:
        """Makes any number of calls in order, in as many transactions as that takes."""
        for start in range(0, len(calls), _CALLS_A_TRANSACTION):
            in_parts(calls[start : start + _CALLS_A_TRANSACTION], lambda part: self.send_all(key, part))

    @cached_property
    def _functions(self) -> ContractFunctions:
        address = Web3.to_checksum_address(self.address)
        return self.connection.web3.eth.contract(address, abi=self.interface.abi).functions


def in_parts(items: Sequence[T], send: Callable[[Sequence[T]], Receipt]) -> Receipt:
    """Sends `items` in one transaction, or halves them until they fit in a block. Returns the last receipt."""
    try:
        return send(items)
    except (TooLarge, Reverted) as failure:
        fewer_may_fit = isinstance(failure, TooLarge) or failure.may_be_out_of_gas
        if not fewer_may_fit or len(items) < 2:
            raise
    half = len(items) // 2
    in_parts(items[:half], send)
    return in_parts(items[half:], send)


def _to_web3(value: object) -> object:
    """web3 takes an address only with its checksum. Peerwatt keeps and compares addresses in lower case."""
    return Web3.to_checksum_address(value) if isinstance(value, str) and Web3.is_address(value) else value


def _from_web3(value: object) -> object:
    if isinstance(value, list | tuple):
        return tuple(map(_from_web3, value))
    return value.lower() if isinstance(value, str) and Web3.is_address(value) else value
