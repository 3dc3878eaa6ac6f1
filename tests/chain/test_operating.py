"""`peerwatt chain check`, `validators` and `vote`."""

import json
import time

import pytest
from msgspec import structs

from peerwatt_chain.network import acceptance
from peerwatt_chain.node import server
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import keyfile
from tests.support import servers
from tests.support.commands import one_message, peerwatt, peerwatt_json
from tests.support.node import Validators, node_settings
from tests.support.proxy import proxied, refusal

CONSENSUS = {"block hashes", "seals", "validators"}


@pytest.fixture
def node(tmp_path):
    settings = structs.replace(node_settings(tmp_path), clock_file=None)
    with server.running(settings) as chain:
        yield Validators(settings, chain)


@pytest.fixture
def key_file(tmp_path):
    keyfile.create(tmp_path / "operator.key")
    return tmp_path / "operator.key"


def named(report, outcome):
    return {finding["check"] for finding in report["checks"] if finding["outcome"] == outcome}


def test_the_embedded_node_passes_every_check(node, key_file):
    report = peerwatt_json("chain", "check", node.url, "--key", key_file)
    assert (report["failed"], report["not_run"], len(report["checks"])) == (0, 0, 18)


def test_without_a_key_the_check_sends_nothing_and_says_what_it_left_out(node):
    node.idle(1, 1)
    report = peerwatt_json("chain", "check", node.url)
    assert named(report, "not run") == {"transaction", "repeated sending", "logs", "storage proofs"}
    assert node.chain.head.number == 1


def test_anvil_passes_all_but_consensus(key_file):
    with servers.anvil(int(time.time())) as url:
        strict = peerwatt("chain", "check", url, "--key", key_file, "--json")
        lenient = peerwatt_json("chain", "check", url, "--key", key_file, "--allow-unsealed")
    assert strict.returncode == 1
    assert CONSENSUS <= named(json.loads(strict.stdout), "failed") <= CONSENSUS | {"pending block"}
    assert named(lenient, "not run") == CONSENSUS | {"fresh blocks", "pending block"}


def refuse(message):
    def rule(*_):
        raise refusal(message)

    return rule


def block_with(**changes):
    return lambda forward, *_: forward() | changes


@pytest.mark.parametrize(
    ("method", "rule", "failing"),
    [
        ("eth_getProof", refuse("Method not enabled"), {"storage proofs", "earlier proofs"}),
        ("eth_getLogs", lambda *_: [], {"logs"}),
        ("eth_getLogs", refuse("Requested range exceeds maximum RPC range limit"), {"logs", "log range"}),
        ("eth_call", lambda *_: "0x", {"London EVM", "signatures", "contract size", "revert data"}),
        ("eth_estimateGas", lambda forward, call, _: forward(call, "latest"), {"pending block"}),
        ("eth_sendRawTransaction", refuse("Sender account not authorized to send transactions"), {"transaction"}),
        ("eth_getBlockByNumber", block_with(hash="0x00"), {"block hashes"}),
        ("eth_getBlockByNumber", block_with(gasLimit=hex(8_000_000)), {"block gas"} | CONSENSUS),
        ("eth_getBlockByNumber", block_with(timestamp="0x1"), {"fresh blocks"} | CONSENSUS),
    ],
)
def test_a_node_that_lacks_something_fails_just_those_checks(node, method, rule, failing):
    node.idle(1, 1)
    with proxied(node.url) as proxy:
        proxy.rules[method] = rule
        findings = list(acceptance.check(proxy.url, Key(), allow_unsealed=False))
    assert {finding.check for finding in findings if finding.outcome == "failed"} == failing


def test_three_votes_of_four_add_a_validator_and_three_of_five_remove_one(node):
    new, old = node.candidates[0].address, node.founders[3].address

    def counts_after(choice, subject):
        urls = (f"{node.url}/{voter.address}" for voter in node.founders[:3])
        return [len(peerwatt_json("chain", "vote", url, choice, subject)["validators"]) for url in urls]

    assert "vote a new one in first" in one_message("chain", "vote", node.url, "remove", old)
    assert counts_after("add", new) == [4, 4, 5]
    assert "already a validator" in one_message("chain", "vote", node.url, "add", new)
    assert counts_after("remove", old) == [5, 5, 4]
    assert peerwatt_json("chain", "vote", node.url, "withdraw", new)["votes"] == {old: False}
    assert set(peerwatt_json("chain", "validators", node.url)["validators"]) == {
        new,
        *(key.address for key in node.founders[:3]),
    }
    assert old in peerwatt("chain", "validators", node.url, "--block", 0).stdout


def test_a_node_that_is_not_a_validator_is_named_as_such(key_file):
    with servers.anvil(int(time.time())) as url:
        assert "no QBFT header" in one_message("chain", "validators", url)
    assert "no answer from the chain node" in one_message("chain", "check", url)
    assert "not an http(s) URL" in one_message("chain", "check", "localhost:8545")
