"""Encodes transactions and decodes events with eth-abi, the codec inside web3.

web3's contract objects check and copy each element of an array several times. That is affordable for reads, which use
them, but not for a zone's batches: `benchmarks/contract_client.py` has the profile.
"""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

from eth_abi.abi import decode, encode
from eth_utils.abi import abi_to_signature, collapse_if_tuple

from peerwatt_chain import compiled
from peerwatt_market.protocol.crypto import keccak

SELECTOR_BYTES = 4  # A call or an error starts with this much of the hash of its signature.


class Interface:
    """The functions, events and errors of one compiled contract."""

    def __init__(self, name: str, version: compiled.ContractsVersion) -> None:
        self.name, self.abi = name, compiled.abi(name, version)
        self._functions = {entry["name"]: (_selector(entry), entry) for entry in self._entries("function")}
        self._events = {_signature_hash(entry): entry for entry in self._entries("event")}
        self._errors = {_selector(entry): entry for entry in self._entries("error")}

    def encode_creation(self, *args: object) -> bytes:
        """Returns the data of a transaction that creates the contract with these constructor arguments."""
        inputs = [item for constructor in self._entries("constructor") for item in constructor["inputs"]]
        return compiled.bytecode(self.name) + encode(_types(inputs), args)

    def encode_call(self, function: str, *args: object) -> bytes:
        """Returns the data of a call to `function`. A struct is given as a tuple."""
        selector, entry = self._functions[function]
        return selector + encode(_types(entry["inputs"]), args)

    def topics(self, events: Collection[str]) -> list[bytes]:
        """Returns the first log topic of each of `events` that this contract has."""
        return [topic for topic, entry in self._events.items() if entry["name"] in events]

    def decode_event(self, topics: Sequence[bytes], data: bytes) -> tuple[str, dict[str, Any]]:
        """Returns the name and the values of the event in a log."""
        entry = self._events[topics[0]]
        indexed = [item for item in entry["inputs"] if item["indexed"]]
        unindexed = [item for item in entry["inputs"] if not item["indexed"]]
        return entry["name"], _decode_by_name(indexed, b"".join(topics[1:])) | _decode_by_name(unindexed, data)

    def decode_error(self, data: bytes) -> tuple[str, dict[str, Any]] | None:
        """Returns the name and the values of the error in a revert; None if this contract has no such error."""
        entry = self._errors.get(data[:SELECTOR_BYTES])
        if entry is None:
            return None
        return entry["name"], _decode_by_name(entry["inputs"], data[SELECTOR_BYTES:])

    def _entries(self, kind: str) -> list[dict[str, Any]]:
        return [entry for entry in self.abi if entry["type"] == kind]


@cache
def interface(name: str, version: compiled.ContractsVersion = compiled.NEWEST) -> Interface:
    """Returns the interface of the compiled contract with that name."""
    return Interface(name, version)


def _signature_hash(entry: Any) -> bytes:
    return keccak(abi_to_signature(entry).encode())


def _selector(entry: Any) -> bytes:
    return _signature_hash(entry)[:SELECTOR_BYTES]


def _decode_by_name(inputs: Sequence[dict[str, Any]], data: bytes) -> dict[str, Any]:
    """Solidity does not check that a string is UTF-8, and one that is not must not keep the other events unread."""
    values = decode(["bytes" if kind == "string" else kind for kind in _types(inputs)], data)
    return {
        item["name"]: value.decode(errors="replace") if item["type"] == "string" else value
        for item, value in zip(inputs, values, strict=True)
    }


def _types(inputs: Sequence[dict[str, Any]]) -> list[str]:
    return [collapse_if_tuple(item) for item in inputs]
