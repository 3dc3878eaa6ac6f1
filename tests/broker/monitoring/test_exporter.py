"""Faults and outages, with an aggregator on anvil and a real InfluxDB."""

import subprocess
from contextlib import ExitStack, closing
from urllib.parse import parse_qs, urlsplit

import pytest
import requests
import tomli_w

from peerwatt_broker.monitoring import blocks, exporter, slots
from peerwatt_broker.monitoring.influx import Influx, point
from peerwatt_broker.monitoring.settings import MonitorSettings
from peerwatt_broker.records.web.web_store import WebStore
from peerwatt_broker.settlement import reviews
from peerwatt_market.home import Equipment
from peerwatt_market.protocol.messages import Readings, Status
from peerwatt_market.statement import Quality
from peerwatt_runtime import settings
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.ports import free_ports
from tests.broker.conftest import LIMITS, make_stepped, stepped, with_short_wait  # noqa: F401
from tests.broker.monitoring.servers import PASSWORD, InfluxDB, mock, write_settings
from tests.support.commands import PEERWATT, one_message
from tests.support.community import CALENDAR, DAY
from tests.support.servers import process, until

FIRST = DAY.start
SPAN = CALENDAR.start(FIRST) - 86400, CALENDAR.start(FIRST) + 86400


class MonitoredCommunity:
    """Three homes, at 0.30 retail and 0.10 export, and their monitor."""

    def __init__(self, community, folder):
        self.stepped, self.folder, self.influx = community, folder, InfluxDB(folder)
        self.clock, self.server = FileClock(folder / "clock"), ExitStack()
        self.clock.set(community.now)
        self.use_node(community.settings.rpc_url)
        self.file = write_settings(folder, self.influx.url)

    def use_node(self, url):
        aggregator = {
            "version": 1,
            "key": "unread.key",
            "database": "aggregator.db",
            "deployment": "deployment.toml",
            "rpc_url": url,
            "broker": {"port": 1},
            "api": {"port": 1},
            "clock_file": "clock",
        }
        (self.folder / "aggregator.toml").write_text(tomli_w.dumps(aggregator))

    def start_influx(self):
        self.server.enter_context(self.influx.running())

    def beat(self, *homes, **status):
        fields = {"next_line": 0, "lines_verified": 0, "lines_disputed": 0} | status
        self.stepped.step(*[(home, Status(Equipment(), LIMITS, **fields)) for home in homes])

    def export(self, at=None):
        """A new monitor each time, so that only what is on disk carries over."""
        self.clock.set(at or self.stepped.now)
        with exporter.running(settings.load(self.file, MonitorSettings)) as running:
            running.sample()
            while running.send():
                pass
        return running

    def alerts(self, at=None):
        assert self.export(at).problems.current() == {}
        return self.influx.alerts(at or self.stepped.now)

    def shown(self, dashboard, home=None):
        return self.influx.dashboard(dashboard, *SPAN, home)

    def count(self, field, measurement):
        found = self.influx.query(f"SELECT count({field}) FROM {measurement}")
        return found[0]["values"][0][1] if found else 0


@pytest.fixture
def monitored(stepped, tmp_path):  # noqa: F811
    made = MonitoredCommunity(stepped, tmp_path)
    with made.server:
        made.start_influx()
        yield made


def test_a_silent_gateway_alerts_but_does_not_make_its_zone_late_before_the_deadline(monitored):
    community, end = monitored.stepped, CALENDAR.end(FIRST)
    community.report(FIRST, [-1000, 1000, None])
    monitored.beat(1, 2)
    assert monitored.alerts() == {"Silent gateway": {"3": 30}}  # It has never reported.
    monitored.beat(3)
    community.step(at=end + 15 * 60)
    monitored.beat(1, 2)
    assert monitored.alerts() == {}
    community.step(at=end + 60 * 60)
    monitored.beat(1, 2, readings_queued=4)
    assert monitored.alerts() == {"Silent gateway": {"3": 60}}
    fleet, delay = monitored.shown("fleet"), monitored.shown("chain")["Settlement delay"]
    assert (delay[community.now, "Waiting"], delay[community.now, "Late"]) == (60, 0)
    assert fleet["Gateways"] == {"Enrolled": 3, "Reporting": 2}
    assert fleet["Silent gateways"] == {(end, "Silent"): 1, (end + 900, "Silent"): 0, (end + 3600, "Silent"): 1}
    assert fleet["Backlog"][community.now, "Readings queued"] == 8
    assert monitored.alerts(at=community.deployed.deployment.deadline(FIRST) + 16 * 60)["Late settlement"] == {"1": 16}


def test_a_revoked_gateway_is_not_silent(monitored):
    community = monitored.stepped
    community.deployed.contracts.registry.send(community.deployed.operator, "revokeGateway", 3)
    community.report(FIRST, [0, 0, None])
    monitored.beat(1, 2)
    assert monitored.alerts() == {}
    assert monitored.shown("fleet")["Gateways"] == {"Enrolled": 2, "Reporting": 2}


