import re
import subprocess
from datetime import UTC, datetime

import pytest

from peerwatt_market.home import Battery, Equipment, Setpoints
from peerwatt_runtime import ports
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Endpoint
from peerwatt_simulator import service
from peerwatt_simulator.homes import measured
from peerwatt_simulator.homes.home import SimulatedHome, Surroundings
from tests.support.commands import peerwatt_json
from tests.support.servers import tool
from tests.support.shared import DATA

STEADY = Surroundings(lambda _: 1000, lambda _: 0, lambda _: 10)


def test_a_battery_follows_its_command_until_it_runs_out_and_then_serves_the_home():
    home = SimulatedHome(Equipment(battery=Battery(10_000, 3000, 1)), STEADY, "UTC", 0)
    home.command(Setpoints(battery_w=2000), 1800)
    home.advance(3600)
    assert (home.import_wh, home.stored_wh) == pytest.approx((1500, 2500))


def test_the_seed_decides_a_generated_home():
    def day(seed):
        home = SimulatedHome(
            Equipment(solar_wp=4000), service.surroundings(seed, 1, None), "Europe/London", 1_776_211_200
        )
        home.advance(1_776_211_200 + 86_400)
        return home.import_wh, home.export_wh

    assert day(1) == day(1) != day(2)


def test_mbpoll_and_the_meter_command_read_the_same_counters(tmp_path):
    (port,), clock = ports.free_ports(1), FileClock(tmp_path / "clock")
    clock.set(1_776_211_200)
    homes = [service.SimulatedHomeSettings(Endpoint(port=port), Equipment(solar_wp=4000))]
    with service.running(service.SimulatorSettings("UTC", homes, clock_file=tmp_path / "clock")):
        clock.set(1_776_211_200 + 12 * 3600)
        ours = peerwatt_json("meter", "read", f"tcp://127.0.0.1:{port}", "--profile", "eastron-sdm630")
        command = [
            tool("mbpoll"),
            "-1",
            "-0",
            "-B",
            "-t",
            "3:float",
            "-r",
            "52",
            "-c",
            "12",
            "-p",
            str(port),
            "127.0.0.1",
        ]
        theirs = dict(re.findall(r"\[(\d+)\]:\s+(\S+)", subprocess.check_output(command, text=True)))
    assert ours["import_wh"] > 0 > ours["power_w"]
    expected = {
        "import_wh": 1000 * float(theirs["72"]),
        "export_wh": 1000 * float(theirs["74"]),
        "power_w": float(theirs["52"]),
    }
    assert {key: ours[key] for key in expected} == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    "content",
    [
        b"LCLid,tstp,energy(kWh/hh)\nA,2013-02-01 00:30:00.0000000, 0.25 \nA,2013-02-01 01:00:00,Null\n",
        "Export\r\n\r\nLCLid;tstp;energy(kWh/hh)\r\nA;2/1/2013 0:30;0,25\r\n;;\r\n".encode("utf-16"),
    ],
)
def test_a_london_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    load_w = measured.read(tmp_path / "a.csv").load_w
    assert load_w(datetime(2026, 2, 1, 0, 45, tzinfo=UTC)) == 500
    with pytest.raises(PeerwattError, match="no value within 7 days of 01 February, 01:00"):
        load_w(datetime(2026, 2, 1, 1, 0, tzinfo=UTC))


def test_a_bad_cell_is_named_by_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("LCLid,tstp,energy(kWh/hh)\nA,2013-02-01 00:30,lots\n")
    with pytest.raises(PeerwattError, match=r"row 2, column .*: 'lots' is not a number"):
        measured.read(tmp_path / "a.csv")


@pytest.mark.shared_data
def test_a_citylearn_home_is_dated_from_its_first_change_of_month():
    home = measured.read(DATA / "households/citylearn_2022/Building_1.csv")
    assert home.solar_wp == 4000
    assert home.load_w(datetime(2026, 7, 31, 23, 30, tzinfo=UTC)) == pytest.approx(2275.8)
    assert home.outdoor_c(datetime(2026, 8, 1, 0, 0, tzinfo=UTC)) == 20.1
