import json
from dataclasses import replace

import pytest
import rlp
from msgspec import structs

from peerwatt_chain.light import verify
from peerwatt_chain.light.client import STALE_SECONDS, LightClient
from peerwatt_chain.light.verify import Reason, Rejected
from peerwatt_chain.qbft import Header
from peerwatt_market.protocol.crypto import Key, keccak, recover, tohex, unhex
from peerwatt_runtime.errors import PeerwattError
from tests.support.community import DAY
from tests.support.node import embedded
from tests.support.proxy import proxied
from tests.support.shared import DATA


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("node")) as deployed:
        deployed.publish()
        deployed.settle(DAY.start, [], [-1500, 1800, 300])
        yield deployed


@pytest.fixture
def proxy(deployed):
    with proxied(deployed.community.rpc_url) as proxy:
        yield proxy


def client_of(deployed, *urls, late=0):
    return LightClient(urls, deployed.deployment, clock=lambda: deployed.node.chain.head.timestamp + late)


def reason(deployed, proxy, method, lie):
    """Why a light client refuses a node that changes its answers to one method."""
    proxy.rules[method] = lambda forward, *_: lie(forward())
    with pytest.raises(Rejected) as rejection:
        client_of(deployed, proxy.url).account(2)
    return rejection.value.reason


def with_seals(change):
    def lie(block):
        header = Header.from_rpc(block)
        return header.with_extra(replace(header.extra, seals=change(header))).to_rpc()

    return lie


def test_three_seals_of_four_and_a_proof_give_the_account_in_two_round_trips(deployed, proxy):
    assert len(deployed.node.header().extra.seals) == 3
    proven = client_of(deployed, proxy.url).account(2)
    assert (proven.sealed, proven.account.lines, proxy.round_trips) == (True, 1, 2)
    assert proven.account == deployed.contracts.account(2)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda h: h.extra.seals[:2], Reason.NO_QUORUM),
        (lambda h: h.extra.seals[:2] + h.extra.seals[:1], Reason.REPEATED_SEAL),
        (lambda h: [*h.extra.seals[:2], Key().sign(h.seal_hash())], Reason.STRANGE_SEAL),
        (lambda h: [], Reason.UNSEALED),
        (lambda h: h.extra.seals * 100, Reason.MALFORMED),
    ],
)
def test_a_header_short_of_its_quorum_is_refused(deployed, proxy, change, expected):
    assert reason(deployed, proxy, "eth_getBlockByNumber", with_seals(change)) is expected


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"stateRoot": tohex(keccak(b""))}, Reason.STRANGE_SEAL),
        ({"number": "0x" + "f" * 5000}, Reason.MALFORMED),
        ({"number": "-0x1"}, Reason.MALFORMED),
        ({"timestamp": 7}, Reason.MALFORMED),
        ({"miner": None}, Reason.MALFORMED),
        ({"extraData": "0x" + "c1" * 5000}, Reason.UNSEALED),
    ],
)
def test_a_changed_or_malformed_header_is_refused(deployed, proxy, change, expected):
    assert reason(deployed, proxy, "eth_getBlockByNumber", lambda block: block | change) is expected


def test_a_proof_of_a_changed_word_is_refused(deployed, proxy):
    def lie(answer):
        for entry in answer["storageProof"]:
            path, word = rlp.decode(unhex(entry["proof"][-1]))
            entry["proof"][-1] = tohex(rlp.encode([path, word[:-1] + bytes([word[-1] ^ 1])]))
        return answer

    assert reason(deployed, proxy, "eth_getProof", lie) is Reason.FALSE_PROOF


def test_a_true_proof_from_an_earlier_block_is_refused(deployed, proxy):
    earlier = hex(deployed.contracts.connection.head() - 1)
    old = deployed.node.call("eth_getProof", deployed.deployment.settlement, [verify.account_key(2)], earlier)
    assert reason(deployed, proxy, "eth_getProof", lambda _: old) is Reason.FALSE_PROOF


@pytest.mark.parametrize(
    "answer", [None, [], {"accountProof": [7]}, {"accountProof": ["0x80"] * 66}, {"accountProof": ["00" * 533]}]
)
def test_rubbish_for_a_proof_is_refused(deployed, proxy, answer):
    assert reason(deployed, proxy, "eth_getProof", lambda _: answer) is Reason.MALFORMED


