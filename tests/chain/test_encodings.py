"""The small encoders that a gateway carries, against the libraries that it cannot afford."""

import pytest
import rlp
from eth_account import Account
from eth_utils import to_checksum_address
from hypothesis import given, settings
from hypothesis import strategies as st
from trie import HexaryTrie

from peerwatt_chain import codec
from peerwatt_chain.client.abi import interface
from peerwatt_chain.light import calls, patricia
from peerwatt_chain.transaction import Fees, Transaction
from peerwatt_market.protocol.crypto import Key

ITEMS = st.recursive(st.binary(max_size=300), lambda inner: st.lists(inner, max_size=5), max_leaves=12)
WORD = st.binary(min_size=32, max_size=32)


@given(ITEMS)
def test_rlp_is_written_and_read_as_the_library_does(item):
    assert codec.encode(item) == rlp.encode(item)
    assert codec.decode(rlp.encode(item)) == item


@settings(max_examples=500)
@given(ITEMS, st.integers(0, 10**6), st.binary(max_size=2))
def test_damaged_rlp_is_refused_unless_it_is_the_one_encoding_of_something(item, place, patch):
    raw = rlp.encode(item)
    at = place % min(len(raw), 6)
    raw = raw[:at] + patch + raw[at + 1 :]
    try:
        decoded = codec.decode(raw)
    except ValueError:
        return
    assert rlp.encode(decoded) == raw


# Short keys from few bytes give extensions, values in branches and nodes that stand in their parents.
KEYS = st.lists(st.sampled_from(b"\x00\x01\x10\xff"), min_size=1, max_size=3).map(bytes) | WORD


@given(st.dictionaries(KEYS, st.binary(min_size=1, max_size=40), max_size=20), st.lists(KEYS, max_size=5))
def test_a_proof_gives_what_the_trie_holds_or_lacks(entries, others):
    trie = HexaryTrie({})
    for key, value in entries.items():
        trie[key] = value
    for key in [*entries, *others]:
        proof = [rlp.encode(node) for node in trie.get_proof(key)]
        assert patricia.proven(trie.root_hash, key, proof) == entries.get(key, b"")


def test_a_proof_with_any_node_missing_shows_nothing_not_even_absence():
    trie = HexaryTrie({})
    for number in range(300):
        trie[number.to_bytes(2) * 16] = bytes(33)
    key = (7).to_bytes(2) * 16
    proof = [rlp.encode(node) for node in trie.get_proof(key)]
    assert len(proof) > 2
    for missing in range(len(proof)):
        with pytest.raises(KeyError):
            patricia.proven(trie.root_hash, key, proof[:missing] + proof[missing + 1 :])


@settings(max_examples=30)
@given(st.integers(1, 2**53), st.integers(0, 300), st.booleans(), st.binary(), st.none() | st.integers(0, 9))
def test_a_transaction_is_signed_as_eth_account_signs_it(chain_id, nonce, creates, data, tip):
    key = Key(b"\x07" * 32)
    to = None if creates else key.address
    fees = {"gasPrice": 10} if tip is None else {"maxFeePerGas": 10, "maxPriorityFeePerGas": tip}
    fields = {"chainId": chain_id, "nonce": nonce, "data": data, "gas": 10**6, **fees}
    theirs = Account.sign_transaction(fields | ({"to": to_checksum_address(to)} if to else {}), key.secret)
    assert Transaction(chain_id, nonce, to, data, 10**6, Fees(10, tip)).signed(key) == theirs.raw_transaction


@settings(max_examples=30)
@given(st.integers(-(2**23), 2**23 - 1), WORD, st.lists(st.binary(max_size=70), max_size=3))
def test_a_call_is_encoded_as_eth_abi_encodes_it(energy_wh, word, blobs):
    signature, settlement = {"r": word, "vs": word[::-1]}, interface("Settlement")
    pair = word, word[::-1]
    assert calls.call("Settlement", "correct", 1, 2, energy_wh, 1, signature) == settlement.encode_call(
        "correct", 1, 2, energy_wh, 1, pair
    )
    assert calls.call(
        "Settlement", "confirm", 1, 2, [{"metered": 9, "signature": signature}] * 2
    ) == settlement.encode_call("confirm", 1, 2, [(9, pair)] * 2)
    assert calls.call("Settlement", "multicall", blobs) == settlement.encode_call("multicall", blobs)
