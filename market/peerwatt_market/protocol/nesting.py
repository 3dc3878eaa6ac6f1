"""The check that all JSON from outside passes before it is parsed.

Parsers written in C count on Python's recursion limit. py_ecc, which web3 loads, lifts that so far that a few
hundred kilobytes of brackets overflow the stack and end the process.
"""

import re
from itertools import accumulate

MAX_DEPTH = 32

_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_OTHER = bytes(set(range(256)) - set(b'[{]}"'))
_STRING = re.compile(rb'"[^"]*"?')
_PIECE = 2**16


def shallow(text: bytes) -> bytes:
    """Returns `text`, which must then be parsed as UTF-8. Raises ValueError if it is nested too deeply."""
    if text.count(b"[") + text.count(b"{") <= MAX_DEPTH:
        return text
    marks = text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_STEPS, _OTHER).replace(b'""', b"")
    depth, quoted = 0, False
    for start in range(0, len(marks), _PIECE):
        piece = b'"' * quoted + marks[start : start + _PIECE]
        steps, quoted = memoryview(_STRING.sub(b"", piece)).cast("b"), piece.count(b'"') % 2 == 1
        if max(accumulate(steps, initial=depth)) > MAX_DEPTH:
            raise ValueError(f"this JSON is nested too deeply; the limit is {MAX_DEPTH} levels")
        depth += sum(steps)
    return text
