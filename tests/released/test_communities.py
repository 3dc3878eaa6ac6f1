"""Communities that a release stopped in mid-day go on under today's commands, on the contracts that it deployed."""

import json
import subprocess
from datetime import datetime

import pytest
import tomli_w
from eth_utils import abi_to_signature

from peerwatt_chain import compiled
from tests.broker.monitoring.servers import mock
from tests.released import meters, surface
from tests.released.community import NEXT_DAY, STOPPED_DAY, Community, at, move_to_free_ports
from tests.released.stored import RELEASES, keys, lost
from tests.support.commands import PEERWATT

STOPPED = [(release, name) for release in RELEASES for name in release.communities()]


@pytest.fixture
def old_gateway(release, tmp_path_factory):
    return release.check_out(tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_old_gateways_run_the_releases_own_code(old_gateway, tmp_path_factory):
    if old_gateway is None:
        pytest.skip("git's history lacks the release, so every gateway of the stopped communities is today's")
    program = "import peerwatt_edge.gateway as gateway; print(gateway.__file__)"
    found = subprocess.run([*old_gateway[:-2], "-c", program], capture_output=True, text=True, check=True).stdout
    assert found.startswith(str(tmp_path_factory.getbasetemp()))


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), STOPPED, ids=str)
def test_a_community_stopped_in_mid_day_goes_on_with_old_and_new_gateways(release, name, old_gateway, tmp_path):
    then, folder = release.read(name), release.unpack(name, tmp_path)
    move_to_free_ports(folder)
    unsent = journalled_hashes(folder / "data")
    with Community(folder, PEERWATT, release.contracts(), old_gateway) as community:
        community.start_node()
        assert_a_repeated_withdrawal_is_not_paid_twice(community, then["withdrawn"])
        assert_deploying_again_keeps_the_contracts(community)
        assert unsent
        assert not any(community.rpc("eth_getTransactionReceipt", each) for each in unsent)

        community.resume()
        assert all(community.rpc("eth_getTransactionReceipt", each)["status"] == "0x1" for each in unsent)
        assert_the_past_is_told_as_it_was(community, then)
        assert surface.broken(release.read("surface")["api"], surface.of_api(community.get("openapi.json"))) == []
        assert_the_monitor_sends_what_it_had_kept(community, then["stranded_points"])

        # The next day is planned, ordered and cleared by today's code alone.
        community.run_until(at(NEXT_DAY, 1))
        community.wait_for_verification()
        for home, released_lines in zip(community.homes, then["whole_days"], strict=True):
            lines = community.slot_lines(home)
            assert released_lines[-1]["start"].startswith(f"{STOPPED_DAY}T23:00")
            assert lost(released_lines, lines) == []
            assert len(lines) == len(released_lines) + 1
            assert_verified_and_as_metered(home, lines)
        assert community.run("audit aggregator.toml --json")["differences"] == []
        assert [notice["kind"] for notice in community.get("notices")] == ["version-1"]
        assert "which leaves these open" in community.request("GET", "/").text
        for command, released_keys in then["commands"].items():
            assert keys(community.ask(command)) >= set(released_keys), command


def journalled_hashes(folder):
    journals = [json.loads(file.read_text()) for file in folder.glob("*.sending.json")]
    return [sent for journal in journals for entry in journal["value"].values() for sent in entry["hashes"]]


def assert_a_repeated_withdrawal_is_not_paid_twice(community, amount):
    """The release sent it, and never heard that it had gone through."""
    paid = community.events("Settlement", "Withdrawn", "0x0")
    assert int(paid[-1]["data"], 16) == amount * 10**9
    community.withdraw(amount)
    assert community.events("Settlement", "Withdrawn", "0x0") == paid


def assert_deploying_again_keeps_the_contracts(community):
    deployed = community.settings("deployment")
    community.run("chain deploy community.toml")
    assert lost(deployed, community.settings("deployment")) == []


def assert_the_past_is_told_as_it_was(community, then):
    for route, answer in then["routes"].items():
        assert lost(answer, community.get(route)) == [], route
    for home, details, lines in zip(community.homes, then["homes"], then["lines"], strict=True):
        lasting = {key: details[key] for key in ("zone", "gateway", "name")}
        assert lost(lasting, community.get(f"homes/{home}")) == []
        assert lost(lines, community.get(f"homes/{home}/lines?limit=1000")["items"]) == []
    for home, statement in zip(community.homes, then["statements"], strict=True):
        assert lost(statement["lines"], community.run(f"gateway statement gateway-{home}.toml --json")["lines"]) == []
    assert lost(then["routes"]["homes/2/limits"], community.get("homes/2/limits", login="home-2")) == []


def assert_the_monitor_sends_what_it_had_kept(community, stranded_points):
    points = []

    def influxdb(_method, _path, _headers, body):
        points.extend(body.decode().splitlines())
        return 204, b""

    with mock(influxdb) as url:
        settings = community.settings("monitor") | {"influxdb": {"url": url}}
        (community.folder / "monitor.toml").write_text(tomli_w.dumps(settings))
        community.run("monitor export monitor.toml")
    assert stranded_points
    assert set(points) >= set(stranded_points)


def assert_verified_and_as_metered(home, lines):
    for line in lines:
        start = datetime.fromisoformat(line["start"])
        assert (line["state"], line["quality"]) == ("verified", "measured"), line
        assert line["metered_kwh"] == meters.metered_wh(home, int(start.timestamp())) / 1000, line


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_what_a_gateway_sends_to_the_chain_itself_fits_the_releases_contracts(release):
    used = {"CallAuction": ["submit"], "Settlement": ["confirm", "correct"], "Registry": ["seatOf", "firstSlotOf"]}

    def signatures(abi, functions):
        return {abi_to_signature(entry) for entry in abi if entry.get("name") in functions}

    for name, functions in used.items():
        assert signatures(compiled.abi(name), functions) == signatures(release.contracts()[name]["abi"], functions)
