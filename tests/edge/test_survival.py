"""The gateway as a process, with a real broker, while things break around it."""

import random
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from itertools import pairwise
from pathlib import Path

import pytest

from peerwatt_edge import health
from peerwatt_edge.meters import sources
from peerwatt_edge.modbus import ModbusBus
from peerwatt_edge.readings.outbox import BACKLOG_SECONDS, RESEND_SECONDS
from peerwatt_market.protocol.messages import MAX_READINGS
from peerwatt_market.statement import Quality
from peerwatt_runtime.ports import free_ports
from tests.support import gateways, servers
from tests.support.commands import PEERWATT
from tests.support.community import CALENDAR, DAY
from tests.support.meters import simulated
from tests.support.node import embedded

FIRST = DAY.start


class InstalledGateway:
    """A gateway's files, with a chain and a simulated meter. The test starts its process and its broker."""

    def __init__(self, stack, folder):
        self.stack, self.folder, (self.port,) = stack, folder, free_ports(1)
        self.deployed = stack.enter_context(embedded(folder))
        self.home = stack.enter_context(simulated(folder, start=CALENDAR.start(FIRST), profile="schneider-iem3000"))
        meter = {"url": self.home.url, "profile": "schneider-iem3000"}
        self.settings = gateways.settings_file(folder, self.deployed, self.port, meter)
        self.database, self.start_wh = folder / "data" / "gateway.db", self.counter_wh()

    def counter_wh(self):
        with closing(ModbusBus(self.home.url)) as bus:
            return sources.on_bus(bus, 1, "schneider-iem3000").read().import_wh

    def start(self, *wrapper):
        command = [*wrapper, PEERWATT, "gateway", "run", self.settings]
        child = self.stack.enter_context(servers.process(command, stderr=subprocess.DEVNULL))
        servers.until(lambda: health.ask(self.database) is not None)
        return child

    def broker(self):
        return servers.mosquitto(self.folder, self.port)

    def aggregator(self):
        return gateways.listening(self.port, self.deployed.deployment)

    def all_arrive(self, aggregator):
        """Waits for every slot that is over, and checks that together they are what the meter counted."""
        slots = list(range(FIRST, CALENDAR.slot_at(self.home.clock())))
        servers.until(lambda: sorted(aggregator.listen()) == slots, what="every reading")
        assert aggregator.total_wh() == self.counter_wh() - self.start_wh


@pytest.fixture
def gateway(tmp_path):
    with ExitStack() as stack:
        yield InstalledGateway(stack, tmp_path)


def has_polled(aggregator):
    """A gateway reports after it has polled."""
    servers.until(lambda: aggregator.listen() is not None and aggregator.others)


def test_sigkill_at_random_moments_loses_no_reading_and_doubles_none(gateway):
    draw = random.Random(5)
    with gateway.broker(), gateway.aggregator() as aggregator:
        child = gateway.start()
        has_polled(aggregator)
        for _ in range(10):
            for _ in range(draw.randrange(1, 12)):
                gateway.home.wait(1800)
                time.sleep(draw.uniform(0, 0.04))
                aggregator.listen()
            child.kill()
            child.wait()
            child = gateway.start()
        gateway.home.wait(1800)
        gateway.all_arrive(aggregator)


def test_a_full_disk_stops_nothing_and_loses_nothing(gateway):
    gateway.database.parent.mkdir()
    mount = 'mount -t tmpfs -o size=1m card "$0" && exec "$@"'
    with gateway.broker(), gateway.aggregator() as aggregator:
        child = gateway.start(servers.tool("unshare"), "-Urm", "sh", "-c", mount, gateway.database.parent)
        has_polled(aggregator)
        gateway.home.wait(1800)
        gateway.all_arrive(aggregator)

        filler = Path(f"/proc/{child.pid}/root{gateway.database.parent}/filler")
        with suppress(OSError):
            filler.write_bytes(bytes(2**20))
        gateway.home.wait(1800)
        assert "disk is full" in servers.until(lambda: health.ask(gateway.database).get("disk"))
        assert list(aggregator.listen()) == [FIRST]

        filler.unlink()
        gateway.home.wait(1800)
        gateway.all_arrive(aggregator)
        assert aggregator.readings[FIRST + 1].reading.quality is Quality.MEASURED


def test_thirty_days_offline_drain_in_order_and_at_a_bounded_rate(gateway):
    child = gateway.start()
    servers.until(lambda: health.ask(gateway.database).get("broker"))
    for _ in range(30):
        gateway.home.wait(24 * 3600)
        time.sleep(0.05)
    child.kill()
    child.wait()
    with gateway.broker(), gateway.aggregator() as aggregator:
        began = time.monotonic()
        gateway.start()
        gateway.all_arrive(aggregator)
        seconds = time.monotonic() - began
    sent = [slot for batch in aggregator.batches for slot in batch]
    assert len(sent) == 30 * 48
    assert all(earlier < later for earlier, later in pairwise(sent))
    assert len(sent) <= MAX_READINGS * (seconds / BACKLOG_SECONDS + 1)


def test_readings_that_a_broker_acknowledged_and_then_lost_are_sent_again(gateway):
    with gateway.broker():
        with gateway.aggregator() as aggregator:
            gateway.start()
            has_polled(aggregator)
            gateway.home.wait(1800)
            # It arrives, so the broker has acknowledged it; but nobody stores it.
            servers.until(lambda: any(hasattr(message, "readings") for _, message in aggregator.link.receive()))
        with gateway.aggregator() as aggregator:
            gateway.home.wait(RESEND_SECONDS)
            servers.until(lambda: FIRST in aggregator.listen())
        gateway.home.wait(1800 - RESEND_SECONDS)
    with gateway.broker(), gateway.aggregator() as restarted:
        restarted.readings = aggregator.readings
        servers.until(lambda: not health.ask(gateway.database).get("broker"))
        gateway.home.wait(1800)
        gateway.all_arrive(restarted)
