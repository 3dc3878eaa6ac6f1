"""The built wheel and its locked dependencies, under each Python that `requires-python` allows."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.released.community import Community, move_to_free_ports
from tests.released.stored import RELEASES, lost
from tests.support.servers import ROOT
from tests.support.shared import DATA

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
OLDEST, TOO_NEW = re.fullmatch(r">=3\.(\d+),<3\.(\d+)", PROJECT["project"]["requires-python"]).groups()
VERSIONS = [f"3.{minor}" for minor in range(int(OLDEST), int(TOO_NEW))]
UV = Path(sys.executable).with_name("uv")

IMPORT_EACH = """
import importlib, sys
for name in sys.argv[1:]:
    assert importlib.import_module(name).__file__.startswith(sys.prefix), name
"""


def find_python(version, scratch):
    """The one on the PATH, or else conda-forge's."""
    found = shutil.which(f"python{version}")
    # A version manager leaves a stub on the PATH even for a Python that it has not enabled.
    if found and subprocess.run([found, "--version"], capture_output=True, check=False).returncode == 0:
        return found
    assert shutil.which("micromamba"), f"put python{version} on the PATH, or micromamba, which then installs it"
    create = "micromamba create --quiet --yes --override-channels --channel conda-forge"
    subprocess.run([*create.split(), "--prefix", scratch / "python", f"python={version}"], check=True)
    return scratch / "python/bin/python"


@pytest.fixture(scope="module", params=[pytest.param(each, marks=pytest.mark.xdist_group(each)) for each in VERSIONS])
def installed(request, tmp_path_factory):
    """The `bin` folder of a new environment."""
    scratch = tmp_path_factory.mktemp("wheel")
    python, venv = find_python(request.param, scratch), scratch / "venv"
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", scratch], cwd=ROOT, check=True)
    subprocess.run([UV, "venv", "--quiet", "--no-project", "--python", python, venv], check=True)
    install = [UV, "pip", "install", "--quiet", "--python", venv, "--only-binary", ":all:"]
    subprocess.run([*install, "--require-hashes", "-r", ROOT / "requirements/run.txt"], check=True)
    # With no index, this fails if the wheel needs anything that the lock file leaves out.
    subprocess.run([*install, "--no-index", *scratch.glob("*.whl")], check=True)
    assert subprocess.check_output([venv / "bin/python", "-V"], text=True).startswith(f"Python {request.param}.")
    return venv / "bin"


def test_every_module_imports(installed, tmp_path):
    modules = [
        ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        for package in ROOT.glob("*/peerwatt_*")
        for file in package.rglob("*.py")
        if file.stem != "__main__"
    ]
    assert "peerwatt_cli.main" in modules
    subprocess.run([installed / "python", "-c", IMPORT_EACH, *modules], cwd=tmp_path, check=True)


@pytest.mark.shared_data
def test_a_day_on_measured_homes_is_settled_and_verified(installed, tmp_path):
    command = [installed / "peerwatt", "demo", "--measured", DATA / "households/lcl_2013", "--homes", "4", "--json"]
    result = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert result["data"].startswith("measured load")
    assert result["readings_settled"] == result["statements_verified"] == 4 * 48
    assert result["traded_kwh"] > 0


def test_each_service_runs_as_its_own_command_and_the_aggregator_serves_statements(installed, tmp_path):
    release = RELEASES[-1]
    move_to_free_ports(release.unpack("staked", tmp_path))
    with Community(tmp_path, installed / "peerwatt", release.contracts()) as community:
        community.start_node()
        community.resume()
        for route, answer in release.read("staked")["routes"].items():
            assert lost(answer, community.get(route)) == [], route
        assert community.request("GET", "/members/2").headers["content-type"].startswith("text/html")