def test_a_slot_with_all_its_readings_is_late_until_it_is_settled(monitored, monkeypatch):
    community = monitored.stepped
    with monkeypatch.context() as patch:
        patch.setattr("peerwatt_broker.settlement.settler.Settler.settle", lambda *_, **__: False)
        community.report(FIRST, [-1000, 1000, 0], at=CALENDAR.end(FIRST) + 20 * 60)
        monitored.beat(1, 2, 3)
        assert monitored.alerts() == {"Late settlement": {"1": 20}}
    community.step(at=community.now + 60)
    assert monitored.alerts() == {}
    assert monitored.influx.alerts(community.now + 16 * 60) == {"Late settlement": "NoData"}


@with_short_wait
def test_a_held_reading_alerts_until_it_is_released_and_then_counts_in_its_own_slot(monitored):
    community, deployed = monitored.stepped, monitored.stepped.deployed
    community.step((3, Readings([deployed.reading(3, FIRST, 5000, Quality.HELD)])), at=CALENDAR.end(FIRST))
    community.report(FIRST, [-1000, 1000, None])
    monitored.beat(1, 2, 3)
    assert monitored.alerts() == {"Held reading": {"3": 1}}
    assert monitored.shown("fleet")["Needs attention"]["Held readings"] == 1
    assert monitored.shown("community")["Money"] == pytest.approx({"Cost": 0, "Grid only": 0.2, "Saved": 0.2})
    reviews.release(community.db, deployed.contracts, deployed.operator, 3, FIRST, "checked")
    community.pass_the_wait()
    monitored.beat(1, 2, 3)
    assert monitored.alerts() == {}
    assert monitored.shown("community")["Money"] == pytest.approx({"Cost": 1.5, "Grid only": 1.7, "Saved": 0.2})
    assert monitored.shown("home", 3)["Energy by slot"][CALENDAR.start(FIRST), "From the grid"] == 4.167


def test_a_late_reading_is_added_to_its_slot(monitored):
    community = monitored.stepped
    community.report(FIRST, [-1000, 1000, None], at=community.deployed.deployment.deadline(FIRST))
    monitored.export()
    assert monitored.shown("fleet")["Needs attention"]["Missing readings"] == 1
    community.report(FIRST, [None, None, 2000], at=community.now + 60)
    monitored.export()
    assert monitored.shown("fleet")["Needs attention"]["Missing readings"] == 0
    assert monitored.shown("community")["Energy"] == {"Between neighbours": 1, "From the grid": 2, "To the grid": 0}


def test_a_disputed_line_alerts_and_the_gateways_words_stay_text(monitored):
    monitored.stepped.report(FIRST, [-1000, 1000, 0])
    monitored.beat(1, 3)
    monitored.beat(2, lines_disputed=1, problems={"statement": 'two\nlines, "quoted" \\'})
    assert monitored.alerts() == {"Failed verification": {"2": 1}}
    fleet = monitored.shown("fleet")
    assert fleet["Each gateway"]["2", "Problems"] == 'statement: two lines, "quoted" \\'
    assert fleet["Needs attention"]["Disputed lines"] == 1
    assert fleet["Backlog"][monitored.stepped.now, "Lines unverified"] == 2


def test_a_members_name_stays_text(monitored):
    store = WebStore(monitored.stepped.settings.database, monitored.stepped.deployed.deployment.name)
    names = [
        'O\'Neil, "Flat" 2 a=b',
        "ends in \\",
        '\\"',
        "\\\\",
        '",held=9 1',
        "Zoë 李 🏠",
        "42",
        "true",
        "<b>$home",
        "",
    ]
    for minute, name in enumerate(names):
        store.rename(1, name)
        assert monitored.export(monitored.stepped.now + 60 * minute).refused == 0
        assert monitored.shown("home", 1)["Account"]["Member"] == name
    assert monitored.count("held", "gateway") == 3 * len(names)
    assert len(monitored.influx.query("SHOW SERIES FROM gateway")[0]["values"]) == 3


def test_an_outage_loses_no_point_and_settlement_goes_on(monitored, monkeypatch):
    monkeypatch.setattr(slots, "_LINES_A_BATCH", 7)
    monkeypatch.setattr(blocks, "_BLOCKS_A_BATCH", 4)
    community = monitored.stepped
    for slot in range(FIRST, FIRST + 8):
        if slot == FIRST + 1:
            monitored.server.close()
        community.report(slot, [-1000, 1500, 0])
        problems = monitored.export().problems.current()
    assert problems == {"influxdb": f"no answer from InfluxDB at {monitored.influx.url}: Connection refused"}
    assert "Connection refused" in one_message("monitor", "export", monitored.file)
    monitored.start_influx()
    assert monitored.count("cost", "home_slot") == 3
    monitored.export()
    assert (monitored.count("cost", "home_slot"), monitored.count("held", "gateway")) == (24, 24)
    head = community.deployed.contracts.connection.head()
    assert monitored.count("gas", "block") == head - max(community.deployed.deployment.first_block, 1) + 1
    assert monitored.export().written == 5  # One new sample: three gateways, the zone and the chain.
    before = monitored.shown("community")
    assert before["Energy"] == {"Between neighbours": 8, "From the grid": 4, "To the grid": 0}
    (monitored.folder / "monitor.db").unlink()
    assert monitored.export().written > 24
    assert monitored.shown("community") == before


