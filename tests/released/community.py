"""Runs a small community with any release's commands.

It goes by what docs/interface.md keeps stable: commands, settings, routes, messages and the contracts' events.
"""

import json
import re
import subprocess
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, date, datetime

import httpx
import paho.mqtt.client as mqtt
from eth_utils import event_abi_to_log_topic

from peerwatt_runtime.ports import free_ports
from tests.released import meters
from tests.released.meters import HOUR
from tests.support import servers

# A community has hourly slots in UTC. Its first day ends a month, and the release stops it during its second.
FIRST_DAY, STOPPED_DAY, NEXT_DAY = date(2026, 4, 30), date(2026, 5, 1), date(2026, 5, 2)
PLAN_HOUR, GATE_HOUR = 22, 23
PASSWORD = "only for these tests"

_PORT = re.compile(r"(?:(?<=127\.0\.0\.1:)|(?<=\bport = ))\d+")


def at(day, hour):
    return int(datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()) + hour * HOUR


def move_to_free_ports(folder):
    texts = {file: file.read_text() for file in folder.glob("*.toml")}
    old = {port for text in texts.values() for port in _PORT.findall(text)}
    new = dict(zip(old, free_ports(len(old)), strict=True))
    for file, text in texts.items():
        file.write_text(_PORT.sub(lambda port: str(new[port[0]]), text))


