import re
import subprocess
from contextlib import closing

import pytest

from peerwatt_edge.meters import profile, sources
from peerwatt_edge.modbus import ModbusBus
from peerwatt_market.home import Equipment
from peerwatt_runtime.ports import free_ports
from tests.support import servers
from tests.support.commands import PEERWATT, one_message, peerwatt_json
from tests.support.meters import cable, simulated


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp", "serial"])
@pytest.mark.parametrize("name", [*profile.shipped(), "sunspec"])
def test_every_profile_is_served_over_every_transport(tmp_path, name, transport):
    options = {"profile": name, "solar_profile": "janitza-umg", "equipment": Equipment(solar_wp=9000)}
    with simulated(tmp_path, transport, **options) as home, closing(ModbusBus(home.url)) as bus:
        meter = sources.on_bus(bus, 1, name)
        before = meter.read()
        home.wait(3600)
        after, solar = meter.read(), sources.on_bus(bus, 3, "janitza-umg").read()
    assert 0 < after.export_wh - before.export_wh < solar.export_wh
    assert solar.power_w < after.power_w < 0
    assert not after.missing


def mbpoll(*arguments):
    output = subprocess.check_output([servers.tool("mbpoll"), "-1", "-0", *map(str, arguments)], text=True)
    return [float(value) for value in re.findall(r"\[\d+\]:\s+(\S+)", output)]


def test_mbpoll_reads_the_simulate_command_over_a_serial_pair(tmp_path):
    with cable(tmp_path) as (meter_end, pi_end):
        command = [PEERWATT, "simulate", "--listen", f"serial://{meter_end}", "--profile", "carlo-gavazzi-em340"]
        with servers.process(command, stderr=subprocess.PIPE, text=True) as child:
            assert "serving carlo-gavazzi-em340" in child.stderr.readline()
            line = "-m", "rtu", "-b", 9600, "-P", "none", "-t", "3:int", pi_end
            assert mbpoll("-r", 0, *line) + mbpoll("-r", 78, *line) == [2300, 10_000]
            ours = peerwatt_json("meter", "read", f"serial://{pi_end}", "--profile", "carlo-gavazzi-em340")
    assert (ours["voltage_v"], ours["export_wh"], ours["model"]) == (230, 1_000_000, "341")


@pytest.mark.parametrize(
    ("fault", "import_wh", "export_wh"),
    [
        ("zero", 0, 0),
        ("step-back", 999_900, 1_000_000),
        ("dip", 999_200, 1_000_000),
        ("leap", 2_021_000, 1_000_000),
        ("reset", 0, 0),
        ("exchange", 750_000, 0),
        ("unavailable", None, None),
        ("no-export", 1_000_000, None),
        ("Backwards, leap", 1_000_000, 2_021_000),
    ],
)
def test_a_fault_is_on_while_the_file_names_it(tmp_path, fault, import_wh, export_wh):
    with simulated(tmp_path, profile="abb-b23") as home, closing(ModbusBus(home.url)) as bus:
        meter = sources.on_bus(bus, 1, "abb-b23")
        home.faults(fault)
        faulty = meter.read()
        home.faults()
        sound = meter.read()
    assert (faulty.import_wh, faulty.export_wh) == (import_wh, export_wh)
    assert (sound.import_wh, sound.export_wh) == (1_000_000, 1_000_000)


def test_a_sunspec_meter_can_change_its_scale_factor_with_every_request(tmp_path):
    with simulated(tmp_path, profile="sunspec") as home, closing(ModbusBus(home.url)) as bus:
        home.faults("scale-factor")
        assert {bus.read(1, 3, 40_092, 1) for _ in range(2)} == {b"\0\0", b"\0\1"}
        meter = sources.on_bus(bus, 1, "sunspec")
        assert meter.read().power_w == pytest.approx(meter.read().power_w, abs=5)


def test_a_bench_that_cannot_be_served_gives_one_message(tmp_path):
    assert "is not a Modbus link" in one_message("simulate", "--listen", "5020")
    assert "No such file" in one_message("simulate", "--listen", f"serial://{tmp_path}/absent")
    url = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    assert "no profile 'acme'" in one_message("simulate", "--listen", url, "--profile", "acme")
