import socket
from contextlib import closing

import pytest

from peerwatt_edge import modbus
from peerwatt_edge.meters import sources
from peerwatt_edge.meters.registers import Register
from peerwatt_edge.modbus import ModbusBus, ModbusBuses, Silent, Unreachable
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.ports import free_ports
from peerwatt_simulator.modbus import transports
from tests.support.meters import simulated

TRANSPORTS = "tcp", "rtu-over-tcp", "serial"
VOLTS, KWH = (Register(function=4, address=address, type="float32") for address in (0, 72))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_late_answer_is_not_taken_for_the_next_request(tmp_path, monkeypatch, transport):
    monkeypatch.setattr(transports, "LATE_SECONDS", 0.75)
    with simulated(tmp_path, transport) as home, closing(ModbusBus(home.url, timeout_seconds=0.5)) as bus:
        home.faults("late")
        with pytest.raises(Silent):
            VOLTS.read(bus, 1)
        home.faults()
        assert KWH.read(bus, 1) == 1000


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_an_answer_in_pieces_is_read_and_a_damaged_one_is_not(tmp_path, transport):
    with simulated(tmp_path, transport) as home, closing(ModbusBus(home.url, timeout_seconds=0.5)) as bus:
        home.faults("split")
        assert KWH.read(bus, 1) == 1000
        home.faults("corrupt")
        with pytest.raises(Silent):
            KWH.read(bus, 1)
        home.faults()
        assert VOLTS.read(bus, 1) == 230


@pytest.mark.parametrize(("served", "asked"), [("rtu-over-tcp", "tcp"), ("tcp", "rtu-over-tcp")])
def test_the_wrong_framing_suggests_the_other(tmp_path, served, asked):
    with simulated(tmp_path, served) as home:
        bus = ModbusBus(home.url.replace(served, asked, 1), timeout_seconds=0.2)
        with closing(bus), pytest.raises(Silent, match=f"try the other framing, {served}://"):
            KWH.read(bus, 1)


def test_units_share_the_one_connection_that_a_device_takes(tmp_path):
    with simulated(tmp_path, solar_profile="abb-b23") as home, closing(ModbusBuses()) as buses:
        home.faults("one-connection")
        grid, solar = (sources.on_bus(buses.at(home.url), *meter) for meter in ((1, "eastron-sdm630"), (3, "abb-b23")))
        assert (grid.read().import_wh, solar.read().export_wh) == (1_000_000, 0)
        with closing(ModbusBus(home.url)) as second, pytest.raises(Unreachable, match="take one connection only"):
            KWH.read(second, 1)


def test_a_link_that_keeps_failing_is_left_alone_for_a_while():
    (port,), uptime = free_ports(1), [0]
    bus = ModbusBus(f"tcp://127.0.0.1:{port}", lambda: uptime[0], timeout_seconds=0.1)
    for _ in range(3):
        with pytest.raises(Unreachable):
            KWH.read(bus, 1)
    with socket.create_server(("127.0.0.1", port)), closing(bus):
        with pytest.raises(Unreachable):
            KWH.read(bus, 1)
        uptime[0] = 30
        with pytest.raises(Silent):
            KWH.read(bus, 1)


def test_an_adapter_that_comes_back_under_another_name_is_followed_by_its_link(tmp_path):
    by_id = tmp_path / "pi-end"
    with closing(ModbusBus(f"serial://{by_id}", timeout_seconds=0.5)) as bus:
        with simulated(tmp_path, "serial"):
            assert KWH.read(bus, 1) == 1000
        with pytest.raises(Unreachable, match="/dev/serial/by-id"):
            KWH.read(bus, 1)
        with simulated(tmp_path, "serial", start_kwh=2000):
            assert KWH.read(bus, 1) == 2000


def test_one_link_cannot_have_two_speeds():
    buses = ModbusBuses()
    buses.at("serial:///dev/absent?baud=9600")
    with pytest.raises(PeerwattError, match="need the same settings"):
        buses.at("serial:///dev/absent?baud=2400")


def test_a_serial_link_gives_its_line_settings():
    assert modbus.parse("serial:///dev/x?baud=19200&format=8e2") == modbus.ModbusAddress(
        "serial", "/dev/x", 0, 19200, 8, "E", 2
    )


@pytest.mark.parametrize(
    "url", ["", "host:502", "udp://a", "tcp://a:99999", "tcp://a/1", "serial://dev/x", "serial:///x?bauds=1200"]
)
def test_what_is_no_link_is_refused_with_examples(url):
    with pytest.raises(PeerwattError, match="write it like"):
        ModbusBus(url)
