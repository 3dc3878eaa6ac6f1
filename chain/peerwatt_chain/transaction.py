"""Prices and signs a transaction, with nothing that a gateway cannot afford to load."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from peerwatt_chain import codec
from peerwatt_chain.rpc.jsonrpc import Refused, Request, Unavailable, checked, quantity
from peerwatt_market.protocol.crypto import Key, keccak, tohex, unhex
from peerwatt_runtime.errors import PeerwattError

Ask = Callable[[Sequence[Request]], list[Any]]

FEE_REQUESTS: tuple[Request, ...] = ("eth_getBlockByNumber", "latest", False), ("eth_gasPrice",)

_OUT_OF_GAS = "out of gas", "outofgas", "gas required exceeds", "exceeds block gas limit", "due to an exception"


class TooLarge(PeerwattError):
    """The transaction needs more gas than a block holds."""


class Fees(Struct, frozen=True):
    """In wei for each unit of gas. Without a tip, `most` is the price of a transaction from before EIP-1559."""

    most: int
    tip: int | None = None

    @classmethod
    def quoted(cls, block: Any, gas_price: Any) -> Self:
        base, price = _field(block, "baseFeePerGas", "0x0"), quantity(gas_price)
        if base == 0:
            return cls(price)
        tip = max(price - base, 0)
        return cls(2 * base + tip, tip)

    def outbid(self, quote: "Fees") -> "Fees":
        """Nodes take a replacement only if both figures rise by a tenth. Free gas stays free."""
        if self.most == quote.most == 0:
            return self
        tip = None if self.tip is None else max(self.tip * 5 // 4 + 1, quote.tip or 0)
        return Fees(max(self.most * 5 // 4 + 1, quote.most), tip)


class Transaction(Struct, frozen=True):
    chain_id: int
    nonce: int
    to: str | None
    data: bytes
    gas: int
    fees: Fees

    def priced(self, fees: Fees) -> Self:
        return replace(self, fees=fees)

    def signed(self, key: Key) -> bytes:
        body: list[codec.Item] = [self.gas, unhex(self.to or ""), 0, self.data]
        if self.fees.tip is None:
            fields: list[codec.Item] = [self.nonce, self.fees.most, *body]
            parity, r, s = _signature(key, codec.encode([*fields, self.chain_id, 0, 0]))
            return codec.encode([*fields, parity + 35 + 2 * self.chain_id, r, s])  # EIP-155
        typed: list[codec.Item] = [self.chain_id, self.nonce, self.fees.tip, self.fees.most, *body, []]
        return b"\x02" + codec.encode([*typed, *_signature(key, b"\x02" + codec.encode(typed))])


def call_object(sender: str, to: str | None, data: bytes) -> dict[str, str]:
    return {"from": sender, "data": tohex(data)} | ({"to": to} if to else {})


def prepare(ask: Ask, chain_id: int, sender: str, to: str | None, data: bytes, gas_hint: int = 0) -> Transaction:
    """Tries the call, and raises Refused if it would fail. One round trip, unless `gas_hint` is too low.

    The nonce is the first that no block holds. If an earlier transaction is still waiting somewhere with that
    nonce, at most one of the two can ever be executed.
    """
    call = call_object(sender, to, data)
    # Against the pending block, as on a quiet chain the latest one may be from before a gate or deadline.
    estimate = "eth_estimateGas", call, "pending"
    # To estimate, a node executes the call many times over. To try a limit, once.
    trial = ("eth_call", call | {"gas": hex(gas_hint)}, "pending") if gas_hint else estimate
    nonce, block, price, outcome = ask([("eth_getTransactionCount", sender, "latest"), *FEE_REQUESTS, trial])
    limit = _field(block, "gasLimit")
    if gas_hint and (isinstance(outcome, Refused) or gas_hint > limit):
        gas_hint, (outcome,) = 0, ask([estimate])
    out_of_gas = isinstance(outcome, Refused) and outcome.mentions(*_OUT_OF_GAS)
    if out_of_gas or (gas := gas_hint or quantity(outcome)) > limit:
        raise TooLarge(f"the transaction needs more than the {limit:,} gas that a block of this chain holds")
    return Transaction(chain_id, quantity(nonce), to, data, min(gas + gas // 10, limit), Fees.quoted(block, price))


def may_be_waiting(refusal: Refused) -> bool:
    """Whether a transaction was refused only because it, or another with its nonce, got there before."""
    return refusal.mentions("known transaction", "already known", "already imported", "nonce too low", "replacement")


def _field(block: Any, name: str, default: str | None = None) -> int:
    if not isinstance(checked(block), dict):
        raise Unavailable("a chain node has no latest block")
    return quantity(block.get(name) or default)


def _signature(key: Key, payload: bytes) -> tuple[int, int, int]:
    signature = key.sign(keccak(payload))
    return signature[64], int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