@pytest.mark.parametrize(
    ("raw", "cause"),
    [(b" " * 2**20, "longer than"), (b"[" * 100_000, "too many parts"), (b"<html>", "not JSON-RPC")],
    ids=["a megabyte", "nested", "a page"],
)
def test_an_answer_that_is_too_long_or_not_json_is_refused(deployed, proxy, raw, cause):
    proxy.raw_answer = raw
    with pytest.raises(PeerwattError, match=cause):
        client_of(deployed, proxy.url).account(2)


@pytest.mark.parametrize("contract", ["settlement", "registry"])
def test_a_contract_with_other_code_is_refused(deployed, contract):
    pins = deployed.deployment.code_hashes
    address = getattr(deployed.deployment, contract)
    assert pins[address] == tohex(keccak(deployed.contracts.connection.code(address)))
    other = structs.replace(deployed.deployment, code_hashes=pins | {address: tohex(keccak(b"other"))})
    with pytest.raises(Rejected, match=f"not the one that was deployed: {address}"):
        LightClient(deployed.community.rpc_url, other).account(2)


def test_the_next_node_is_asked_when_one_is_down_or_lies(deployed, proxy):
    with proxied(deployed.community.rpc_url) as liar:
        proxy.down, liar.rules["eth_getProof"] = True, lambda *_: {"accountProof": []}
        assert client_of(deployed, proxy.url, liar.url, deployed.community.rpc_url).account(2).account.lines == 1


def test_a_chain_that_has_stopped_is_noticed_and_its_last_block_still_counts(deployed):
    assert client_of(deployed, deployed.community.rpc_url, late=STALE_SECONDS).watch() is None
    client = client_of(deployed, deployed.community.rpc_url, late=STALE_SECONDS + 1)
    assert client.account(2).account.lines == 1
    assert "the chain is stale" in client.watch()


def test_a_node_that_is_stuck_in_the_past_is_left_for_one_that_is_not(deployed, proxy):
    stuck_at = hex(deployed.node.chain.head.number - 2)
    proxy.rules["eth_getBlockByNumber"] = lambda forward, tag, whole: forward(stuck_at, whole)
    assert client_of(deployed, proxy.url).account(2).account.lines == 0
    client = client_of(deployed, proxy.url, deployed.community.rpc_url)
    assert (client.account(2).account.lines, client.watch()) == (1, None)


def test_a_node_without_seals_needs_the_setting_and_is_never_called_sealed(on_anvil):
    deployed = on_anvil()
    with pytest.raises(Rejected, match="allow_unsealed"):
        LightClient(deployed.community.rpc_url, deployed.deployment).account(1)
    proven = LightClient(deployed.community.rpc_url, deployed.deployment, allow_unsealed=True).account(1)
    assert (proven.sealed, proven.account.balance) == (False, 100 * 10**9)


def besu(name):
    return json.loads((DATA / "headers" / name).read_text())


@pytest.mark.shared_data
def test_a_real_header_of_four_validators_in_round_one_verifies():
    vector = besu("qbft_4validators_round1.json")
    header = Header.decode(unhex(vector["rlp"]))
    assert header.seal_hash() == unhex(vector["committedSealHash"])
    assert verify.is_quorum(verify.signers(header), [address.lower() for address in vector["validators"]])
    with pytest.raises(Rejected, match="too few"):
        verify.signers(header.with_extra(replace(header.extra, seals=header.extra.seals[:2])))


@pytest.mark.shared_data
def test_a_real_london_header_verifies():
    block = besu("qbft_rpc_block_london.json")
    header = Header.from_rpc(block)
    assert header.block_hash() == unhex(block["hash"])
    assert verify.signers(header) == {block["miner"].lower()}


@pytest.mark.shared_data
def test_real_headers_without_a_validator_list_hash_and_recover_but_are_not_trusted():
    blocks = besu("qbft_rpc_blocks_contract_mode.json")
    assert blocks
    for block in blocks:
        header = Header.from_rpc(block)
        assert header.block_hash() == unhex(block["hash"])
        assert block["miner"].lower() in {recover(header.seal_hash(), seal) for seal in header.extra.seals}
        with pytest.raises(Rejected, match="validators in a contract"):
            verify.signers(header)
