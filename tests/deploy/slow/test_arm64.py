"""The gateway as a Pi gets it: Debian's arm64 Python and the aarch64 wheels, under qemu."""

import json
import re
import zipfile
from contextlib import ExitStack

import pytest

from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain.node.server import NodeSettings
from peerwatt_edge.settings import GatewaySettings
from peerwatt_runtime import settings
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator.trial import demo, trial
from peerwatt_simulator.trial.rehearsal import Rehearsal
from tests.deploy.slow import images
from tests.deploy.slow.images import run
from tests.support import servers
from tests.support.commands import PEERWATT
from tests.support.community import FIRST_DAY
from tests.support.servers import ROOT


# Those of Debian 12 and 13, and so of Raspberry Pi OS.
@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_every_pinned_dependency_has_an_aarch64_wheel(python):
    wheels = [path.name for path in images.aarch64_wheels(python).iterdir()]
    pinned = re.findall(r"^(\S+)==(\S+)", (ROOT / "requirements/gateway.txt").read_text(), re.MULTILINE)
    assert sorted(tuple(name.split("-")[:2]) for name in wheels) == sorted((n.replace("-", "_"), v) for n, v in pinned)
    assert all(name.endswith(("aarch64.whl", "none-any.whl")) for name in wheels)


def emulated_python(packages):
    root = images.debian_arm64()
    (python,) = (path for path in root.glob("usr/bin/python3.*") if path.suffix[1:].isdigit())
    for wheel in (*images.aarch64_wheels(python.name.removeprefix("python")).iterdir(), *ROOT.glob("dist/*.whl")):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(packages)
    variables = f"PYTHONHOME={root}/usr", f"PYTHONPATH={packages}"
    return ["env", *variables, servers.tool("qemu-aarch64-static"), "-L", root, python, "-S", "-P"]


def test_the_gateway_reads_signs_and_verifies_under_emulation(tmp_path):
    python, folder = emulated_python(tmp_path / "packages"), tmp_path / "trial"
    assert run(*python, "-c", "import os; print(os.uname().machine)") == "aarch64\n"
    gateway, file = [*python, "-m", "peerwatt_cli", "gateway"], folder / "gateway-1.toml"
    trial.write(trial.Trial(homes=1, days=(FIRST_DAY, FIRST_DAY)), folder)
    rehearsal, clock = Rehearsal(folder, FIRST_DAY, FIRST_DAY), FileClock(folder / "clock")
    clock.set(rehearsal.start)
    loaded = settings.load(file, GatewaySettings)
    with ExitStack() as stack:
        children = []

        def start(command, port=None):
            children.append(stack.enter_context(servers.process(command, port)))

        def watch():
            assert all(child.poll() is None for child in children)

        start(
            [PEERWATT, "chain", "node", folder / "node.toml"],
            settings.load(folder / "node.toml", NodeSettings).listen.port,
        )
        run(PEERWATT, "chain", "deploy", folder / "community.toml")
        start([PEERWATT, "simulate", folder / "simulator.toml"], loaded.broker.port)
        api = settings.load(folder / "aggregator.toml", AggregatorSettings).api
        start([PEERWATT, "aggregator", "run", folder / "aggregator.toml"], api.port)
        servers.until(lambda: demo.is_healthy(api))
        start([*gateway, "run", file])
        rehearsal.run(clock.set, watch, lambda _: None)
        demo.checked_lines(loaded, 48, watch)
    statement = json.loads(run(*gateway, "statement", "--json", file))
    assert statement["verified"] == 48
    assert {line["quality"] for line in statement["lines"]} == {"measured"}
    assert any(line["metered_kwh"] for line in statement["lines"])
