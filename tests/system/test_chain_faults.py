"""A day in which the aggregator's process is killed over its transactions, and loses its chain node."""

import threading
import tomllib
from contextlib import ExitStack, suppress

import tomli_w

from peerwatt_broker.settings import AggregatorSettings
from peerwatt_chain import deployment
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.node.server import NodeSettings
from peerwatt_chain.rpc.jsonrpc import Refused
from peerwatt_edge.settings import GatewaySettings
from peerwatt_market.statement import Line, Quality
from peerwatt_runtime import settings
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator.trial import demo, trial
from peerwatt_simulator.trial.rehearsal import Rehearsal
from tests.support import servers
from tests.support.commands import PEERWATT, peerwatt, peerwatt_json
from tests.support.community import DAY, FIRST_DAY
from tests.support.proxy import HangUp, proxied
from tests.system.test_processes import signed_in

HOMES = 1, 2


class Faults:
    """Strikes at the aggregator's transactions, by their place in the day. The second carries the orders."""

    def __init__(self, first, second, start_aggregator):
        self.first, self.second = first, second
        self.start_aggregator, self.aggregator = start_aggregator, start_aggregator()
        self.due = {2: self.kill_after, 10: self.kill_after, 20: self.kill_before, 28: self.outage}
        self.seen, self.late, self.killed = set(), None, threading.Event()
        first.rules["eth_sendRawTransaction"] = self.send

    def send(self, forward, raw):
        self.seen.add(raw)
        if self.late:
            late, self.late = self.late, None
            with suppress(Refused):
                late()
        return self.due.pop(len(self.seen), lambda send: send())(forward)

    def kill_after(self, forward):
        """The chain has the transaction, and the aggregator never hears of it."""
        forward()
        self.kill()

    def kill_before(self, forward):
        """The transaction is slow, and arrives just ahead of what the next aggregator sends."""
        self.late = forward
        self.kill()

    def outage(self, forward):
        """Both nodes fail, the first with a transaction unanswered. Only the second comes back."""
        forward()
        self.first.down = self.second.down = True
        threading.Timer(3, setattr, (self.second, "down", False)).start()
        raise HangUp

    def kill(self):
        self.aggregator.kill()
        self.killed.set()
        raise HangUp

    def supervise(self):
        if self.killed.is_set():
            self.killed.clear()
            self.aggregator.wait()
            self.aggregator = self.start_aggregator()


def test_nothing_is_paid_twice_or_lost(tmp_path):
    trial.write(trial.Trial(homes=len(HOMES), days=(FIRST_DAY, FIRST_DAY)), tmp_path)
    node = settings.load(tmp_path / "node.toml", NodeSettings).listen
    rehearsal, clock = Rehearsal(tmp_path, FIRST_DAY, FIRST_DAY), FileClock(tmp_path / "clock")
    clock.set(rehearsal.start)
    with ExitStack() as stack:

        def start(words, name, port=None):
            return stack.enter_context(servers.process([PEERWATT, *words.split(), tmp_path / f"{name}.toml"], port))

        start("chain node", "node", node.port)
        assert peerwatt("chain", "deploy", tmp_path / "community.toml").returncode == 0
        proxies, file = [stack.enter_context(proxied(f"http://{node}")) for _ in range(2)], tmp_path / "aggregator.toml"
        file.write_text(tomli_w.dumps(tomllib.loads(file.read_text()) | {"rpc_url": [each.url for each in proxies]}))
        gateways = [settings.load(tmp_path / f"gateway-{home}.toml", GatewaySettings) for home in HOMES]
        start("simulate", "simulator", gateways[0].broker.port)
        faults = Faults(*proxies, lambda: start("aggregator run", "aggregator"))
        api = settings.load(file, AggregatorSettings).api
        servers.until(lambda: demo.is_healthy(api))
        for home in HOMES:
            start("gateway run", f"gateway-{home}")

        rehearsal.run(clock.set, faults.supervise, lambda _: None)

        assert not faults.due
        contracts = Contracts(Connection(f"http://{node}"), deployment.load(tmp_path / "deployment.toml"))
        events = [event for _, batch in contracts.history(0) for event in batch]
        assert sorted(event.values["home"] for event in events if event.name == "OrdersAccepted") == list(HOMES)
        settled = [event.values["lines"] for event in events if event.name == "Settled"]
        recorded = signed_in(file)(f"days/{FIRST_DAY}")["homes"]
        for home, gateway in zip(HOMES, gateways, strict=True):
            lines, account = [Line.unpack(words[home - 1]) for words in settled], contracts.account(home)
            assert [line.slot for line in lines] == list(DAY)
            assert Quality.MISSING not in {line.quality for line in lines}
            assert (account.lines, account.balance) == (48, 1000 * 10**9 - sum(line.cost for line in lines))
            assert [entry.state for entry in demo.checked_lines(gateway, 48, faults.supervise)] == ["verified"] * 48
            statement = peerwatt_json("gateway", "statement", tmp_path / f"gateway-{home}.toml")
            assert statement["cost"] == recorded[str(home)]["cost"] == sum(line.cost for line in lines) / 10**9
