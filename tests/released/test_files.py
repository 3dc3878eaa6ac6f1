"""A release's settings, keys, messages and contracts mean today what they meant."""

import json
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import pytest
from eth_utils import abi_to_signature

from peerwatt_chain import deployment
from peerwatt_market.protocol import messages
from tests.released.stored import RELEASES, keys, lost
from tests.support.commands import peerwatt

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=str)


def test_settings_files_keep_their_values_and_their_defaults(release, tmp_path):
    then, script = release.read("samples"), Path(__file__).with_name("meanings.py")
    folder = release.unpack("samples", tmp_path)
    now = subprocess.check_output([sys.executable, script], cwd=folder, input=json.dumps(then["readers"]), text=True)
    assert lost(then["meanings"], json.loads(now)) == []


def test_commands_on_stored_files_give_the_same_values_and_keys(release, tmp_path):
    then, folder = release.read("samples"), release.unpack("samples", tmp_path)

    def answer(command):
        done = peerwatt(*command.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    for command, released in then["exact"].items():
        assert lost(released, answer(command)) == [], command
    for command, released_keys in then["other"].items():
        assert keys(answer(command)) >= set(released_keys), command


def test_messages_are_read_whole_and_written_as_they_were(release):
    payloads = [sent["payload"] for by_type in release.read("messages").values() for sent in by_type.values()]
    assert len({json.loads(payload)["type"] for payload in payloads}) >= 10
    for payload in payloads:
        again = messages.encode(messages.decode(payload.encode()))
        assert lost(json.loads(payload), json.loads(again)) == []


def test_signed_readings_orders_and_moves_still_name_their_gateway(release, tmp_path):
    checked = set()
    for name, by_type in release.read("messages").items():
        deployed = deployment.load(release.unpack(name, tmp_path / name) / "deployment.toml")
        gateways = {home["home"]: home["gateway"] for home in release.read(name)["homes"]}
        for kind, sent in by_type.items():
            for domain, content, signature in signed_parts(messages.decode(sent["payload"].encode()), deployed):
                assert domain.signer(content, signature) == gateways[content.home]
                checked.add(kind)
    assert checked == {"readings", "signed", "moves"}


def signed_parts(message, deployed):
    match message:
        case messages.Readings():
            return [(deployed.readings_domain, each.reading, each.signature) for each in message.readings]
        case messages.Signed():
            return [(deployed.orders_domain, message.orders, message.signature)]
        case messages.Moves():
            return [(deployed.moves_domain, each.move, each.signature) for each in message.moves]
    return []


def test_every_released_contract_has_a_shipped_abi_with_all_its_functions_events_and_errors(release):
    package = Path(str(files("peerwatt_chain")))
    for name, released in release.contracts().items():
        shipped = [abi_entries(json.loads(file.read_text())) for file in package.rglob(f"{name}.json")]
        assert shipped, name
        assert min((abi_entries(released) - each for each in shipped), key=len) == set(), name


def abi_entries(artifact):
    """What decides an encoding. The names of parameters do not."""
    return {
        (
            entry["type"],
            abi_to_signature(entry),
            abi_to_signature(entry | {"inputs": entry.get("outputs", [])}),
            tuple(each.get("indexed") for each in entry["inputs"]),
        )
        for entry in artifact["abi"]
        if "name" in entry
    }
