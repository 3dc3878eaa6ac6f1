import json
import stat
import subprocess
from contextlib import ExitStack, closing

import msgspec
import pytest

from peerwatt_edge import health, settings
from peerwatt_edge.meters import profile
from peerwatt_edge.meters.scan import scan
from peerwatt_edge.modbus import ModbusBus
from peerwatt_market.home import Battery, Equipment, HeatPump, Plan
from peerwatt_market.protocol.messages import Proposal, Signed
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_runtime import keyfile
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.ports import free_ports
from tests.support import gateways, servers
from tests.support.commands import PEERWATT, one_message, peerwatt, peerwatt_json
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.meters import simulated
from tests.support.node import embedded

OWN_PROFILE = """version = 1
name = "Acme 1"
source = "Its manual"
tried_on_device = true
resolution_wh = 10
import_wh = { function = 3, address = 10, type = "uint32", scale = 10, low_word_first = true }
export_wh = { function = 3, address = 12, type = "uint32", scale = 10, low_word_first = true }
"""


def test_a_scan_finds_a_grid_meter_and_a_solar_inverter_on_one_serial_bus(tmp_path):
    with simulated(tmp_path, "serial", profile="abb-b23", solar_profile="sunspec") as home:
        found = peerwatt_json("meter", "scan", home.url, "--units", "1-4", "--timeout-ms", 200)["units"]
    profiles = {unit["unit"]: [match["profile"] for match in unit["matches"]] for unit in found}
    assert profiles == {1: ["abb-b23"], 2: [], 3: ["sunspec"]}


@pytest.mark.parametrize("name", profile.shipped())
def test_a_scan_ranks_no_profile_above_the_meters_own(tmp_path, name):
    with simulated(tmp_path, profile=name) as home, closing(ModbusBus(home.url)) as bus:
        matches = dict(scan(bus, [1], lambda _: None))[1]
    assert name in [match.profile for match in matches if match.evidence == matches[0].evidence]


def test_a_scan_with_the_wrong_framing_suggests_the_other(tmp_path):
    with simulated(tmp_path, "rtu-over-tcp") as home:
        result = peerwatt("meter", "scan", home.url.removeprefix("rtu-over-"), "--units", 1, "--timeout-ms", 50)
    assert result.returncode == 1
    assert "try the other framing, rtu-over-tcp://" in result.stderr


def test_a_users_own_profile_is_served_read_and_found_from_the_settings(tmp_path):
    (path := tmp_path / "acme.toml").write_bytes(OWN_PROFILE.replace("\n", "\r\n").encode("utf-16"))
    with simulated(tmp_path, profile=str(path)) as home, embedded(tmp_path) as deployed:
        assert "Import  1000.000  kWh" in peerwatt("meter", "read", home.url, "--profile", path).stdout
        assert "no counters" in one_message("meter", "read", home.url, "--profile", "eastron-sdm72")
        file = gateways.settings_file(tmp_path, deployed, 1, {"url": home.url, "profile": "acme.toml"})
    assert profile.load(settings.load(file).meter.profile).name == "Acme 1"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("uint32", "u32", "import_wh.type: invalid enum value 'u32'"),
        ("scale = 10", "scale = 0", "the scale cannot be 0"),
        ("scale = 10", 'times = ["ct"]', "`ct`, which is not under [ratios]"),
        ("export_wh", "exports", "unknown setting `exports`"),
    ],
)
def test_a_bad_profile_names_its_fault(tmp_path, old, new, cause):
    (path := tmp_path / "acme.toml").write_text(OWN_PROFILE.replace(old, new))
    with pytest.raises(PeerwattError) as error:
        profile.load(str(path))
    assert cause in str(error.value)


def test_the_manual_lists_every_profile():
    manual = (servers.ROOT / "docs" / "meters.md").read_text()
    assert [name for name in peerwatt_json("meter", "profiles")["profiles"] if f"| `{name}` |" not in manual] == []


def test_a_key_is_made_once_for_its_owner_alone_and_only_its_address_is_shown(tmp_path):
    path = tmp_path / "keys" / "gateway.key"
    first, second = (peerwatt("gateway", "key", path, umask=0) for _ in range(2))
    assert (first.stdout, first.stderr) == (second.stdout, "") == (keyfile.read(path).address + "\n", "")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    path.chmod(0o640)
    assert "chmod 600" in one_message("gateway", "key", path)


def failures(file):
    result = peerwatt("gateway", "status", file, "--json")
    checks = json.loads(result.stdout)["checks"]
    assert {"meter", "clock", "disk", "broker", "chain"} <= set(checks)
    failed = {part: check["detail"] for part, check in checks.items() if not check["ok"]}
    assert result.returncode == bool(failed)
    return failed


def test_status_says_what_to_do_about_each_failure(tmp_path, monkeypatch):
    with embedded(tmp_path) as deployed, simulated(tmp_path, start=SET_UP) as home, servers.mosquitto(tmp_path) as port:
        file = gateways.settings_file(tmp_path, deployed, port, home.url)
        assert failures(file) == {}
    failed = failures(file)
    assert "check the address" in failed["meter"]
    assert "Connection refused; check [broker]" in failed["broker"]
    assert "check rpc_url" in failed["chain"]

    monkeypatch.setattr("peerwatt_runtime.clock._is_synchronised", lambda: False)
    monkeypatch.setattr(health, "_LEAST_FREE_MB", 10**12)
    _, checks = health.check(msgspec.structs.replace(settings.load(file), clock_file=None), lambda _: None)
    failed = {check.part: check.detail for check in checks if not check.ok}
    assert "timedatectl" in failed["clock"]
    assert "free some space" in failed["disk"]


