"""Has a release make the files that every later one is tested on.

    python -m tests.released.record CHECKOUT tests/released/v2

CHECKOUT is the released commit, installed in its own `.venv`. Everything that is kept is made by that install.
README.md has the steps.
"""

import json
import lzma
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from peerwatt_runtime.ports import free_ports
from tests.broker.monitoring.servers import mock
from tests.released import meters, surface
from tests.released.community import FIRST_DAY, GATE_HOUR, PASSWORD, STOPPED_DAY, Community, at
from tests.released.meters import HOUR
from tests.released.stored import keys
from tests.support.proxy import HangUp, proxied

HERE = Path(__file__).resolve().parent

# Between them, these deploy every contract but two clearing rules, which keep no state.
COMMUNITIES = {
    "staked": "--homes 4 --zones 2 --mechanism d-cpa --incentives --carbon",
    "sealed": "--homes 2 --mechanism sealed --adjustment retailer",
}
# For each kind of sample, by the start of its name, a command that reads it.
READERS = {
    "aggregator": "audit {}",
    "community": "chain deploy {}",
    "deployment": "gateway statement gateway-least.toml",
    "feeder": "study scenario.toml",
    "gateway": "gateway statement {}",
    "monitor": "monitor export {}",
    "network": "chain network {} besu",
    "node": "chain node {}",
    "profile": "meter read serial:///dev/null --profile {}",
    "scenario": "study {}",
    "simulator": "simulate {}",
    "solver": "solver run {}",
}
# Commands that need no server. The first ones must go on giving the same values, and the others the same keys.
EXACT_COMMANDS = [
    "clear book.csv --json",
    "clear book.csv --mechanism d-cpa --json",
    "chain key throwaway.key --json",
    "gateway key throwaway.key --json",
    "community status town --json",
    "chain network network.toml besu --json",
]
OTHER_COMMANDS = [
    "study scenario.toml --json",
    "history export.csv --timezone UTC --json",
    "meter profiles --json",
    "gateway override gateway-least.toml --hours 1 --json",
    "monitor grafana write monitor.toml grafana --json",
    "community add town members.csv --json",
]
# These need a running community, and must go on giving the same keys.
LIVE_COMMANDS = [
    "audit aggregator.toml --json",
    "chain validators {rpc_url} --json",
    "gateway statement gateway-1.toml --json",
    "gateway status gateway-1.toml --json",
    "meter read {meter_url} --profile meter.toml --json",
    "operator held community.toml --records data/aggregator.db --json",
]
_KEYS_NOTICE = "Every key and password here was made for tests, and is public. Never use one for anything else.\n"


