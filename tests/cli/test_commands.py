import argparse
import shlex
import socket
import subprocess
import sys
import tomllib

import pytest

from peerwatt_cli.main import build_parser
from tests.support.commands import one_message, peerwatt


@pytest.fixture
def trial(tmp_path):
    assert peerwatt("community", "trial", tmp_path, "--homes", 1).returncode == 0
    return tmp_path


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for child in action.choices.values():
                yield from parsers(child)


@pytest.mark.parametrize("parser", list(parsers(build_parser())), ids=lambda parser: parser.prog)
def test_every_help_has_an_example_that_parses(parser):
    example = parser.format_help().split("example:\n")[1].strip()
    assert example.startswith(parser.prog)
    assert build_parser().parse_args(shlex.split(example)[1:]).run


@pytest.mark.parametrize("command", ["gateway run", "aggregator run", "chain node", "chain deploy", "simulate"])
def test_a_missing_settings_file_gives_one_message(command, tmp_path):
    assert one_message(*command.split(), "no.toml", cwd=tmp_path) == "peerwatt: no.toml does not exist\n"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "is of version 2"),
        ("version = 1", "version = ", "not valid TOML"),
        ("max_buy_price", "max_by_price", "limits: unknown setting `max_by_price`"),
        ("home = 1", 'home = "one"', "home: expected `int`"),
        ("tcp://", "udp://", "is not a Modbus link"),
        ("deployment.toml", "other.toml", "other.toml does not exist; `peerwatt chain deploy` writes it"),
    ],
)
def test_a_bad_setting_gives_one_message(trial, old, new, cause):
    path = trial / "gateway-1.toml"
    path.write_text(path.read_text().replace(old, new))
    assert cause in one_message("gateway", "run", path)


@pytest.mark.parametrize(
    ("command", "name", "port_of"),
    [
        ("chain node", "node", lambda table: table["listen"]["port"]),
        ("simulate", "simulator", lambda table: table["homes"][0]["listen"]["port"]),
        ("simulate", "simulator", lambda table: table["broker"]["port"]),
    ],
)
def test_a_port_in_use_gives_one_message(trial, command, name, port_of):
    path = trial / f"{name}.toml"
    port = port_of(tomllib.loads(path.read_text()))
    with socket.create_server(("127.0.0.1", port)):
        assert f"127.0.0.1:{port}: the port is in use" in one_message(*command.split(), path)


def test_a_node_that_is_not_running_gives_one_message(trial):
    result = peerwatt("chain", "deploy", trial / "community.toml")
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("peerwatt: no answer from the chain node at http://127.0.0.1")


def test_a_trial_never_writes_over_keys(trial):
    assert "not an empty folder" in one_message("community", "trial", trial)


def test_a_bad_flag_gives_one_message():
    assert "'0' is not a whole number from 1" in one_message("demo", "--homes", "0")


def test_a_gateway_loads_nothing_heavy():
    code = "import sys, peerwatt_cli.main, peerwatt_edge.gateway; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "paho" in loaded
    assert not loaded & {"cvxpy", "eth_account", "fastapi", "numpy", "web3"}
