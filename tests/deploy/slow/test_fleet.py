"""One community's life, in order: each test goes on from where the one before it ended."""

import configparser
import json
import re
import shutil
import tempfile
import tomllib
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import tomli_w
import yaml

from peerwatt_chain.network.besu import public_key
from peerwatt_market.book import escrow
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import keyfile
from tests.deploy.slow.community import NAME, BootedCommunity
from tests.support.commands import peerwatt_json
from tests.support.community import DAY
from tests.support.servers import ROOT

HOSTS = "main", "home-1", "home-2"
BLOCK_NUMBER = "--json", '{"jsonrpc": "2.0", "id": 1, "method": "eth_blockNumber", "params": []}'
# A release that moves the records to a new format, and then cannot run.
BROKEN = """
def running(settings, wake):
    with sqlite3.connect(settings.database) as db:
        db.execute("PRAGMA user_version = 99")
    raise RuntimeError("this release is broken")
"""
BALANCE = """
from pathlib import Path
from peerwatt_chain import deployment
from peerwatt_chain.light.client import LightClient
from peerwatt_edge import settings
ours = settings.load(Path("/etc/peerwatt/gateway.toml"))
print(LightClient(ours.chain.rpc_url, deployment.load(ours.deployment)).account(ours.home).account.balance)
"""


@pytest.fixture(scope="module")
def booted():
    with ExitStack() as stack:
        made = BootedCommunity(
            stack, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="peerwatt-", dir="/var/tmp")))
        )
        made.play("site.yml", "-vvv")
        yield made


def release(booted, name, addition):
    """This release, with more code at the end of the gateway's module."""
    folder = shutil.copytree(ROOT / "dist", booted.scratch / name)
    (wheel,) = folder.glob("peerwatt-*.whl")
    with zipfile.ZipFile(ROOT / "dist" / wheel.name) as old, zipfile.ZipFile(wheel, "w") as new:
        for entry in old.infolist():
            more = addition.encode() if entry.filename == "peerwatt_edge/gateway.py" else b""
            new.writestr(entry, old.read(entry) + more)
    return f"--extra-vars=peerwatt_release={folder}"


def in_use(host):
    return host.path("/opt/peerwatt/current").readlink()


def unit(host, name, key):
    return host.run(f"systemctl show --value --property={key} {name}")


def registered(booted):
    return {home["home"]: home["gateway"] for home in peerwatt_json("community", "status", booted.folder)["homes"]}


def test_signed_orders_reach_the_chain_before_the_gate(booted):
    booted.pass_slot()
    # The clock stands still meanwhile: the next slot ends at the gate.
    booted.until(lambda: len(booted.records("SELECT home FROM orders")) == 2, "both homes' orders")
    signed = {home: booted.signed_orders(home) for home in (1, 2)}
    assert dict(booted.records("SELECT home, packed FROM orders")) == {home: day.pack() for home, day in signed.items()}


def test_a_reading_goes_over_tls_and_is_settled_and_verified(booted):
    while booted.slot <= DAY.start:
        slot = booted.pass_slot()
        booted.until(
            lambda slot=slot: all(booted.readings(home)[slot] != "queued" for home in (1, 2)), "the aggregator"
        )
    booted.verified(1, 2)
    for home in (1, 2):
        (line,) = booted.statement(home)["lines"]
        assert line["quality"] == "measured"
        assert line["metered_kwh"] > 0
        assert line["cost"] == pytest.approx(line["metered_kwh"] * 0.30)
        assert f"as {home} (p2, c1, k60, u'{home}')" in booted.server.run("journalctl -u mosquitto")


def test_a_second_run_changes_nothing(booted):
    recap = booted.play("site.yml")
    assert {host: recap[host]["changed"] for host in HOSTS} == dict.fromkeys(HOSTS, 0), booted.last_output


