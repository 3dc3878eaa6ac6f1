"""A community of separate processes, each with its own clock and its own links, and the means to hurt them."""

import sqlite3
import subprocess
import tomllib
from contextlib import ExitStack, closing

import tomli_w

from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.ports import free_ports
from peerwatt_simulator.trial import trial
from tests.support import servers
from tests.support.commands import PEERWATT, peerwatt, peerwatt_json
from tests.support.fault_run.schedule import GATEWAYS, HOMES
from tests.support.wire import wired

_CLIENTS = "aggregator", *GATEWAYS
_WORDS = {"node": "chain node", "simulator": "simulate", "aggregator": "aggregator run"}
_MOSQUITTO = "listener {} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"


class FaultableCommunity(ExitStack):
    def __init__(self, folder, seed, days):
        super().__init__()
        self.folder, self._children = folder, {}
        (broker_port,) = free_ports(1)
        trial.write(trial.Trial(homes=len(HOMES), seed=seed, days=days, broker_port=broker_port), folder)
        (folder / "logs").mkdir()
        (folder / "mosquitto.conf").write_text(_MOSQUITTO.format(broker_port))
        self._ports = {"broker": broker_port, "node": self.settings("node")["listen"]["port"]}
        self._ports["simulator"] = self.settings("simulator")["homes"][-1]["listen"]["port"]
        self.rpc_url = f"http://127.0.0.1:{self._ports['node']}"
        self.broker_links = {
            name: self.enter_context(wired(broker_port, mqtt=True, seed=f"{seed}/{name}")) for name in _CLIENTS
        }
        self.chain_links = {name: self.enter_context(wired(self._ports["node"])) for name in _CLIENTS}
        self._clocks = {name: FileClock(folder / f"clock-{name}") for name in (*_CLIENTS, "node")}
        self._true_clock = FileClock(folder / "clock")
        self._rewire()
        self.callback(lambda: [self._kill(name) for name in list(self._children)])

    def settings(self, name):
        return tomllib.loads((self.folder / f"{name}.toml").read_text())

    def rows(self, name, query, *values):
        """From a process's own database."""
        with closing(sqlite3.connect(f"file:{self.folder}/data/{name}.db?mode=ro", uri=True)) as db:
            return db.execute(query, values).fetchall()

    def meter_wh(self, home):
        shown = peerwatt_json(
            "meter", "read", self.settings(f"gateway-{home}")["meter"]["url"], "--profile", "eastron-sdm630"
        )
        return shown["import_wh"] - shown["export_wh"]

    def open(self, now):
        self.set_time(now, [])
        self._keep_running(["broker", "node", "simulator"])
        deployed = peerwatt("chain", "deploy", self.folder / "community.toml")
        assert deployed.returncode == 0, deployed.stderr
        self.suffer([])

    def set_time(self, now, faults):
        skews = {fault.target: fault.detail for fault in faults if fault.kind == "skew"}
        self._true_clock.set(now)
        for name, clock in reversed(self._clocks.items()):
            clock.set(now + skews.get(name, 0))

    def suffer(self, faults):
        """Makes these the faults that are on, and waits until all else is up and connected."""

        def struck(*kinds):
            return {fault.target for fault in faults if fault.kind in kinds}

        dead = struck("kill")
        for name in dead & self._children.keys():
            self._kill(name)
        for name in GATEWAYS:
            glitches = [fault.detail for fault in faults if (fault.kind, fault.target) == ("glitch", name)]
            (self.folder / "faults.new").write_text(" ".join(glitches))
            (self.folder / "faults.new").replace(self.folder / f"faults-{name}")
        for name, link in self.broker_links.items():
            link.mischief = {kind for kind in ("duplicate", "reorder", "drop") if name in struck(kind)}
            link.cut(name in struck("cut broker link"))
            self.chain_links[name].cut(name in struck("cut chain link"))
        self._keep_running([name for name in ("broker", "node", *_CLIENTS) if name not in dead])
        for name in set(_CLIENTS) - struck("kill", "cut broker link") if "broker" not in dead else ():
            self._await(lambda name=name: self.broker_links[name].subscribed, f"{name} to subscribe")

    def watch(self):
        for name, child in self._children.items():
            assert child.poll() is None, f"{name} has died:\n{self._log(name).read_text()[-3000:]}"

    def tracebacks(self):
        return [log.stem for log in (self.folder / "logs").iterdir() if "Traceback" in log.read_text()]

    def _keep_running(self, names):
        started = [name for name in names if name not in self._children]
        for name in started:
            command = [PEERWATT, *_WORDS.get(name, "gateway run").split(), self.folder / f"{name}.toml"]
            if name == "broker":
                command = [servers.tool("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            with self._log(name).open("a") as log:
                self._children[name] = subprocess.Popen(command, stdout=log, stderr=log)
        for name in self._ports.keys() & started:
            self._await(lambda name=name: servers.is_open(self._ports[name]), f"{name} to listen")

    def _await(self, condition, what):
        servers.until(lambda: self.watch() or condition(), 120, what)

    def _kill(self, name):
        child = self._children.pop(name)
        child.kill()
        child.wait()

    def _log(self, name):
        return self.folder / "logs" / f"{name}.log"

    def _rewire(self):
        tables = {name: self.settings(name) for name in (*self._clocks, "simulator")}
        for name in self._clocks:
            tables[name]["clock_file"] = f"clock-{name}"
        for name in _CLIENTS:
            tables[name]["broker"]["port"] = self.broker_links[name].port
            tables[name].get("chain", tables[name])["rpc_url"] = f"http://127.0.0.1:{self.chain_links[name].port}"
        for name, home in zip(GATEWAYS, tables["simulator"]["homes"], strict=True):
            home |= {"faults": f"faults-{name}", "start_kwh": 2000}
        for name, table in tables.items():
            (self.folder / f"{name}.toml").write_text(tomli_w.dumps(table))
