import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released.stored import RELEASES, keys
from tests.support.commands import PEERWATT, peerwatt_json
from tests.support.servers import ROOT, process, tool, until


def assert_a_whole_day(result, homes):
    assert (result["homes"], result["slots"]) == (homes, 48)
    assert result["readings_settled"] == result["statements_verified"] == homes * 48
    assert result["traded_kwh"] > 0
    assert result["cost"] < result["grid_only_cost"]


@pytest.mark.shared_data
def test_the_readmes_command_runs_a_day_on_measured_homes():
    (command,) = re.findall(r"peerwatt (demo --measured .*)", (ROOT / "README.md").read_text())
    result = peerwatt_json(*shlex.split(command), cwd=ROOT)
    assert_a_whole_day(result, 12)
    assert result["data"].startswith("measured load (Low Carbon London")


@pytest.mark.shared_data
def test_citylearn_homes_run_a_day_under_the_retailer_rule():
    folder = "../shared/data/households/citylearn_2022"
    result = peerwatt_json("demo", "--measured", folder, "--homes", 4, "--adjustment", "retailer", cwd=ROOT)
    assert result["statements_verified"] == 4 * 48
    assert result["data"].startswith("measured load, solar and weather")


def test_an_install_from_a_git_url_runs_a_clock_change_day_from_any_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    tracked = subprocess.check_output([tool("git"), "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
    for name in filter(lambda name: (ROOT / name).exists(), tracked.splitlines()):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.org commit -qm test"):
        subprocess.run(["git", *words.split()], cwd=source, check=True)
    install = "-m pip install -q --no-index --no-deps --no-build-isolation --target"
    subprocess.run([sys.executable, *install.split(), site, f"git+{source.as_uri()}"], check=True)
    shutil.rmtree(source)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    code = "import peerwatt_chain; print(peerwatt_chain.__file__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, **options).startswith(str(site))
    result = peerwatt_json("demo", "--homes", 3, "--start", "2026-10-25", **options)
    assert (result["slots"], result["statements_verified"]) == (50, 150)
    assert result["data"].startswith("generated")
    for release in RELEASES:
        assert keys(result) >= set(release.read("demo"))


def test_ctrl_c_leaves_no_process_and_no_file(tmp_path):
    options = {"stderr": subprocess.PIPE, "text": True, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    with process([PEERWATT, "demo", "--homes", 3], start_new_session=True, **options) as demo:
        assert any("Gathering history" in line for line in demo.stderr)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        assert children
        os.killpg(demo.pid, signal.SIGINT)
        assert "Traceback" not in demo.stderr.read()
        assert demo.wait(30) == 130
    until(lambda: not any(Path("/proc", child).exists() for child in children), 5)
    assert not list(tmp_path.iterdir())
