"""Besu's QBFT block headers: their encoding, their hash, and what validators sign."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from peerwatt_chain import codec
from peerwatt_market.protocol.crypto import keccak, tohex, unhex

MIX_HASH = b"ctical byzantine fault tolerance"
EPOCH_BLOCKS = 30_000  # Votes that have not won by the end of an epoch are dropped.
MIN_VALIDATORS = 4  # The fewest that survive one fault.
MIN_GAS_LIMIT = 30_000_000
VOTE_ADD, VOTE_DROP = b"\xff", b""

# A header's fields in the order of their encoding, by their JSON-RPC names. True marks an integer.
_FIELDS = {
    "parentHash": False,
    "sha3Uncles": False,
    "miner": False,
    "stateRoot": False,
    "transactionsRoot": False,
    "receiptsRoot": False,
    "logsBloom": False,
    "difficulty": True,
    "number": True,
    "gasLimit": True,
    "gasUsed": True,
    "timestamp": True,
    "extraData": False,
    "mixHash": False,
    "nonce": False,
    "baseFeePerGas": True,
    "withdrawalsRoot": False,
    "blobGasUsed": True,
    "excessBlobGas": True,
    "parentBeaconBlockRoot": False,
    "requestsHash": False,
}
_FIELDS_BEFORE_LONDON = 15
# Others have at most 32. The room in extraData is for about 180 validators and their seals.
_MAX_BYTES = {"logsBloom": 256, "extraData": 16_384, "number": 8, "timestamp": 8}


@dataclass(frozen=True)
class Extra:
    """The consensus data in a header's `extraData`."""

    vanity: bytes
    validators: list[bytes]
    vote: list[bytes]
    round: bytes
    seals: list[bytes]

    def encode(self) -> bytes:
        return codec.encode([self.vanity, self.validators, self.vote, self.round, self.seals])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        try:
            items = codec.decode(data)
        except ValueError:
            items = None
        match items:
            case [bytes(vanity), [*validators], [*vote], bytes(round_), [*seals]] if all(
                isinstance(item, bytes) for item in validators + vote + seals
            ):
                return cls(vanity, validators, vote, round_, seals)
        raise ValueError("its extraData is not in QBFT's format")


@dataclass(frozen=True)
class Header:
    """Fields by their JSON-RPC names, each as the bytes that are encoded."""

    fields: Mapping[str, bytes]

    @classmethod
    def from_rpc(cls, block: Mapping[str, Any]) -> Self:
        fields = {}
        for position, (name, is_integer) in enumerate(_FIELDS.items()):
            value = block.get(name)
            if value is None and position >= _FIELDS_BEFORE_LONDON:
                break
            if not isinstance(value, str):
                raise ValueError(f"it has no {name}")
            if len(value) > 2 + 2 * _MAX_BYTES.get(name, 32):
                raise ValueError(f"its {name} is too long")
            fields[name] = codec.integer(_unsigned(value)) if is_integer else unhex(value)
        return cls(fields)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(dict(zip(_FIELDS, codec.decode(data), strict=False)))

    def to_rpc(self) -> dict[str, str]:
        return {
            name: hex(int.from_bytes(value)) if _FIELDS[name] else tohex(value) for name, value in self.fields.items()
        }

    def encode(self) -> bytes:
        return codec.encode(list(self.fields.values()))

    @property
    def number(self) -> int:
        return int.from_bytes(self.fields["number"])

    @property
    def timestamp(self) -> int:
        return int.from_bytes(self.fields["timestamp"])

    @property
    def state_root(self) -> bytes:
        return self.fields["stateRoot"]

    @cached_property
    def extra(self) -> Extra:
        return Extra.decode(self.fields["extraData"])

    @property
    def validators(self) -> frozenset[str]:
        """Those that the header names as in force after its parent."""
        return frozenset(map(tohex, self.extra.validators))

    def with_extra(self, extra: Extra) -> Self:
        return type(self)({**self.fields, "extraData": extra.encode()})

    def seal_hash(self) -> bytes:
        """What validators sign: the header without seals, but with its round."""
        return keccak(self.with_extra(replace(self.extra, seals=[])).encode())

    def block_hash(self) -> bytes:
        """The same for every round and set of seals. Genesis is hashed as it is."""
        bare = self if self.number == 0 else self.with_extra(replace(self.extra, round=b"", seals=[]))
        return keccak(bare.encode())


def quorum(validator_count: int) -> int:
    return -(-2 * validator_count // 3)


def _unsigned(quantity: str) -> int:
    value = int(quantity, 16)
    if value < 0:
        raise ValueError(f"{quantity} is negative")
    return value
