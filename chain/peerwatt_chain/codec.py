"""Ethereum's RLP encoding. The `rlp` package would load pydantic, which a gateway has no room for."""

from collections.abc import Sequence
from typing import Any, TypeAlias

Item: TypeAlias = "bytes | int | Sequence[Item]"

_STRING, _LIST = 0x80, 0xC0
_SHORT = 55
_MAX_DEPTH = 16


def integer(value: int) -> bytes:
    """Returns a non-negative integer as RLP holds it: big-endian, with no leading zeros."""
    return value.to_bytes((value.bit_length() + 7) // 8)


def encode(item: Item) -> bytes:
    """Encodes bytes, an integer, or nested lists of them."""
    if isinstance(item, int):
        item = integer(item)
    if isinstance(item, bytes):
        return item if len(item) == 1 and item[0] < _STRING else _prefix(_STRING, len(item)) + item
    payload = b"".join(map(encode, item))
    return _prefix(_LIST, len(payload)) + payload


def decode(data: bytes) -> Any:
    """Decodes RLP into bytes, or nested lists of them. Raises ValueError for all but the one canonical encoding."""
    item, end = _decode(data, 0, len(data), 0)
    if end != len(data):
        raise ValueError("bytes follow the RLP item")
    return item


def _prefix(kind: int, length: int) -> bytes:
    if length <= _SHORT:
        return bytes([kind + length])
    size = integer(length)
    return bytes([kind + _SHORT + len(size)]) + size


def _decode(data: bytes, at: int, limit: int, depth: int) -> tuple[Any, int]:
    if at >= limit or depth > _MAX_DEPTH:
        raise ValueError("the RLP is cut short or nested too deeply")
    if data[at] < _STRING:
        return data[at : at + 1], at + 1
    kind = _LIST if data[at] >= _LIST else _STRING
    start, length = at + 1, data[at] - kind
    if length > _SHORT:
        start += length - _SHORT
        length = int.from_bytes(data[at + 1 : start])
        if data[at:start] != _prefix(kind, length):
            raise ValueError("an RLP length is not minimal")
    end = start + length
    if end > limit:
        raise ValueError("the RLP is cut short")
    if kind == _STRING:
        if length == 1 and data[start] < _STRING:
            raise ValueError("an RLP byte is not minimal")
        return data[start:end], end
    items = []
    while start < end:
        item, start = _decode(data, start, end, depth + 1)
        items.append(item)
    return items, end
