"""Prices and signs a transaction, with nothing that a gateway cannot afford to load."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from peerwatt_chain import codec
from peerwatt_chain.rpc.jsonrpc import Refused, Request, Unavailable, checked, quantity
from peerwatt_market.protocol.crypto import Key, keccak, tohex, unhex
from peerwatt_runtime.errors import PeerwattError

SendBatch = Callable[[Sequence[Request]], list[Any]]

_OUT_OF_GAS = "out of gas", "outofgas", "gas required exceeds", "exceeds block gas limit", "due to an exception"
_EIP_1559_TYPE = b"\x02"


class TooLarge(PeerwattError):
    """The transaction needs more gas than a block holds."""

    def __init__(self, block_gas: int) -> None:
        super().__init__(f"the transaction needs more than the {block_gas:,} gas that a block of this chain holds")


class Fees(Struct, frozen=True):
    """What a transaction offers, in wei for each unit of gas.

    Without a tip, `most` is the price of a transaction from before EIP-1559.
    """

    most: int
    tip: int | None = None

    @classmethod
    def quoted(cls, base_fee: int, gas_price: int) -> Self:
        """Returns an offer at a node's gas price that holds even if the latest block's base fee doubles."""
        if base_fee == 0:
            return cls(gas_price)
        tip = max(gas_price - base_fee, 0)
        return cls(2 * base_fee + tip, tip)

    def outbid(self, quote: "Fees") -> "Fees":
        """Returns an offer that is a quarter higher, and at least `quote`. Free gas stays free.

        Nodes take a replacement only if both figures rise by a tenth.
        """
        if self.most == quote.most == 0:
            return self
        tip = None if self.tip is None else max(self.tip * 5 // 4 + 1, quote.tip or 0)
        return Fees(max(self.most * 5 // 4 + 1, quote.most), tip)


class Transaction(Struct, frozen=True):
    """A call that carries no ether, ready to be signed. Journals store it, so its fields are a stored format."""

    chain_id: int
    nonce: int
    to: str | None
    data: bytes
    gas: int
    fees: Fees

    def priced(self, fees: Fees) -> Self:
        """Returns the same transaction with another offer for its gas."""
        return replace(self, fees=fees)

    def signed(self, key: Key) -> bytes:
        """Returns the bytes that a node takes: in the form of EIP-1559 if there is a tip, else of EIP-155."""
        ether, access_list = 0, list[codec.Item]()
        call: list[codec.Item] = [self.gas, unhex(self.to or ""), ether, self.data]
        if self.fees.tip is None:
            fields: list[codec.Item] = [self.nonce, self.fees.most, *call]
            parity, r, s = _signature(key, codec.encode([*fields, self.chain_id, 0, 0]))
            return codec.encode([*fields, parity + 35 + 2 * self.chain_id, r, s])
        fields = [self.chain_id, self.nonce, self.fees.tip, self.fees.most, *call, access_list]
        signature = _signature(key, _EIP_1559_TYPE + codec.encode(fields))
        return _EIP_1559_TYPE + codec.encode([*fields, *signature])


def prepare(send_batch: SendBatch, chain_id: int, sender: str, to: str, data: bytes) -> Transaction:
    """Makes a gateway's transaction, in one round trip and without web3. Raises Refused if the call would fail.

    The nonce is the first that no block holds, so a transaction and its repeat cannot both be executed.
    """
    nonce, block, gas_price, estimate = send_batch(
        [
            ("eth_getTransactionCount", sender, "latest"),
            ("eth_getBlockByNumber", "latest", False),
            ("eth_gasPrice",),
            # In the pending block, as on a quiet chain the latest may be from before a gate or a deadline.
            ("eth_estimateGas", {"from": sender, "to": to, "data": tohex(data)}, "pending"),
        ]
    )
    if not isinstance(checked(block), dict):
        raise Unavailable("a chain node has no latest block")
    block_gas = quantity(block.get("gasLimit"))
    with refusing_too_large(block_gas):
        gas = gas_with_margin(quantity(estimate), block_gas)
    fees = Fees.quoted(quantity(block.get("baseFeePerGas") or "0x0"), quantity(gas_price))
    return Transaction(chain_id, quantity(nonce), to, data, gas, fees)


def gas_with_margin(needed: int, block_gas: int) -> int:
    """Returns the gas to give a call: a tenth more than it needs, if a block holds that. Raises TooLarge."""
    if needed > block_gas:
        raise TooLarge(block_gas)
    return min(needed + needed // 10, block_gas)


@contextmanager
def refusing_too_large(block_gas: int) -> Iterator[None]:
    """Raises TooLarge in place of a node's word that an estimate ran out of gas."""
    try:
        yield
    except Refused as refusal:
        if refusal.mentions(*_OUT_OF_GAS):
            raise TooLarge(block_gas) from None
        raise


def may_be_waiting(refusal: Refused) -> bool:
    """Whether a transaction was refused only because it, or another with its nonce, got there before."""
    return refusal.mentions("known transaction", "already known", "already imported", "nonce too low", "replacement")


def _signature(key: Key, payload: bytes) -> tuple[int, int, int]:
    """The parity, r and s."""
    signature = key.sign(keccak(payload))
    return signature[64], int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