class Community(ExitStack):
    """The one in `folder`. Leaving the block stops whatever was started."""

    def __init__(self, folder, peerwatt, contracts, old_gateway=None):
        """With `old_gateway`, the command of an earlier release, the homes with odd numbers still run that."""
        super().__init__()
        self._old_gateway = old_gateway
        self.folder, self._peerwatt, self._contracts = folder, peerwatt, contracts
        community = self.settings("community")
        self.homes = range(1, len(community["homes"]) + 1)
        self.rpc_url = community["rpc_url"]
        self.meter_url = self.settings("gateway-1")["meter"]["url"]
        self.is_staked = "stake" in community
        self.messages = []  # Each one that has passed the broker: its topic and its bytes.
        self._zones = len({home["zone"] for home in community["homes"]})
        self._is_sealed = community["market"]["mechanism"] == "sealed"
        self._http = self.enter_context(httpx.Client(trust_env=False, timeout=60))
        self._api_url = f"http://127.0.0.1:{self.settings('aggregator')['api']['port']}"
        self._children = {}
        self._tokens = {}

    def settings(self, name):
        return tomllib.loads((self.folder / f"{name}.toml").read_text())

    def now(self):
        return int((self.folder / "clock").read_text())

    def set_clock(self, unix_time):
        (self.folder / "clock.new").write_text(str(unix_time))
        (self.folder / "clock.new").replace(self.folder / "clock")

    def run(self, command, *, fails=False, **options):
        """Returns what the command printed, parsed if it has `--json`."""
        words = [self._peerwatt, *command.split()]
        done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True, check=False, **options)
        assert done.returncode == int(fails), done.stdout + done.stderr
        return json.loads(done.stdout) if "--json" in words else done.stdout

    def ask(self, command):
        """Runs a command in which `{rpc_url}` and `{meter_url}` stand for this community's."""
        return self.run(command.format(rpc_url=self.rpc_url, meter_url=self.meter_url))

    def withdraw(self, amount, rpc_url=None, **options):
        """As the member who owns home 2."""
        common = f"deployment.toml --rpc-url {rpc_url or self.rpc_url} --key keys/member-2.key --home 2"
        self.run(f"account withdraw {common} {amount}", **options)

    def slot_lines(self, home):
        """The lines for energy in a gateway's own statement."""
        lines = self.run(f"gateway statement gateway-{home}.toml --json")["lines"]
        return [line for line in lines if line["kind"] == "slot"]

    def start(self, name, command, port=None, program=None):
        stack = self.enter_context(ExitStack())
        words = [*(program or [self._peerwatt]), *command.split()]
        child = stack.enter_context(servers.process(words, port, cwd=self.folder))
        self._children[name] = child, stack

    def stop(self, name):
        self._children.pop(name)[1].close()

    def until(self, condition, what):
        def checked():
            for name, (child, _) in self._children.items():
                assert child.poll() is None, f"the {name} has stopped"
            return condition()

        return servers.until(checked, 120, what)

    def start_node(self):
        self.start("node", "chain node node.toml", self.settings("node")["listen"]["port"])

    def start_the_rest(self):
        """Every part but the node. The gateways come last, as they repeat nothing while the clock stands still."""
        if self.is_staked:
            self.start("solver", "solver run solver.toml")
        self.enter_context(meters.serving(int(self.meter_url.rpartition(":")[2]), self.now))
        broker_port = self.settings("simulator")["broker"]["port"]
        self.start("simulator", "simulate simulator.toml", broker_port)
        self.broker = self.enter_context(self._listening(broker_port))
        self.start_aggregator()
        for home in self.homes:
            self.start(
                f"gateway {home}", f"gateway run gateway-{home}.toml", program=self._old_gateway if home % 2 else None
            )
        self.until(lambda: all(self.heard("status", home) for home in self.homes), "the gateways")

    def resume(self):
        """Starts a stopped community whose node is up, and runs it for a slot, in which it catches up."""
        self.start_the_rest()
        self.run_until(self.now() + HOUR)
        self.wait_for_verification()

    def start_aggregator(self, settings="aggregator.toml"):
        def is_healthy():
            with suppress(httpx.TransportError):
                return self._http.get(f"{self._api_url}/v1/health").is_success

        self.start("aggregator", f"aggregator run {settings}")
        self.until(is_healthy, "the aggregator")

    @contextmanager
    def _listening(self, port):
        client, subscribed = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []
        client.on_message = lambda _client, _data, message: self.messages.append((message.topic, message.payload))
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", port)
        client.subscribe("peerwatt/#")
        client.loop_start()
        try:
            self.until(lambda: subscribed, "the broker")
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def heard(self, kind, home):
        """The messages of one type to or from a home."""
        found = (json.loads(payload) for topic, payload in list(self.messages) if topic.endswith(f"/{home}"))
        return [message for message in found if message["type"] == kind]

    def request(self, method, path, login="operator", **options):
        if login and login not in self._tokens:
            session = self.request("POST", "/v1/sessions", None, json={"login": login, "password": PASSWORD})
            self._tokens[login] = session.json()["token"]
        headers = {"Authorization": f"Bearer {self._tokens[login]}"} if login else {}
        answer = self._http.request(method, self._api_url + path, headers=headers, **options)
        assert not answer.is_error, f"{path}: {answer.status_code} {answer.text}"
        return answer

    def get(self, route, login="operator"):
        return self.request("GET", f"/v1/{route}", login).json()

    def rpc(self, method, *params):
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        return self._http.post(self.rpc_url, json=request).json()["result"]

    def events(self, contract, name, first_block):
        (event,) = (entry for entry in self._contracts[contract]["abi"] if entry.get("name") == name)
        topic = f"0x{event_abi_to_log_topic(event).hex()}"
        addresses = list(self.settings("deployment")["code_hashes"])
        query = {"address": addresses, "topics": [[topic]], "fromBlock": first_block, "toBlock": "latest"}
        return self.rpc("eth_getLogs", query)

    def run_until(self, end):
        """Moves the clock on by the hour, each time once the community has done what was due."""
        while self.now() < end:
            next_block = hex(int(self.rpc("eth_blockNumber"), 16) + 1)
            self.set_clock(self.now() + HOUR)
            self.wait_for_last_slot()
            hour = datetime.fromtimestamp(self.now(), UTC).hour
            if self.now() < at(FIRST_DAY, PLAN_HOUR - 24):
                continue
            if hour == PLAN_HOUR and self._is_sealed:
                self._wait_for_events("Bilateral", "Moved", next_block, 1)
            elif hour == PLAN_HOUR:
                self._wait_for_events("CallAuction", "OrdersAccepted", next_block, len(self.homes))
            elif hour == GATE_HOUR and self._is_sealed:
                self._wait_for_events("Bilateral", "Traded", next_block, 1)
            elif hour == GATE_HOUR:
                self._wait_for_events("CallAuction", "Cleared", next_block, 24 * self._zones)

    def _wait_for_events(self, contract, name, first_block, count):
        self.until(lambda: len(self.events(contract, name, first_block)) >= count, f"{count} times {name}")

    def wait_for_last_slot(self):
        """Until the slot that has just ended is stored, and settled too if the market has opened."""
        slot = self.now() // HOUR - 1

        def is_stored():
            return all(any(slot in each["slots"] for each in self.heard("stored", home)) for home in self.homes)

        began = datetime.fromtimestamp(slot * HOUR, UTC)
        if began.date() < FIRST_DAY:
            self.until(is_stored, f"the readings from {began}")
        else:
            wanted = len(self.homes) * (began.hour + 1)
            route = f"days/{began.date()}"
            self.until(lambda: self.get(route)["total"]["readings_settled"] == wanted, f"settlement from {began}")

    def wait_for_verification(self):
        def is_verified():
            return all(home["lines_verified"] == home["lines"] for home in self.get("homes")["items"])

        self.until(is_verified, "the gateways to verify every line")
