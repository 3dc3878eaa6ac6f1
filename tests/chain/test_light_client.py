import json
from dataclasses import replace

import pytest
import rlp

from peerwatt_chain.light import verify
from peerwatt_chain.light.client import LightClient
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import Header
from peerwatt_market.crypto import Key, keccak, recover, tohex, unhex
from tests.support.community import DAY
from tests.support.node import embedded
from tests.support.shared import DATA


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("node")) as bench:
        bench.publish()
        bench.settle(DAY.start, [], [-1500, 1800, 300])
        yield bench


def lied_to(bench, method, lie):
    """A light client whose node changes its answers to one method."""
    client = LightClient(bench.community.rpc_url, bench.deployment)
    honest = client._call
    client._call = lambda name, *params: lie(honest(name, *params)) if name == method else honest(name, *params)
    return client


def with_seals(change):
    def lie(block):
        header = Header.from_rpc(block)
        return header.with_extra(replace(header.extra, seals=change(header))).to_rpc()

    return lie


def reason(client):
    with pytest.raises(Rejected) as rejection:
        client.account(2)
    return rejection.value.reason


def test_a_sealed_header_and_a_proof_give_the_account(bench):
    proven = LightClient(bench.community.rpc_url, bench.deployment).account(2)
    assert proven.sealed
    assert proven.account == bench.contracts.account(2)
    assert proven.account.lines == 1


def test_three_seals_of_four_are_a_quorum(bench):
    assert lied_to(bench, "eth_getBlockByNumber", with_seals(lambda h: h.extra.seals[:3])).account(2).sealed


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda h: h.extra.seals[:2], Reason.NO_QUORUM),
        (lambda h: h.extra.seals[:2] + h.extra.seals[:1], Reason.REPEATED_SEAL),
        (lambda h: [*h.extra.seals[:2], Key().sign(h.seal_hash())], Reason.STRANGE_SEAL),
        (lambda h: [], Reason.UNSEALED),
    ],
)
def test_a_header_short_of_its_quorum_is_refused(bench, change, expected):
    assert reason(lied_to(bench, "eth_getBlockByNumber", with_seals(change))) is expected


def test_a_header_with_another_state_root_is_refused(bench):
    client = lied_to(bench, "eth_getBlockByNumber", lambda block: block | {"stateRoot": tohex(keccak(b""))})
    assert reason(client) is Reason.STRANGE_SEAL


def test_a_proof_of_a_changed_word_is_refused(bench):
    def lie(answer):
        proof = answer["storageProof"][0]["proof"]
        path, word = rlp.decode(unhex(proof[-1]))
        proof[-1] = tohex(rlp.encode([path, word[:-1] + bytes([word[-1] ^ 1])]))
        return answer

    assert reason(lied_to(bench, "eth_getProof", lie)) is Reason.FALSE_PROOF


def test_a_true_proof_from_an_earlier_block_is_refused(bench):
    node = LightClient(bench.community.rpc_url, bench.deployment)
    earlier = hex(bench.contracts.connection.head() - 1)
    old = node._call("eth_getProof", bench.deployment.settlement, [verify.account_key(2)], earlier)
    assert reason(lied_to(bench, "eth_getProof", lambda _: old)) is Reason.FALSE_PROOF


@pytest.mark.parametrize("answer", [None, [], {"accountProof": [7]}, {"accountProof": [], "storageProof": []}])
def test_rubbish_for_a_proof_is_refused(bench, answer):
    assert reason(lied_to(bench, "eth_getProof", lambda _: answer)) is Reason.MALFORMED


def test_a_node_without_seals_needs_the_setting_and_is_never_called_sealed(on_anvil):
    bench = on_anvil()
    with pytest.raises(Rejected, match="allow_unsealed"):
        LightClient(bench.community.rpc_url, bench.deployment).account(1)
    proven = LightClient(bench.community.rpc_url, bench.deployment, allow_unsealed=True).account(1)
    assert (proven.sealed, proven.account.balance) == (False, 100 * 10**9)


def besu(name):
    return json.loads((DATA / "headers" / name).read_text())


@pytest.mark.shared_data
def test_a_real_header_of_four_validators_in_round_one_verifies():
    vector = besu("qbft_4validators_round1.json")
    header = Header.decode(unhex(vector["rlp"]))
    assert header.seal_hash() == unhex(vector["committedSealHash"])
    verify.require_sealed(header, vector["validators"])
    with pytest.raises(Rejected, match="too few"):
        verify.require_sealed(
            header.with_extra(replace(header.extra, seals=header.extra.seals[:2])), vector["validators"]
        )


@pytest.mark.shared_data
def test_a_real_london_header_verifies():
    block = besu("qbft_rpc_block_london.json")
    header = Header.from_rpc(block)
    assert header.block_hash() == unhex(block["hash"])
    verify.require_sealed(header, [block["miner"]])


@pytest.mark.shared_data
def test_real_headers_without_a_validator_list_hash_and_recover_but_are_not_trusted():
    blocks = besu("qbft_rpc_blocks_contract_mode.json")
    assert blocks
    for block in blocks:
        header = Header.from_rpc(block)
        assert header.block_hash() == unhex(block["hash"])
        assert block["miner"].lower() in {recover(header.seal_hash(), seal) for seal in header.extra.seals}
        with pytest.raises(Rejected, match="validators in a contract"):
            verify.require_sealed(header, [block["miner"]])