class Recorder:
    def __init__(self, checkout, out, scratch):
        self._checkout, self._out, self._scratch = checkout, out, scratch
        self._peerwatt, self._python = checkout / ".venv/bin/peerwatt", checkout / ".venv/bin/python"
        artifacts = sorted(checkout.glob("chain/peerwatt_chain/artifacts/*.json"))
        self._contracts = {file.stem: json.loads(file.read_text()) for file in artifacts}
        self._messages, self._api = {}, None

    def record(self):
        self._keep("contracts", self._contracts)
        for name, options in COMMUNITIES.items():
            self._record_community(name, options)
        self._keep("messages", self._messages)
        self._record_samples()
        described = self._run(self._python, HERE / "surface.py", self._checkout / "docs/interface.md")
        self._keep("surface", json.loads(described) | {"api": surface.of_api(self._api)})
        self._keep("demo", sorted(keys(json.loads(self._run(self._peerwatt, "demo", "--homes", "3", "--json")))))

    def _run(self, *command, cwd=None, **options):
        return subprocess.check_output(command, cwd=cwd or self._scratch, text=True, **options)

    def _keep(self, name, value):
        text = json.dumps(value, indent=1).encode()
        self._require_no_local_path(name, text)
        (self._out / f"{name}.json.xz").write_bytes(lzma.compress(text))

    def _pack(self, folder):
        def anonymous(entry):
            return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

        (folder / "THROWAWAY-KEYS.txt").write_text(_KEYS_NOTICE)
        with tarfile.open(self._out / f"{folder.name}.tar.xz", "w:xz", preset=9 | lzma.PRESET_EXTREME) as archive:
            for file in sorted(folder.rglob("*")):
                if file.is_file() and file.suffix != ".lock":
                    self._require_no_local_path(file.name, file.read_bytes())
                    archive.add(file, file.relative_to(folder), filter=anonymous)

    def _require_no_local_path(self, name, content):
        for path in (self._scratch, self._checkout, HERE):
            assert bytes(path) not in content, f"{name} holds the path {path}"

    def _record_community(self, name, options):
        folder = self._scratch / name
        self._run(self._peerwatt, "community", "trial", folder, "--timezone", "UTC", *options.split())
        _adapt_trial(folder, staked=name == "staked")
        with Community(folder, self._peerwatt, self._contracts) as community:
            _open(community)
            community.run_until(at(STOPPED_DAY, 11))
            community.wait_for_verification()
            _use_pages(community)
            self._api = community.get("openapi.json")
            seen = _observe(community)
            self._messages[name] = _one_message_of_each_type(community)
            seen |= _interrupt(community)
        self._pack(folder)
        # What the release itself makes of the rest of that day.
        with Community(folder, self._peerwatt, self._contracts) as community:
            community.start_node()
            community.resume()
            community.run_until(at(STOPPED_DAY, 24))
            community.wait_for_verification()
            seen["whole_days"] = [community.slot_lines(home) for home in community.homes]
        self._keep(name, seen)

    def _record_samples(self):
        folder = self._scratch / "samples"
        shutil.copytree(HERE / "samples", folder)
        for name in ("community", "deployment", "node", "simulator", "solver"):
            shutil.copy(self._scratch / "staked" / f"{name}.toml", folder)
        shutil.copy(self._checkout / "examples/book.csv", folder)
        for prefix, pattern in (("scenario", "examples/*.toml"), ("profile", "edge/**/profiles/*.toml")):
            for file in self._checkout.glob(pattern):
                shutil.copy(file, folder / f"{prefix}-{file.name}")
        hours = range(at(FIRST_DAY, 0), at(STOPPED_DAY, 24), HOUR)
        rows = [f"{start},{meters.metered_wh(2, start) / 1000}\n" for start in hours]
        (folder / "export.csv").write_text("".join(["start,import kWh\n", *rows]))

        def peerwatt(command, cwd=folder):
            return json.loads(self._run(self._peerwatt, *command.split(), cwd=cwd))

        peerwatt("community create town members.csv --server localhost --timezone Europe/Berlin --json")
        peerwatt("chain key throwaway.key --json")
        _write(folder / "network.toml", _network([peerwatt(f"chain key keys/{n}.key --json") for n in range(5)]))
        self._pack(folder)

        readers = {
            file.name: READERS[file.stem.partition("-")[0]].format(file.name) for file in sorted(folder.glob("*.toml"))
        }
        readers["town/community.toml"] = "community status town"
        meanings = self._run(self._python, HERE / "meanings.py", cwd=folder, input=json.dumps(readers))
        exact = {command: peerwatt(command) for command in EXACT_COMMANDS}
        other = {command: sorted(keys(peerwatt(command))) for command in OTHER_COMMANDS}
        self._keep("samples", {"readers": readers, "meanings": json.loads(meanings), "exact": exact, "other": other})


def _write(file, table):
    file.write_text(tomli_w.dumps({"version": 1} | table))


def _network(node_keys):
    roles = ["founder"] * 4 + ["rpc"]
    nodes = [
        {"name": f"node-{number}", "role": role, "public_key": key["public_key"], "ip": f"127.0.0.{number}"}
        for number, (role, key) in enumerate(zip(roles, node_keys, strict=True), 1)
    ]
    return {"chain_id": 4242, "community": "community.toml", "accounts": [node_keys[0]["address"]], "nodes": nodes}


def _adapt_trial(folder, *, staked):
    """Puts a trial on a clock file and on the tests' meters, with slots of an hour."""
    tables = {file.stem: tomllib.loads(file.read_text()) for file in folder.glob("*.toml")}
    community, aggregator = tables["community"], tables["aggregator"]
    community["market"] |= {"slot_minutes": 60, "first_day": FIRST_DAY}
    aggregator["plan_minutes"] = 60
    aggregator["api"]["requests_per_minute"] = 1_000_000
    (meter_port,) = free_ports(1)
    (folder / "meter.toml").write_text(meters.PROFILE)
    for home in range(1, len(community["homes"]) + 1):
        meter = {"url": f"tcp://127.0.0.1:{meter_port}", "unit": home, "profile": "meter.toml"}
        tables[f"gateway-{home}"]["meter"] = meter
    if staked:
        community["stake"] = {"loss_coefficients": [2.0, 2.0]}
        tables["solver"] = {"key": "keys/solver.key", "database": "data/solver.db", "deployment": "deployment.toml"}
        tables["solver"]["rpc_url"] = community["rpc_url"]
    for name, table in tables.items():
        _write(folder / f"{name}.toml", table | {"clock_file": "clock"})


def _open(community):
    community.set_clock(at(FIRST_DAY, GATE_HOUR - 49))  # A day before the first plan, which needs a history.
    community.start_node()
    community.run("chain deploy community.toml")
    community.run("aggregator password aggregator.toml", input=PASSWORD)
    if community.is_staked:
        community.withdraw(50)
        community.run("solver stake solver.toml 50 --member-key keys/member-2.key")
    community.start_the_rest()