def test_status_asks_a_running_gateway_and_opens_no_second_connection(tmp_path):
    with embedded(tmp_path) as deployed, simulated(tmp_path, start=SET_UP) as home:
        home.faults("one-connection")
        file = gateways.settings_file(tmp_path, deployed, free_ports(1)[0], home.url)
        with servers.process([PEERWATT, "gateway", "run", file], stderr=subprocess.PIPE, text=True) as child:
            servers.until(lambda: health.ask(tmp_path / "data" / "gateway.db"))
            assert list(failures(file)) == ["broker"]
            assert "the gateway is running" in one_message("gateway", "release", file)
        log = child.stderr.read()
    assert "broker: no connection" in log
    assert deployed.gateways[1].secret.hex() not in log


@pytest.mark.parametrize("end", ["override", "sigterm", "sigkill"])
def test_real_drivers_follow_the_plan_and_return_to_normal(tmp_path, end):
    equipment = Equipment(battery=Battery(10_000, 4000), heat_pump=HeatPump(3000, 3.5, 200, 9000, 19, 22))
    with ExitStack() as stack:
        deployed, port = stack.enter_context(embedded(tmp_path)), stack.enter_context(servers.mosquitto(tmp_path))
        home = stack.enter_context(simulated(tmp_path, start=SET_UP, equipment=equipment))
        bus = stack.enter_context(closing(ModbusBus(home.url)))
        aggregator = stack.enter_context(gateways.listening(port, deployed.deployment))
        sensor = {"url": home.url, "unit": 5, "function": 4, "address": 0, "type": "int16", "scale": 0.01}
        drivers = {
            "equipment": msgspec.to_builtins(equipment),
            "sunspec_battery": {"url": home.url, "unit": 4},
            "sg_ready": {"coils": {"url": home.url, "unit": 5}, "indoor_c": {"modbus": sensor}},
        }
        file = gateways.settings_file(tmp_path, deployed, port, home.url, **drivers)
        child = stack.enter_context(servers.process([PEERWATT, "gateway", "run", file]))

        def told():
            return int.from_bytes(bus.read(4, 3, 40_075, 1)), bus.read_coil(5, 1)

        def heard(kind):
            aggregator.listen()
            return any(isinstance(message, kind) for message in aggregator.others)

        servers.until(lambda: heard(object))
        aggregator.link.send(1, Proposal(DayOrders(1, DAY.start, ((0, 0),) * 48), Plan((2000,) * 48, (3000,) * 48)))
        servers.until(lambda: heard(Signed), 10)
        home.clock.set(CALENDAR.start(DAY.start))
        state = servers.until(lambda: aggregator.listen().get(DAY.start - 1)).state
        assert (state.stored_wh is not None, state.indoor_c, told()) == (True, pytest.approx(19, abs=1), (2, True))

        if end == "override":
            assert "run by themselves until" in peerwatt("gateway", "override", file, "--hours", 2).stdout
            home.wait(10)
        else:
            child.kill() if end == "sigkill" else child.terminate()
            child.wait()
        if end == "sigkill":
            assert told() == (2, True)
            assert peerwatt("gateway", "release", file).returncode == 0
        servers.until(lambda: told() == (0, False), 10)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"meter": {"url": "tcp://a"}}, "either url and profile, or topics"),
        ({"meter": {"topics": {"import_wh": [{"topic": "a"}]}}}, "under [home_broker]"),
        ({"meter": {"topics": {"import_wh": [{"topic": "a/#"}]}}}, "without + or #"),
        ({"equipment": {"battery": {"capacity_wh": 1, "power_w": 1}}}, "[sunspec_battery] or [devices]"),
        ({"equipment": {"solar_wp": 1, "curtailable": True}}, "solar_limit_w from the plan, which needs a controller"),
        ({"sg_ready": {"indoor_c": {"mqtt": {"topic": "a"}}}}, "either coils or gpio"),
        ({"sunspec_battery": {"url": "tcp://a"}}, "[sunspec_battery] has nothing to drive"),
        (
            {
                "equipment": {"battery": {"capacity_wh": 1, "power_w": 1}},
                "sunspec_battery": {"url": "tcp://a"},
                "devices": {"url": "tcp://a"},
            },
            "[sunspec_battery] and [devices] would both drive battery_w",
        ),
        ({"devices": {"url": "a"}}, "is not a Modbus link"),
        ({"devices": {"url": "tcp://a", "label": "b"}}, "unknown setting `label`"),
        ({"broker": {"port": 1, "tls": {"ca": "a", "key": "b"}}}, "certificate and key go together"),
    ],
)
def test_settings_that_do_not_fit_together_are_refused(scripted, tmp_path, more, cause):
    with pytest.raises(PeerwattError) as error:
        settings.load(gateways.settings_file(tmp_path, scripted.deployed, 1, **{"meter": "tcp://a"} | more))
    assert cause in str(error.value)
