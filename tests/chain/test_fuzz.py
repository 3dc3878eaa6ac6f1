import random
import tracemalloc
from contextlib import suppress

import pytest

from peerwatt_chain import codec
from peerwatt_chain.light import patricia
from peerwatt_chain.qbft import Header
from peerwatt_chain.rpc import jsonrpc
from peerwatt_market.protocol import messages
from tests.support.fuzzing import TARGETS

PIECES = b"", b"-", b"9" * 25, b"e999", b"null", b'"', b"[", b"{}", b"\\ud800", b"\xc0", b"\x80", b"\xf9\xff\xff"


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_damaged_bytes_are_refused_with_a_cause_or_read_faithfully(target):
    rng, accepted, tries = random.Random(1), 0, 4000
    for _ in range(tries):
        data = bytearray(rng.choice(TARGETS[target]))
        for _ in range(rng.randrange(4)):
            at, piece = rng.randrange(len(data) + 1), rng.choice((rng.choice(PIECES), rng.randbytes(1)))
            data[at : at + rng.choice((0, 1, len(piece), 8))] = piece
        with suppress(ValueError):
            target(bytes(data))
            accepted += 1
    assert tries / 10 < accepted < tries * 0.9


@pytest.mark.parametrize(
    ("parse", "given", "cause"),
    [
        (messages.decode, lambda: b" " * 10**7, "the limit is 131072"),
        (messages.decode, lambda: messages.encode(messages.Stored([1] * 201)), "length <= 200"),
        (messages.decode, lambda: messages.encode(messages.Statement(0, [bytes(32)] * 1001, 0)), "length <= 1000"),
        (messages.decode, lambda: messages.encode(messages.Declined(0, "x" * 501)), "length <= 500"),
        (jsonrpc.parse, lambda: b"[" * 20_000, "nested too deeply"),
        (jsonrpc.parse, lambda: b"[" + b"[]," * 10**6 + b"0]", "more than 20000"),
        (codec.decode, lambda: b"\xbf" + b"\xff" * 8, "cut short"),
        (codec.decode, lambda: bytes(range(0xF7, 0xBF, -1)), "nested too deeply"),
        (Header.from_rpc, lambda: {"parentHash": "0x" + "00" * 10**7}, "too long"),
        (lambda nodes: patricia.proven(bytes(32), bytes(32), nodes), lambda: [b"\xc0"] * 66, "larger than any"),
        (lambda nodes: patricia.proven(bytes(32), bytes(32), nodes), lambda: [bytes(10**7)], "larger than any"),
    ],
)
def test_input_past_a_limit_is_refused_in_little_memory(parse, given, cause):
    given = given()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            parse(given)
        assert tracemalloc.get_traced_memory()[1] < 2 * 2**20
    finally:
        tracemalloc.stop()
