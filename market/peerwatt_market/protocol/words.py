"""Several numbers in one word, as the contracts pack them. Fields are listed from the high end."""

from collections.abc import Sequence


def pack_fields(values: Sequence[int], bits: Sequence[int]) -> int:
    """Joins values into a word, each in its number of bits. A negative one is in two's complement."""
    word = 0
    for value, width in zip(values, bits, strict=True):
        word = word << width | value % (1 << width)
    return word


def unpack_fields(word: int, bits: Sequence[int]) -> list[int]:
    """The fields of a word, read as having no sign."""
    fields = []
    for width in reversed(bits):
        word, field = divmod(word, 1 << width)
        fields.append(field)
    return fields[::-1]


def with_sign(field: int, width: int) -> int:
    """A field of `width` bits, read as two's complement."""
    return field - (1 << width) if field >> (width - 1) else field


def unpack_signed_fields(word: int, bits: Sequence[int]) -> list[int]:
    """The fields of a word, where each has a sign or leaves its top bit unused."""
    return list(map(with_sign, unpack_fields(word, bits), bits))
