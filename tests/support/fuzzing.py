"""The parsers of bytes from other machines, each with what must hold of whatever it accepts, and inputs to start from.

Each target takes bytes, so a coverage-guided fuzzer can drive it too.
"""

import json
import random
from dataclasses import replace

from trie import HexaryTrie

from peerwatt_chain import codec
from peerwatt_chain.light import patricia, verify
from peerwatt_chain.qbft import MIX_HASH, Extra, Header
from peerwatt_chain.rpc import jsonrpc
from peerwatt_market.mechanisms.lots import Lot
from peerwatt_market.protocol import messages
from peerwatt_market.protocol.crypto import Key, keccak, unhex
from peerwatt_market.statement import Line
from tests.support.extremes import draw

_KEYS = [Key(bytes([number]) * 32) for number in range(1, 5)]
_KEY = keccak(b"key")


def _sealed_header():
    names = "parentHash sha3Uncles miner stateRoot transactionsRoot receiptsRoot logsBloom difficulty number gasLimit"
    fields = dict.fromkeys(f"{names} gasUsed timestamp extraData mixHash nonce".split(), b"\x01")
    extra = Extra(bytes(32), [unhex(key.address) for key in _KEYS], [], b"", [])
    bare = Header(fields | {"mixHash": MIX_HASH}).with_extra(extra)
    return bare.with_extra(replace(extra, seals=[key.sign(bare.seal_hash()) for key in _KEYS[:3]]))


def _proof():
    trie = HexaryTrie({})
    for number in range(40):
        trie[keccak(bytes([number]))] = bytes(33)
    trie[_KEY] = b"the value"
    return trie.root_hash, [codec.encode(node) for node in trie.get_proof(_KEY)]


_HEADER, (_ROOT, _PROOF) = _sealed_header(), _proof()


def message(data):
    decoded = messages.decode(data)
    assert messages.decode(messages.encode(decoded)) == decoded  # The aggregator stores it, and reads it again.


def line(data):
    assert Line.unpack(data).pack() == data


def lot(data):
    assert Lot.unpack(word := int.from_bytes(data)).pack() == word


def rlp(data):
    assert codec.encode(codec.decode(data)) == data


def header(data):
    if not isinstance(block := jsonrpc.parse(data), dict):
        raise ValueError
    _believe(Header.from_rpc(block))


def seals(data):
    _believe(Header({**_HEADER.fields, "extraData": data}))


def _believe(found):
    try:
        sealers = verify.signers(found)
    except verify.Rejected as rejection:
        raise ValueError from rejection
    assert (found.block_hash(), sealers) == (_HEADER.block_hash(), {key.address for key in _KEYS[:3]})


def proof(data):
    """Against the true root nothing else may be shown. Against a root of the sender's own, the walk must end."""
    nodes = codec.decode(data)
    if not nodes or not all(isinstance(node, bytes) for node in nodes):
        raise ValueError
    try:
        patricia.proven(keccak(nodes[0]), _KEY, nodes)
        assert patricia.proven(_ROOT, _KEY, nodes) == b"the value"
    except KeyError as absent:
        raise ValueError from absent


def _messages():
    rng = random.Random(1)
    return [messages.encode(draw(rng, messages.Up | messages.Down)) for _ in range(60)]


TARGETS = {
    message: _messages(),
    line: [Line(996_000, position_wh=-5, metered_wh=7, payment=-(10**9)).pack()],
    lot: [draw(random.Random(1), Lot).pack().to_bytes(22)],
    rlp: [_HEADER.encode(), codec.encode([[[], b"a"], [bytes(60)]])],
    header: [json.dumps(_HEADER.to_rpc()).encode()],
    seals: [_HEADER.fields["extraData"]],
    proof: [codec.encode(_PROOF)],
}