def test_a_gateway_has_the_pinned_packages_alone_and_runs_confined(booted):
    pi = booted.gateways[1]
    installed = set(pi.run("/opt/peerwatt/current/bin/pip freeze").lower().split("\n"))
    pinned = set(re.findall(r"^\S+==\S+", (ROOT / "requirements/gateway.txt").read_text(), re.MULTILINE))
    assert {line.replace("_", "-") for line in installed if not line.startswith("peerwatt")} == pinned
    assert not pi.succeeds("command -v cc || command -v gcc")
    process = unit(pi, "peerwatt-gateway", "MainPID")
    assert pi.run(f"stat -c %U /proc/{process}") == "peerwatt"
    status = dict(line.split(":", 1) for line in pi.run(f"cat /proc/{process}/status").splitlines())
    assert pi.run("getent group dialout").split(":")[2] in status["Groups"].split()
    assert (int(status["CapBnd"], 16), int(status["NoNewPrivs"])) == (0, 1)
    assert not pi.succeeds(f"nsenter -t {process} -m touch /etc/peerwatt/keys/other")
    assert unit(pi, "peerwatt-gateway", "WatchdogUSec") == "3min"
    assert pi.succeeds("systemd-analyze security --threshold=25 peerwatt-gateway")
    assert pi.run("systemctl is-enabled systemd-timesyncd") == "enabled"
    assert "max 50.0M" in pi.run("journalctl -u systemd-journald")


def test_nothing_listens_beyond_loopback_without_authentication(booted):
    def open_ports(host):
        rows = [row.split() for row in host.run("cat /proc/net/tcp /proc/net/tcp6").splitlines()]
        listening = [row[1].split(":") for row in rows if row[3] == "0A"]
        return {int(port, 16) for address, port in listening if address != "0100007F"}

    assert open_ports(booted.server) == {22, 443, 8546, 8883}
    assert open_ports(booted.gateways[1]) == {22}
    server = booted.server.address
    assert booted.https(f"https://{server}:8546", *BLOCK_NUMBER)[0] == 401
    assert booted.https(f"https://operator:guess@{server}:8546", *BLOCK_NUMBER)[0] == 401
    assert int(json.loads(booted.https(booted.rpc_url(1), *BLOCK_NUMBER)[1])["result"], 16) > 0
    assert booted.https(f"https://{server}/v1/health")[0] == 404
    assert booted.https(f"https://{server}/v1/homes")[0] == 401


def test_the_operator_signs_in_over_https_and_finds_the_members_by_name(booted):
    api = f"https://{booted.server.address}/v1"
    login = json.dumps({"login": "operator", "password": booted.vault["vault_operator_password"]})
    token = json.loads(booted.https(f"{api}/sessions", "--json", login)[1])["token"]
    status, body = booted.https(f"{api}/homes", "--oauth2-bearer", token)
    assert (status, [home["name"] for home in json.loads(body)["items"]]) == (200, [f"{NAME} 1", f"{NAME} 2"])
    assert not booted.server.path("/etc/peerwatt/keys/operator.key").exists()


def test_the_monitor_writes_to_influxdb_which_asks_for_a_password(booted):
    ask = "python3 -c 'import sys, urllib.request as u; print(u.urlopen(sys.argv[1]).read().decode())' "
    query = ask + '"http://127.0.0.1:8086/query?db=peerwatt&q=SHOW+MEASUREMENTS'
    login = "&u=peerwatt&p=$(cat /etc/peerwatt/keys/influxdb.secret)"
    booted.until(lambda: "values" in booted.server.run(f'{query}{login}"'), "the monitor")
    assert not booted.server.succeeds(f'{query}"')


def test_killed_services_return(booted):
    server = ("peerwatt-node", "peerwatt-aggregator", "peerwatt-monitor", "mosquitto", "nginx")
    units = [(booted.gateways[1], "peerwatt-gateway"), *((booted.server, name) for name in server)]
    for host, name in units:
        host.run(f"systemctl kill --signal=KILL {name}")
    for each in units:
        booted.until(lambda u=each: unit(*u, "NRestarts") != "0" and unit(*u, "ActiveState") == "active", each[1])
    booted.pass_slot()
    booted.verified(1, 2)


def test_upgrades_keep_queued_readings_and_a_broken_one_rolls_back(booted):
    first, second = booted.gateways.values()
    old = in_use(first)
    booted.server.run("systemctl stop peerwatt-aggregator")
    slots = [booted.pass_slot(), booted.pass_slot()]

    recap = booted.play("upgrade.yml", "--limit=gateways", release(booted, "broken", BROKEN), succeeds=False)
    assert (recap["home-1"]["rescued"], recap["home-1"]["failed"]) == (1, 1)
    assert "home-2" not in recap
    assert "this release is broken" in first.run("journalctl -u peerwatt-gateway")
    assert (in_use(first), unit(first, "peerwatt-gateway", "ActiveState")) == (old, "active")

    sound = release(booted, "sound", "# The next release.\n")
    booted.play("upgrade.yml", "--limit=gateways", sound)
    assert old != in_use(first) == in_use(second)
    assert set(first.path("/opt/peerwatt/releases").iterdir()) == {first.path(str(at)) for at in (old, in_use(first))}
    assert [booted.readings(home)[slot] for home in (1, 2) for slot in slots] == ["queued"] * 4

    old = in_use(booted.server)
    assert booted.play("upgrade.yml", sound)["home-1"]["changed"] == 0
    assert in_use(booted.server) != old
    booted.pass_slot()
    booted.verified(1, 2)
    assert {line["quality"] for home in (1, 2) for line in booted.statement(home)["lines"]} == {"measured"}


