"""A community of a server and two gateways, set up and looked after with the commands of docs/deployment.md."""

import json
import os
import re
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor

import msgspec
import tomli_w
import yaml

from peerwatt_broker.records.schema import SCHEMA
from peerwatt_edge.schema import SCHEMA as GATEWAY_SCHEMA
from peerwatt_market.protocol.messages import Proposal
from peerwatt_runtime import database
from peerwatt_runtime.clock import FileClock
from tests.deploy.slow import images
from tests.deploy.slow.hosts import OPERATOR, Network
from tests.deploy.slow.images import run
from tests.support import servers
from tests.support.commands import PEERWATT
from tests.support.community import CALENDAR, DAY
from tests.support.servers import ROOT

NAME = "Zoë {{ 7 * 7 }}"


class BootedCommunity:
    def __init__(self, stack, scratch):
        with ThreadPoolExecutor() as pool:
            for download in [pool.submit(images.debian), pool.submit(images.wheels, "run.txt")]:
                download.result()
        self.scratch, self.folder, self.output = scratch, scratch / "booted", ""
        self.network = network = Network(stack, scratch)
        self.server = network.host("server", 10, "run.txt")
        self.gateways = {home: network.host(f"pi-{home}", 10 + home, "gateway.txt") for home in (1, 2)}
        self._clock_file, self.slot = scratch / "shared/clock", DAY.start - 4
        FileClock(self._clock_file).set(CALENDAR.start(self.slot))
        self._simulate_meters(stack)
        self._create()
        self._fill_vault()

    def play(self, name, *options, succeeds=True):
        """Returns each host's counts from the recap."""
        variables = {
            "ANSIBLE_HOME": self.scratch / "ansible",
            "ANSIBLE_SSH_ARGS": f"-F {self.scratch}/ssh_config",
            "ANSIBLE_VAULT_PASSWORD_FILE": self.scratch / "vault-password",
        }
        command = [*self.network.inside, PEERWATT.with_name("ansible-playbook"), "-i", self.folder / "inventory"]
        result = subprocess.run(
            [*command, ROOT / "ansible" / name, "--diff", *options],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        self.output += result.stdout
        self.last_output = result.stdout
        assert (result.returncode == 0) == succeeds, result.stdout[-6000:] + self.logs()
        rows = re.findall(r"^(\S+) +: (ok=.*)", result.stdout, re.MULTILINE)
        return {host: {key: int(count) for key, count in re.findall(r"(\w+)=(\d+)", row)} for host, row in rows}

    def logs(self):
        command = "journalctl --no-pager -n 25 -u 'peerwatt-*' -u mosquitto -u nginx -u influxdb"
        return "".join(f"\n\n{host.run(command)}" for host in (self.server, *self.gateways.values()))

    def until(self, condition, what):
        try:
            servers.until(condition, 120, what)
        except AssertionError as error:
            raise AssertionError(f"{error}{self.logs()}") from None

    def pass_slot(self, homes=(1, 2)):
        """Ends a slot, and waits until these gateways have read it."""
        slot, self.slot = self.slot, self.slot + 1
        FileClock(self._clock_file).set(CALENDAR.end(slot))
        for home in homes:
            self.until(lambda home=home: slot in self.readings(home), f"gateway {home} to read slot {slot}")
        return slot

    def readings(self, home):
        """The state of each, by slot."""
        return dict(self._gateway_records(home, "SELECT slot, state FROM readings"))

    def signed_orders(self, home):
        ((proposal,),) = self._gateway_records(home, "SELECT proposal FROM days")
        return msgspec.json.decode(proposal, type=Proposal).orders

    def records(self, query, *values):
        with database.reading(self.server.path("/var/lib/peerwatt/aggregator/aggregator.db"), SCHEMA) as db:
            return db.execute(query, values).fetchall()

    def statement(self, home):
        return json.loads(self.gateways[home].run("peerwatt gateway statement --json /etc/peerwatt/gateway.toml"))

    def verified(self, *homes):
        """Waits until these gateways have verified a line for every market slot so far."""
        starts = {CALENDAR.local(slot).isoformat(timespec="minutes") for slot in range(DAY.start, self.slot)}
        assert starts

        def done(home):
            return starts <= {line["start"] for line in self.statement(home)["lines"] if line["state"] == "verified"}

        for home in homes:
            self.until(lambda home=home: done(home), f"gateway {home} to verify its statement")

    def https(self, url, *options):
        """The status and the body."""
        command = ["curl", "--silent", "--show-error", "--noproxy", "*", "--cacert", self.folder / "authority/ca.pem"]
        body, _, status = run(*self.network.inside, *command, "-w", "\n%{http_code}", *options, url).rpartition("\n")
        return int(status), body

    def rpc_url(self, home):
        return tomllib.loads(self.gateways[home].path("/etc/peerwatt/gateway.toml").read_text())["chain"]["rpc_url"][0]

    def _gateway_records(self, home, query):
        with database.reading(self.gateways[home].path("/var/lib/peerwatt/gateway/gateway.db"), GATEWAY_SCHEMA) as db:
            return db.execute(query).fetchall()

    def _simulate_meters(self, stack):
        homes = [{"listen": {"host": OPERATOR, "port": 5020 + home}} for home in self.gateways]
        table = {"version": 1, "timezone": CALENDAR.timezone, "clock_file": str(self._clock_file), "homes": homes}
        (path := self.scratch / "simulator.toml").write_text(tomli_w.dumps(table))
        stack.enter_context(servers.process([*self.network.inside, PEERWATT, "simulate", path]))

    def _create(self):
        rows = [
            f"{NAME} {home},{host.address},tcp://{OPERATOR}:{5020 + home},50\n" for home, host in self.gateways.items()
        ]
        (members := self.scratch / "members.csv").write_text("Name,Host,Meter,Deposit\n" + "".join(rows))
        options = "--server", self.server.address, "--timezone", CALENDAR.timezone
        run(PEERWATT, "community", "create", self.folder, members, *options)
        settings = self.folder / "community.toml"
        settings.write_text(f'clock_file = "{self._clock_file}"\n{settings.read_text()}')
        rehearsal = {"peerwatt_clock_file": "/srv/shared/clock", "release_steady_seconds": 3}
        (self.folder / "inventory/group_vars/all/rehearsal.yml").write_text(yaml.safe_dump(rehearsal))

    def _fill_vault(self):
        vault, keys = self.folder / "inventory/group_vars/all/vault.yml", self.folder / "keys"
        self.vault = yaml.safe_load(vault.read_text())
        self.keys = [path.read_text().strip() for path in keys.iterdir()]
        (password := self.scratch / "vault-password").write_text("for the test")
        files = vault, keys / "aggregator.key", keys / "tariff.key", *keys.glob("validator-*")
        run(PEERWATT.with_name("ansible-vault"), "encrypt", "--vault-password-file", password, *files, input="")