def _use_pages(community):
    """Leaves in the pages' database a household's login, its name and its chosen limits."""
    page = community.request("POST", "/members/2", data={"action": "invite"}).text
    invitation = re.search(r"/invitation/[\w-]+", page)[0]
    community.request("POST", invitation, None, data={"password": PASSWORD, "again": PASSWORD})
    community.request("PUT", "/v1/homes/2/name", json={"name": "Zoë's bakery"})
    community.request("PUT", "/v1/homes/2/limits", "home-2", json={"chosen": {"max_buy_price": "0.45"}})


def _observe(community):
    """What the release says of the past, which no later one may say differently."""
    month = f"{FIRST_DAY:%Y-%m}"
    routes = [f"days/{FIRST_DAY}", f"days/{FIRST_DAY}/zones/1/books/12", f"months/{month}/retailer", "homes/2/limits"]
    for home in community.homes:
        routes += [f"homes/{home}/statements/{month}", f"homes/{home}/days/{FIRST_DAY}"]
    return {
        "routes": {route: community.get(route) for route in routes},
        "homes": community.get("homes")["items"],
        "lines": [community.get(f"homes/{home}/lines?limit=1000")["items"] for home in community.homes],
        "statements": [community.run(f"gateway statement gateway-{home}.toml --json") for home in community.homes],
        "commands": {command: sorted(keys(community.ask(command))) for command in LIVE_COMMANDS},
    }


def _one_message_of_each_type(community):
    # A gateway declines only what an honest aggregator never proposes: here, second orders for a day.
    topic = next(topic for topic, _ in community.messages if topic.endswith("/down/2"))
    proposal = community.heard("proposal", 2)[-1]
    proposal["orders"]["orders"][0][0] += 1
    community.broker.publish(topic, json.dumps(proposal))
    community.until(lambda: community.heard("declined", 2), "a refusal")
    longest = {}
    for topic, payload in sorted(community.messages, key=lambda message: len(message[1])):
        if payload != json.dumps(proposal).encode():
            longest[json.loads(payload)["type"]] = {"topic": topic, "payload": payload.decode()}
    return longest


def _interrupt(community):
    """Leaves work half done in every part, as a bad day would."""
    seen = _strand_a_sample(community)
    community.stop("aggregator")
    with proxied(community.rpc_url) as proxy:
        # The aggregator's transaction for the next slot never reaches the node.
        def lose_request(*_):
            lost.append(True)
            raise HangUp

        lost, proxy.rules["eth_sendRawTransaction"] = [], lose_request
        _write(community.folder / "cut-off.toml", community.settings("aggregator") | {"rpc_url": proxy.url})
        community.start_aggregator("cut-off.toml")
        community.set_clock(community.now() + HOUR)
        community.until(lambda: lost, "a transaction")
        community.stop("aggregator")
        (community.folder / "cut-off.toml").unlink()

        # A member's withdrawal does reach it, but the answer is lost.
        def lose_answer(forward, *_):
            forward()
            proxy.down = True
            raise HangUp

        proxy.rules["eth_sendRawTransaction"] = lose_answer
        community.withdraw(7, proxy.url, fails=True)

    # With no aggregator, the gateways keep their readings.
    for _ in range(2):
        slot = community.now() // HOUR
        community.set_clock(community.now() + HOUR)
        community.until(lambda slot=slot: _have_read(community, slot), "the gateways' readings")
    return seen | {"withdrawn": 7}


def _have_read(community, slot):
    def has_read(home):
        return any(each["reading"]["slot"] == slot for m in community.heard("readings", home) for each in m["readings"])

    return all(map(has_read, community.homes))


def _strand_a_sample(community):
    """The monitor sends all that is settled, and then finds InfluxDB down."""
    bodies, status = [], 204

    def influxdb(_method, _path, _headers, body):
        bodies.append(body.decode())
        return status, b""

    with mock(influxdb) as url:
        monitor = {"aggregator": "aggregator.toml", "database": "data/monitor.db", "influxdb": {"url": url}}
        _write(community.folder / "monitor.toml", monitor)
        exported = community.run("monitor export monitor.toml --json")
        status = 503
        community.run("monitor export monitor.toml", fails=True)
    return {"exported": exported, "stranded_points": bodies[-1].splitlines()}


if __name__ == "__main__":
    checkout, out = (Path(argument).resolve() for argument in sys.argv[1:])
    out.mkdir()  # A release's files are made once, and never again.
    with TemporaryDirectory() as scratch:
        Recorder(checkout, out, Path(scratch)).record()
