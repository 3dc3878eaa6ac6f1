import json
import tomllib

import pytest
import rlp
import tomli_w
from eth_keys import KeyAPI

from peerwatt_chain.network.besu import public_key
from peerwatt_market.protocol.crypto import Key, unhex
from peerwatt_runtime import keyfile
from peerwatt_simulator.trial import trial
from tests.support.commands import one_message, peerwatt_json

OPERATOR = "0x" + "Ab" * 20


def node(number, role="founder", **changes):
    key = Key(bytes([number]) * 32)
    return {"name": f"node-{number}", "role": role, "public_key": public_key(key), "ip": f"10.0.0.{number}", **changes}


NODES = [node(1), node(2), node(3), node(4), node(5, "rpc", rpc_names=["chain.example.org"])]


def described(folder, **changes):
    table = {"version": 1, "chain_id": 4242, "accounts": [OPERATOR], "nodes": NODES, **changes}
    (folder / "network.toml").write_text(tomli_w.dumps(table))
    return "chain", "network", folder / "network.toml", folder / "besu"


def read(folder, number, name):
    text = (folder / "besu" / f"node-{number}" / name).read_text()
    return json.loads(text) if name.endswith("json") else tomllib.loads(text)


def test_a_key_is_made_once_and_only_its_public_parts_are_shown(tmp_path):
    made, again = (peerwatt_json("chain", "key", tmp_path / "node.key") for _ in range(2))
    public = KeyAPI.PrivateKey(keyfile.read(tmp_path / "node.key").secret).public_key
    assert made == {"created": True, "address": public.to_address(), "public_key": public.to_hex()}
    assert again == made | {"created": False}
    assert (tmp_path / "node.key").stat().st_mode & 0o077 == 0


def test_every_node_gets_one_genesis_that_names_the_founders_in_order(tmp_path):
    peerwatt_json(*described(tmp_path))
    genesis = read(tmp_path, 1, "genesis.json")
    assert all(read(tmp_path, number, "genesis.json") == genesis for number in range(2, 6))
    founders = sorted(unhex(Key(bytes([number]) * 32).address) for number in range(1, 5))
    assert rlp.decode(unhex(genesis["extraData"])) == [bytes(32), founders, [], b"", []]
    assert (genesis["config"]["chainId"], genesis["config"]["zeroBaseFee"]) == (4242, True)


def test_only_loopback_reaches_the_methods_that_vote(tmp_path):
    peerwatt_json(*described(tmp_path))
    validator, server = read(tmp_path, 1, "config.toml"), read(tmp_path, 5, "config.toml")
    assert ("QBFT" in validator["rpc-http-api"], validator["rpc-http-host"]) == (True, "127.0.0.1")
    assert (server["rpc-http-api"], server["rpc-http-host"]) == (["ETH", "NET", "WEB3"], "0.0.0.0")
    assert {"10.0.0.5", "chain.example.org"} <= set(server["host-allowlist"])


def test_a_later_run_adds_a_candidate_and_the_homes_but_keeps_the_genesis(tmp_path):
    peerwatt_json(*described(tmp_path))
    genesis = read(tmp_path, 1, "genesis.json")
    trial.write(trial.Trial(homes=2), tmp_path / "trial")
    peerwatt_json(*described(tmp_path, nodes=[*NODES, node(6, "candidate")], community="trial/community.toml"))
    assert read(tmp_path, 6, "genesis.json") == genesis
    peers, allowed = read(tmp_path, 1, "static-nodes.json"), read(tmp_path, 1, "permissions_config.toml")
    assert peers[-1] == f"enode://{node(6)['public_key'][2:]}@10.0.0.6:30303"
    assert peers == allowed["nodes-allowlist"][1:]
    senders = {keyfile.read(tmp_path / "trial/keys" / f"{name}.key").address for name in ("gateway-2", "member-1")}
    assert senders | {OPERATOR.lower()} <= set(allowed["accounts-allowlist"])

    assert "another genesis" in one_message(*described(tmp_path, nodes=[*NODES, node(6)]))
    assert read(tmp_path, 1, "genesis.json") == genesis


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"nodes": NODES[1:]}, "needs 4 founders"),
        ({"nodes": [*NODES, node(6, public_key=NODES[0]["public_key"])]}, "the key of 0x"),
        ({"nodes": [*NODES, node(6, ip="10.0.0.1")]}, "10.0.0.1:30303 is used 2 times"),
        ({"nodes": [*NODES, node(6, ip="node.example.org")]}, "IPv4"),
        ({"nodes": [*NODES, node(6, public_key="11" * 32)]}, "128 hex digits"),
        ({"nodes": [*NODES, node(6, name="../up")]}, "letters, digits"),
        ({"accounts": []}, "nobody could send"),
    ],
)
def test_a_network_that_could_not_run_is_refused(tmp_path, changes, cause):
    assert cause in one_message(*described(tmp_path, **changes))
    assert not (tmp_path / "besu").exists()
