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
        """Returns the bytes of `extraData`."""
        return codec.encode([self.vanity, self.validators, self.vote, self.round, self.seals])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Parses `extraData`. Raises ValueError if it is not QBFT's."""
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
    """A block header: its fields by their JSON-RPC names, each as the bytes that are encoded."""

    fields: Mapping[str, bytes]

    @classmethod
    def from_rpc(cls, block: Mapping[str, Any]) -> Self:
        """Takes the header from a block as a node gives it. Raises ValueError for a missing or overlong field."""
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
        """Parses what `encode` returns."""
        return cls(dict(zip(_FIELDS, codec.decode(data), strict=False)))

    def to_rpc(self) -> dict[str, str]:
        """Returns the fields as a node gives them, in hex."""
        return {
            name: hex(int.from_bytes(value)) if _FIELDS[name] else tohex(value) for name, value in self.fields.items()
        }

    def encode(self) -> bytes:
        """Returns the header's RLP, seals included."""
        return codec.encode(list(self.fields.values()))

    @property
    def number(self) -> int:
        """The block's height; genesis is 0."""
        return int.from_bytes(self.fields["number"])

    @property
    def timestamp(self) -> int:
        """The block's time, in Unix seconds."""
        return int.from_bytes(self.fields["timestamp"])

    @property
    def state_root(self) -> bytes:
        """The root of the trie of accounts after the block, where proofs start."""
        return self.fields["stateRoot"]

    @cached_property
    def extra(self) -> Extra:
        """The consensus data. Raises ValueError if the header is not QBFT's."""
        return Extra.decode(self.fields["extraData"])

    @property
    def validators(self) -> frozenset[str]:
        """The validators that the header names as in force after its parent."""
        return frozenset(map(tohex, self.extra.validators))

    def with_extra(self, extra: Extra) -> Self:
        """Returns a copy with other consensus data."""
        return type(self)({**self.fields, "extraData": extra.encode()})

    def seal_hash(self) -> bytes:
        """Returns what validators sign: the hash of the header without seals, but with its round."""
        return keccak(self.with_extra(replace(self.extra, seals=[])).encode())

    def block_hash(self) -> bytes:
        """Returns the block's hash, which is the same for every round and set of seals. Genesis is hashed as it is."""
        bare = self if self.number == 0 else self.with_extra(replace(self.extra, round=b"", seals=[]))
        return keccak(bare.encode())


def quorum(validator_count: int) -> int:
    """Returns how many validators must seal a block: two thirds, rounded up."""
    return (2 * validator_count + 2) // 3


def _unsigned(quantity: str) -> int:
    value = int(quantity, 16)
    if value < 0:
        raise ValueError(f"{quantity} is negative")
    return value
