"""The shipped contracts' interfaces.

Calls and logs go straight through eth-abi: web3's contract objects check and copy every element of an
array several times, which for a zone's batch takes far longer than the chain does to execute it.
"""

import json
from collections.abc import Collection, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from eth_abi.abi import decode, encode
from eth_utils.abi import abi_to_signature, collapse_if_tuple

from peerwatt_market.protocol.crypto import keccak, unhex

_ARTIFACTS = files("peerwatt_chain") / "artifacts"
CONTRACTS = sorted(artifact.name.removesuffix(".json") for artifact in _ARTIFACTS.iterdir())


class Interface:
    def __init__(self, name: str) -> None:
        artifact = json.loads((_ARTIFACTS / f"{name}.json").read_text())
        self._bytecode = unhex(artifact["bytecode"])
        self._constructor = [i for e in artifact["abi"] if e["type"] == "constructor" for i in e["inputs"]]
        hashed = [(keccak(abi_to_signature(e).encode()), e) for e in artifact["abi"] if "name" in e]
        self._functions = {e["name"]: (digest[:4], e) for digest, e in hashed if e["type"] == "function"}
        self._events = {digest: e for digest, e in hashed if e["type"] == "event"}
        self.errors = {digest[:4]: e for digest, e in hashed if e["type"] == "error"}

    def creation(self, *args: object) -> bytes:
        return self._bytecode + encode(_types(self._constructor), args)

    def call(self, function: str, *args: object) -> bytes:
        selector, entry = self._functions[function]
        return selector + encode(_types(entry["inputs"]), args)

    def result(self, function: str, data: bytes) -> Any:
        values = decode(_types(self._functions[function][1]["outputs"]), data)
        return values[0] if len(values) == 1 else values

    def topics(self, events: Collection[str]) -> list[bytes]:
        return [topic for topic, entry in self._events.items() if entry["name"] in events]

    def event(self, topics: Sequence[bytes], data: bytes) -> tuple[str, dict[str, Any]]:
        entry = self._events[topics[0]]
        indexed = [item for item in entry["inputs"] if item["indexed"]]
        plain = [item for item in entry["inputs"] if not item["indexed"]]
        return entry["name"], named(indexed, b"".join(topics[1:])) | named(plain, data)


@cache
def interface(name: str) -> Interface:
    return Interface(name)


def named(inputs: Sequence[dict[str, Any]], data: bytes) -> dict[str, Any]:
    return dict(zip((item["name"] for item in inputs), decode(_types(inputs), data), strict=True))


def _types(inputs: Sequence[dict[str, Any]]) -> list[str]:
    return [collapse_if_tuple(item) for item in inputs]