def test_only_the_oldest_samples_are_dropped_before_the_disk_fills(monitored, monkeypatch):
    monkeypatch.setattr(exporter, "_MAX_SAMPLE_BYTES", 1000)
    monitored.server.close()
    times = [monitored.stepped.now + 60 * minute for minute in range(12)]
    assert "oldest are dropped" in [monitored.export(at).problems.current() for at in times][-1]["backlog"]
    monitored.start_influx()
    monitored.export(times[-1])
    kept = [at for at, _ in monitored.influx.query("SELECT head FROM chain")[0]["values"]]
    assert 1 < len(kept) < len(times)
    assert kept == times[-len(kept) :]


def test_the_rest_is_sent_while_the_chain_node_is_down(monitored):
    monitored.stepped.report(FIRST, [-1000, 1000, 0])
    monitored.use_node(f"http://127.0.0.1:{free_ports(1)[0]}")
    assert list(monitored.export().problems.current()) == ["chain"]
    assert (monitored.count("cost", "home_slot"), monitored.count("held", "gateway")) == (3, 3)


def test_a_wrong_account_or_database_is_named_and_moves_no_cursor(monitored):
    monitored.stepped.report(FIRST, [-1000, 1000, 0])
    write_settings(monitored.folder, monitored.influx.url, username="reader")
    assert "may write" in monitored.export().problems.current()["influxdb"]
    write_settings(monitored.folder, monitored.influx.url)
    monitored.export()
    assert monitored.count("cost", "home_slot") == 3
    loaded = settings.load(write_settings(monitored.folder, monitored.influx.url, database="other"), MonitorSettings)
    with closing(Influx(loaded.influxdb)) as influx, pytest.raises(PeerwattError, match="create the database"):
        influx.write([point("m", {}, {"x": 1}, 1)])


def test_a_point_that_can_never_be_stored_is_counted_and_does_not_block_the_rest(monitored, caplog):
    foreign = f"zone_slot,zone=9 cost=1i {CALENDAR.start(FIRST)}"
    given = {"db": "peerwatt", "precision": "s"}
    assert requests.post(
        f"{monitored.influx.url}/write", foreign, params=given, auth=("writer", PASSWORD), timeout=30
    ).ok
    monitored.stepped.report(FIRST, [-1000, 1000, 0])
    running = monitored.export()
    assert (running.refused, running.problems.current(), monitored.count("cost", "home_slot")) == (1, {}, 3)
    assert "field type conflict" in caplog.text
    assert monitored.export().refused == 0


def test_the_service_waits_for_influxdb_and_follows_settlement(monitored):
    monitored.server.close()
    with process([PEERWATT, "monitor", "run", monitored.file], stderr=subprocess.PIPE, text=True) as service:
        assert "running" in service.stderr.readline()
        assert "no answer from InfluxDB" in service.stderr.readline()
        monitored.stepped.report(FIRST, [-1000, 1000, 0])
        monitored.clock.set(monitored.stepped.now)
        monitored.start_influx()
        until(lambda: (monitored.count("cost", "home_slot"), monitored.count("held", "gateway")) == (3, 6))
    assert service.returncode == 0


def test_version_2_gets_a_token_and_its_failures_are_told_apart(tmp_path):
    requests_seen, answers = [], [(413, b""), (204, b""), (422, {"message": "partial write: beyond it dropped=1"})]

    def answer(_, path, headers, body):
        requests_seen.append((urlsplit(path), headers["Authorization"], body.decode()))
        return answers.pop(0)

    points = [point("m", {"home": 1}, {"x": 0, "unknown": None}, 1), point("m", {"home": 2}, {"x": 2.5}, 1)]
    with mock(answer) as url:
        loaded = settings.load(write_settings(tmp_path, url, org="our street"), MonitorSettings)
        with closing(Influx(loaded.influxdb)) as influx:
            assert influx.write(points) == 1
            for status in (400, 404, 429, 503):
                answers.append((status, b"<html>"))
                with pytest.raises(PeerwattError, match=f"answers {status}"):
                    influx.write(points)
    address, authorization, _ = requests_seen[0]
    assert (address.path, authorization) == ("/api/v2/write", f"Token {PASSWORD}")
    assert parse_qs(address.query) == {"org": ["our street"], "bucket": ["peerwatt"], "precision": ["ns"]}
    assert [body for *_, body in requests_seen[1:3]] == ["m,home=1 x=0 1000000000", "m,home=2 x=2.5 1000000000"]
