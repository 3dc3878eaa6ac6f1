"""Calls to the shipped contracts, encoded from their ABI. eth-abi would add 20 MB to a gateway."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from peerwatt_chain import compiled
from peerwatt_market.protocol.crypto import keccak


def call(contract: str, function: str, *args: object) -> bytes:
    """Returns the data of a call to a contract's function.

    A struct is given as a mapping, which may hold more than the struct's fields.
    """
    entry = next(each for each in compiled.abi(contract) if each["type"] == "function" and each["name"] == function)
    return _selector(entry) + _sequence(entry["inputs"], args)


def error_name(data: bytes) -> str:
    """Returns the name of the error that a contract reverted with, or "Unknown"."""
    return _errors().get(data[:4], "Unknown")


@cache
def _errors() -> dict[bytes, str]:
    entries = (entry for contract in compiled.everything() for entry in compiled.abi(*contract))
    return {_selector(entry): entry["name"] for entry in entries if entry["type"] == "error"}


def _selector(entry: Mapping[str, Any]) -> bytes:
    return keccak(f"{entry['name']}{_types(entry['inputs'])}".encode())[:4]


def _types(parameters: Sequence[Mapping[str, Any]]) -> str:
    """As in a signature, where a struct is spelt as the types of its fields: `(uint32,(bytes32,bytes32)[])`."""
    spelt = [each["type"].replace("tuple", _types(each.get("components", []))) for each in parameters]
    return f"({','.join(spelt)})"


def _is_dynamic(parameter: Mapping[str, Any]) -> bool:
    kind = parameter["type"]
    return kind == "bytes" or kind.endswith("[]") or any(map(_is_dynamic, parameter.get("components", [])))


def _sequence(parameters: Sequence[Mapping[str, Any]], values: Sequence[Any]) -> bytes:
    """Values of a fixed size stand in the head. The others follow in the tail, and the head says where."""
    parts = [(_is_dynamic(each), _value(each, value)) for each, value in zip(parameters, values, strict=True)]
    head_size = sum(32 if dynamic else len(part) for dynamic, part in parts)
    head = tail = b""
    for dynamic, part in parts:
        if dynamic:
            head += (head_size + len(tail)).to_bytes(32)
            tail += part
        else:
            head += part
    return head + tail


def _value(parameter: Mapping[str, Any], value: Any) -> bytes:
    kind = parameter["type"]
    if kind.endswith("[]"):
        element = {**parameter, "type": kind.removesuffix("[]")}
        return len(value).to_bytes(32) + _sequence([element] * len(value), value)
    if kind == "tuple":
        return _sequence(parameter["components"], [value[each["name"]] for each in parameter["components"]])
    if kind == "bytes":
        padding = bytes(-len(value) % 32)
        return len(value).to_bytes(32) + bytes(value) + padding
    if kind == "bytes32":
        return bytes(value)
    return int(value).to_bytes(32, signed=kind.startswith("int"))
