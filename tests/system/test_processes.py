"""Every part as a process of its own, from its settings file."""

import time
from contextlib import ExitStack
from datetime import datetime

import httpx

from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain.node.server import NodeSettings
from peerwatt_edge.settings import GatewaySettings
from peerwatt_runtime import settings
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator.trial import demo, trial
from peerwatt_simulator.trial.rehearsal import Rehearsal
from tests.support import servers
from tests.support.commands import PEERWATT, peerwatt, peerwatt_json
from tests.support.community import FIRST_DAY, anvil_clock
from tests.support.web import PASSWORD


def signed_in(file):
    """A function that gets paths of an aggregator's API as its operator."""
    assert peerwatt_json("aggregator", "password", file, input=f"{PASSWORD}\n")["changed"]
    url = f"http://{settings.load(file, AggregatorSettings).api}/v1"
    token = httpx.post(f"{url}/sessions", json={"login": "operator", "password": PASSWORD}, trust_env=False).json()[
        "token"
    ]
    return lambda path: httpx.get(f"{url}/{path}", headers={"Authorization": f"Bearer {token}"}, trust_env=False).json()


def start_community(stack, folder, homes):
    def start(words, name):
        return stack.enter_context(servers.process([PEERWATT, *words.split(), folder / f"{name}.toml"]))

    deployed = peerwatt("chain", "deploy", folder / "community.toml")
    assert deployed.returncode == 0, deployed.stderr
    children = [start("simulate", "simulator"), start("aggregator run", "aggregator")]
    api = settings.load(folder / "aggregator.toml", AggregatorSettings).api
    servers.until(lambda: demo.is_healthy(api))
    last_meter = settings.load(folder / f"gateway-{homes}.toml", GatewaySettings).meter.url
    servers.until(lambda: servers.is_open(int(last_meter.rpartition(":")[2])))
    return signed_in(folder / "aggregator.toml"), children + [
        start("gateway run", f"gateway-{home}") for home in range(1, homes + 1)
    ]


def test_a_day_runs_through_mosquitto_and_anvil(tmp_path):
    folder, days = tmp_path / "trial", (FIRST_DAY, FIRST_DAY)
    with ExitStack() as stack:
        broker_port = stack.enter_context(servers.mosquitto(tmp_path))
        url = stack.enter_context(servers.anvil(1_700_000_000))
        trial.write(trial.Trial(homes=3, days=days, broker_port=broker_port, unsealed_rpc_url=url), folder)
        rehearsal, clocks = Rehearsal(folder, *days), (anvil_clock(url), FileClock(folder / "clock").set)

        def set_time(unix_time):
            for set_clock in clocks:
                set_clock(unix_time)

        set_time(rehearsal.start)
        get, children = start_community(stack, folder, 3)

        def watch():
            assert all(child.poll() is None for child in children)

        rehearsal.run(set_time, watch, lambda _: None)
        day = get(f"days/{FIRST_DAY}")
        assert day["total"]["readings_settled"] == 3 * 48
        assert any(line["position_kwh"] for line in get("homes/2/lines")["items"])
        for home in (1, 2, 3):
            file = folder / f"gateway-{home}.toml"
            checked = demo.checked_lines(settings.load(file, GatewaySettings), 48, watch)
            assert [entry.state for entry in checked] == ["unsealed"] * 48
            statement = peerwatt_json("gateway", "statement", file)
            assert (statement["cost"], statement["verified"]) == (day["homes"][str(home)]["cost"], 0)
        assert "not verified: the node has no seals" in peerwatt("gateway", "statement", file).stdout
    assert [child.returncode for child in children] == [0] * 5


def test_all_four_parts_run_on_the_real_clock(tmp_path):
    trial.write(trial.Trial(homes=1), tmp_path)
    node_port = settings.load(tmp_path / "node.toml", NodeSettings).listen.port
    with ExitStack() as stack:
        stack.enter_context(servers.process([PEERWATT, "chain", "node", tmp_path / "node.toml"], node_port))
        get, _ = start_community(stack, tmp_path, 1)
        servers.until(lambda: get("homes")["items"][0]["last_seen"])
        (home,) = get("homes")["items"]
        assert home["funds"] == 1000
        assert abs(datetime.fromisoformat(home["last_seen"]).timestamp() - time.time()) < 60
        assert (
            peerwatt("gateway", "statement", tmp_path / "gateway-1.toml").stdout == "Home 1 has no settled slots yet.\n"
        )