def test_a_restored_aggregator_has_what_is_not_on_the_chain_and_catches_up(booted):
    before_the_market = "SELECT * FROM readings WHERE slot < ? ORDER BY home, slot", DAY.start
    readings = booted.records(*before_the_market)
    booted.play("backup.yml")
    (backup,) = (booted.folder / "backups").iterdir()
    booted.pass_slot()
    booted.verified(1, 2)
    booted.server.run("systemctl stop peerwatt-aggregator; rm /var/lib/peerwatt/aggregator/*")
    booted.play("restore.yml", "-e", f"backup={backup.name}")
    assert booted.records(*before_the_market) == readings != []
    booted.pass_slot()
    booted.verified(1, 2)
    audit = json.loads(booted.server.run("peerwatt audit --json /etc/peerwatt/aggregator.toml"))
    assert (audit["lines"], audit["differences"]) == (2 * (booted.slot - DAY.start), [])


def test_renewal_gives_one_gateway_a_new_certificate_for_the_same_key(booted):
    def files():
        keys = (pi.path("/etc/peerwatt/keys") for pi in booted.gateways.values())
        return [(folder / name).read_text() for folder in keys for name in ("mqtt.pem", "mqtt.key")]

    before = files()
    assert booted.play("renew.yml", "-e", "home=1")["main"]["changed"] == 0
    assert [old != new for old, new in zip(before, files(), strict=True)] == [True, False, False, False]


def test_a_revoked_gateway_is_shut_out_and_its_zone_goes_on(booted):
    pi = booted.gateways[2]
    booted.play("revoke.yml", "-e", "home=2")
    assert registered(booted)[2] is None
    assert booted.https(booted.rpc_url(2), *BLOCK_NUMBER)[0] == 401
    booted.until(lambda: "certificate verify failed" in booted.server.run("journalctl -u mosquitto"), "a refusal")
    assert not pi.succeeds("/usr/local/lib/peerwatt/health.py gateway --only broker")
    slot = booted.pass_slot()
    booted.verified(1)
    assert booted.readings(2)[slot] == "queued"
    booted.play("site.yml", "-e", "home=2", succeeds=False)
    assert "replace.yml gives home 2 a new key" in booted.last_output


def test_a_new_pi_takes_over_a_dead_ones_balance_and_history(booted):
    pi, before, signed = booted.gateways[2], booted.statement(2)["lines"], booted.signed_orders(2)
    old_key = keyfile.read(pi.path("/etc/peerwatt/keys/gateway.key")).address
    pi.destroy()
    pi.boot()
    booted.play("replace.yml", "-e", "home=2")
    assert registered(booted)[2] == keyfile.read(pi.path("/etc/peerwatt/keys/gateway.key")).address != old_key
    booted.pass_slot()
    booted.verified(1, 2)
    after = booted.statement(2)
    assert after["lines"][: len(before)] == before
    assert after["lines"][-1]["quality"] == "measured"
    balance = json.loads(pi.run(f"SSL_CERT_FILE=/etc/peerwatt/ca.pem /opt/peerwatt/current/bin/python -c '{BALANCE}'"))
    # The dead Pi's orders stand, and so does the escrow for the rest of the day.
    held = sum(escrow(*order) for order in signed.orders[booted.slot - DAY.start :])
    assert held > 0
    assert (balance + held) / 10**9 == pytest.approx(50 - after["cost"])


def test_no_secret_is_printed_and_no_gateways_key_leaves_it(booted):
    born_on_pis = []
    for pi in booted.gateways.values():
        born_on_pis.append(pi.path("/etc/peerwatt/keys/gateway.key").read_text().strip())
        born_on_pis.append(pi.path("/etc/peerwatt/keys/mqtt.key").read_text().splitlines()[2])
    logins = re.findall("{PLAIN}(.+)", booted.server.path("/etc/nginx/peerwatt.logins").read_text())
    influxdb = booted.server.path("/etc/peerwatt/keys/influxdb.secret").read_text()
    assert len(logins) == 3
    printed = booted.output + "".join(host.run("journalctl") for host in (booted.server, *booted.gateways.values()))
    for secret in (*born_on_pis, *logins, influxdb, *booted.vault.values(), *booted.keys):
        assert secret not in printed
    kept = [path.read_text("latin-1") for path in booted.folder.rglob("*") if path.is_file()]
    assert not any(secret in text for secret in born_on_pis for text in kept)


