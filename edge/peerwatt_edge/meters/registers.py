"""Turns the bytes of Modbus registers into numbers and text."""

import math
import struct
from typing import Annotated, Literal

from msgspec import Meta

from peerwatt_edge.modbus import ModbusBus
from peerwatt_runtime.settings import Section

Number = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Address = Annotated[int, Meta(ge=0, le=65535)]

FORMATS: dict[Number, struct.Struct] = {
    "int16": struct.Struct(">h"),
    "uint16": struct.Struct(">H"),
    "int32": struct.Struct(">i"),
    "uint32": struct.Struct(">I"),
    "int64": struct.Struct(">q"),
    "uint64": struct.Struct(">Q"),
    "float32": struct.Struct(">f"),
    "float64": struct.Struct(">d"),
}
_LARGEST_FLOAT = 1e18  # Some meters send the largest float there is for "not available".


def swap_words(data: bytes) -> bytes:
    """The same 16-bit words in the opposite order."""
    return b"".join(data[i : i + 2] for i in range(len(data) - 2, -1, -2))


def decode(data: bytes, kind: Number) -> float | None:
    """The number in some registers' bytes.

    It is None for the values by which meters say "not available": the ends of a type's range, and NaN.
    """
    value: float = FORMATS[kind].unpack(data)[0]
    if kind.startswith("float"):
        return value if abs(value) < _LARGEST_FLOAT else None
    bits = len(data) * 8
    ends = (2**bits - 1,) if kind.startswith("u") else (2 ** (bits - 1) - 1, -(2 ** (bits - 1)))
    return None if value in ends else value


def text(data: bytes) -> str | None:
    """The printable ASCII in some registers' bytes; None if there is none."""
    return "".join(chr(byte) for byte in data if 32 <= byte < 127).strip() or None


class Register(Section, frozen=True, kw_only=True):
    """Where a unit keeps a number, and in what form. Its value is the raw one times `scale`."""

    function: Literal[3, 4]
    address: Address
    type: Number
    scale: float = 1
    low_word_first: bool = False

    def __post_init__(self) -> None:
        if self.scale == 0 or not math.isfinite(self.scale):
            raise ValueError(f"the scale cannot be {self.scale}")

    def read(self, bus: ModbusBus, unit: int) -> float | None:
        """Asks a unit for the value; None if it says "not available"."""
        data = bus.read(unit, self.function, self.address, FORMATS[self.type].size // 2)
        raw = decode(swap_words(data) if self.low_word_first else data, self.type)
        return None if raw is None else raw * self.scale


class Label(Section, frozen=True, kw_only=True):
    """A serial number, a model code or a mode. It is read by itself, as some overlap a measurement."""

    function: Literal[3, 4]
    address: Address
    type: Literal["uint16", "uint32", "ascii", "ascii-swapped"]
    registers: Annotated[int, Meta(ge=1, le=32)] = 1  # Of text.

    @property
    def count(self) -> int:
        """How many registers it takes up."""
        return {"uint16": 1, "uint32": 2}.get(self.type, self.registers)

    def read(self, bus: ModbusBus, unit: int) -> str | None:
        """Asks a unit for the label, as text; None if it is blank."""
        data = bus.read(unit, self.function, self.address, self.count)
        if self.type == "ascii-swapped":
            return text(swap_words(data)[::-1])
        return text(data) if self.type == "ascii" else str(int.from_bytes(data))
