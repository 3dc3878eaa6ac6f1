"""Several numbers in one word, as the contracts pack them. Fields are listed from the high end."""

from collections.abc import Sequence


def pack_fields(values: Sequence[int], bits: Sequence[int]) -> int:
    """Joins values into a word, each in its number of bits. A negative one is in two's complement."""
    word = 0
    for value, width in zip(values, bits, strict=True):
        word = word << width | value % (1 << width)
    return word


def unpack_signed_fields(word: int, bits: Sequence[int]) -> list[int]:
    """The reverse of `pack_fields`, for fields that have a sign or leave their top bit unused."""
    values = []
    for width in reversed(bits):
        word, field = divmod(word, 1 << width)
        values.append(field - (1 << width) if field >> (width - 1) else field)
    return values[::-1]