def test_a_removed_home_is_retired_and_leaves_the_inventory(booted):
    pi = booted.gateways[2]
    booted.play("remove.yml", "-e", "home=2")
    assert registered(booted)[2] is None
    assert unit(pi, "peerwatt-gateway", "ActiveState") == "inactive"
    assert not any(pi.path("/etc/peerwatt/keys").iterdir())
    assert [path.name for path in (booted.folder / "inventory/homes").iterdir()] == ["home-1.yml"]
    booted.pass_slot([1])
    booted.verified(1)


def configure_only(booted, role, parts, **outcome):
    """Runs parts of a role whose program cannot be installed here. The play ends before its handlers would run."""
    tasks = [{"ansible.builtin.include_role": {"name": role, "tasks_from": part}} for part in parts]
    play = {"hosts": "server", "become": True, "gather_facts": False, "tasks": [*tasks, {"meta": "end_play"}]}
    folder = shutil.copytree(ROOT / "ansible", booted.scratch / "playbooks", dirs_exist_ok=True)
    (path := folder / f"{role}.yml").write_text(yaml.safe_dump([play]))
    booted.play(path, **outcome)


def test_grafana_is_given_loopback_a_password_and_the_dashboards(booted):
    server = booted.server
    server.run("groupadd --system grafana; mkdir -p /etc/grafana/provisioning")  # As its package would.
    configure_only(booted, "grafana", ["configure"])
    options = configparser.ConfigParser(interpolation=None)
    options.read(server.path("/etc/grafana/grafana.ini"))
    assert options["server"]["http_addr"] == "127.0.0.1"
    assert options["server"]["root_url"] == f"https://{server.address}/grafana/"
    assert not options.getboolean("auth.anonymous", "enabled")
    password_file = re.fullmatch(r"\$__file{(.+)}", options["security"]["admin_password"])[1]
    assert server.path(password_file).read_text() == booted.vault["vault_grafana_password"] not in booted.output
    provisioning = server.path("/etc/grafana/provisioning")
    assert {path.stem for path in provisioning.rglob("*.json")} == {"community", "home", "fleet", "chain"}
    assert "$__file{/etc/grafana/influxdb.secret}" in (provisioning / "datasources/peerwatt.yaml").read_text()


def test_besu_is_given_its_key_its_network_and_loopback(booted):
    server = booted.server
    configure_only(booted, "besu", ["key"], succeeds=False)
    ours = public_key(keyfile.read(server.path("/etc/besu/node.key")))
    assert ours in booted.last_output

    def describe(role):
        others = [
            {"name": f"v{n}", "role": "founder", "public_key": key, "ip": f"192.0.2.{100 + n}"}
            for n, key in enumerate(founders)
        ]
        nodes = [*others, {"name": "main", "role": role, "public_key": ours, "ip": server.address}]
        network = {"version": 1, "chain_id": 4242, "community": "community.toml", "nodes": nodes}
        (booted.folder / "network.toml").write_text(tomli_w.dumps(network))

    founders = [public_key(Key()) for _ in range(4)]
    describe("candidate")
    configure_only(booted, "besu", ["network"], succeeds=False)
    assert "Whoever reaches a validator can vote for it" in booted.last_output
    describe("rpc")
    configure_only(booted, "besu", ["key", "network"])
    options = tomllib.loads(server.path("/etc/besu/config.toml").read_text())
    files = [options[key] for key in options if key.endswith("-file")]
    assert server.succeeds(f"runuser -u besu -- cat {' '.join(files)}")
    assert registered(booted)[1] in server.path(options["permissions-accounts-config-file"]).read_text()
    server.run("systemctl daemon-reload")
    assert "--config-file=/etc/besu/config.toml --rpc-http-host=127.0.0.1" in unit(server, "peerwatt-besu", "ExecStart")
    assert unit(server, "peerwatt-besu", "ProtectSystem") == "strict"


def test_a_home_can_be_removed_although_its_pi_is_gone(booted):
    booted.gateways.pop(1).destroy()
    booted.play("remove.yml", "-e", "home=1")
    assert registered(booted)[1] is None
    assert (booted.folder / "removed/home-1.yml").exists()
