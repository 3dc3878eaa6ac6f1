"""A whole day of many homes: signed orders and readings through Mosquitto, planning, and settlement on anvil.

The aggregators are the real command. The gateways are stand-ins in this process, which sign what is proposed and
report it with a forecast error; what a real gateway costs is its own Pi's affair. With no arguments this compares
1,000 homes with 10,000 split between two aggregators; `scale.py 400:1 800:2` picks other sizes.
"""

import random
import resource
import sqlite3
import sys
import tempfile
import threading
import time
import tomllib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import tomli_w

sys.path.insert(0, str(Path(__file__).parents[1]))

from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_chain import deployment as deployments
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_edge import settings as gateway_settings
from peerwatt_market.protocol import messages
from peerwatt_market.protocol.signed import DayOrders, Reading
from peerwatt_runtime import database, keyfile, ports, settings
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.mqtt import Broker, MqttSession
from peerwatt_simulator.trial import demo, trial
from tests.support import servers
from tests.support.commands import PEERWATT
from tests.support.community import CALENDAR, DAY, FIRST_DAY, SET_UP, anvil_clock

_AGE = """
    CREATE TEMP TABLE past AS
        WITH RECURSIVE s (slot) AS (SELECT {first} UNION ALL SELECT slot + 1 FROM s WHERE slot + 1 < {stop})
        SELECT * FROM s;
    BEGIN;
    INSERT INTO readings (home, slot, energy_wh, quality, signature, signer, devices_wh)
        SELECT home, slot, 100 + (slot * home) % 48 * 9, 0, randomblob(65), gateway, 0
        FROM homes, past WHERE slot < {last};
    INSERT INTO lines (home, number, slot, word, transaction_hash)
        SELECT home, slot - {stop}, slot, zeroblob(32), randomblob(32) FROM homes, past;
    INSERT INTO settled (zone, slot, retail, export) SELECT 1, slot, 2, 1 FROM past;
    INSERT INTO tariffs SELECT slot, 2, 1 FROM past;
    INSERT INTO cleared (zone, slot, positions) SELECT 1, slot, hex(zeroblob(1500)) FROM past;
    INSERT INTO orders (zone, first_slot, home, packed, elasticity, tier)
        SELECT 1, slot, home, zeroblob(336), 400, 0 FROM past, homes WHERE (slot - {first}) % 48 = 0;
    INSERT INTO proposals (first_slot, home, proposal, state)
        SELECT first_slot, home, zeroblob(1000), 'accepted' FROM orders;
    COMMIT;
    PRAGMA wal_checkpoint(TRUNCATE);
"""


class StandInGateways:
    """Stand-ins for every gateway, on one MQTT session. They sign whatever is proposed, and verify nothing."""

    def __init__(self, folder: Path, homes: int, port: int) -> None:
        self.deployment = deployments.load(folder / "deployment.toml")
        self._settings = {home: gateway_settings.load(folder / f"gateway-{home}.toml") for home in range(1, homes + 1)}
        self._keys = {home: keyfile.read(its.key) for home, its in self._settings.items()}
        self._topic, self._wake = f"peerwatt/{self.deployment.name}", threading.Event()
        self.session = MqttSession(
            Broker(port=port), "gateways", [f"{self._topic}/down/+"], self._wake, most_waiting=10**5
        )
        self._domain, self._draw = self.deployment.readings_domain, random.Random(1)
        self.orders: dict[int, DayOrders] = {}
        self.stored = self.lines = 0

    def report(self) -> None:
        """Sends each home's status, so that the aggregator plans it."""
        for home, its in self._settings.items():
            self._send(home, messages.Status(its.equipment, its.limits, 0, 0, 0))

    def readings(self, slot: int) -> list[tuple[int, messages.Readings]]:
        """Each home's signed reading for a slot: what it ordered, with some noise."""
        found = []
        for home, key in self._keys.items():
            ordered_wh = self.orders[home].orders[slot - DAY.start][0] if self.orders else 0
            reading = Reading(home, slot, round(ordered_wh + self._draw.gauss(0, 150)))
            found.append(
                (home, messages.Readings([messages.SignedReading(reading, key.sign(self._domain.digest(reading)), 0)]))
            )
        return found

    def publish(self, readings: list[tuple[int, messages.Readings]]) -> None:
        """Sends readings, each on the topic of its home."""
        for home, message in readings:
            self._send(home, message)

    def until(self, done: Callable[[], bool]) -> None:
        """Handles the aggregator's messages until `done`, and exits if that takes 15 minutes."""
        give_up = time.monotonic() + 900
        while not done():
            if time.monotonic() > give_up:
                sys.exit("the run has stalled")
            self._wake.wait(0.05)
            self._wake.clear()
            for packet in self.session.packets():
                self._handle(int(packet.topic.rpartition("/")[2]), messages.decode(bytes(packet.payload)))
            time.sleep(0.02)

    def _handle(self, home: int, message: messages.Up | messages.Down) -> None:
        match message:
            case messages.Proposal(orders=orders):
                self.orders[home] = orders
                self._send(
                    home, messages.Signed(orders, self._keys[home].sign(self.deployment.orders_domain.digest(orders)))
                )
            case messages.Stored():
                self.stored += len(message.slots)
            case messages.Statement():
                self.lines += len(message.lines)

    def _send(self, home: int, message: messages.Message) -> None:
        self.session.publish(f"{self._topic}/up/{home}", messages.encode(message))


class RunningCommunity:
    """A community with its servers up, twelve hours before its first day."""

    def __init__(self, stack: ExitStack, homes: int, aggregators: int, aged_days: int = 0) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "trial"
        broker = stack.enter_context(servers.mosquitto(folder.parent))
        url = stack.enter_context(
            servers.anvil(SET_UP, *servers.FREE_GAS, "--prune-history", 8, "--transaction-block-keeper", 512)
        )
        trial.write(
            trial.Trial(homes=homes, days=(FIRST_DAY, FIRST_DAY), broker_port=broker, unsealed_rpc_url=url), folder
        )
        self._clocks = anvil_clock(url), FileClock(folder / "clock").set
        self.set_time(SET_UP)
        community = settings.load(folder / "community.toml", CommunitySettings)
        contracts = deploy(community, SET_UP, lambda _: None)
        zones = sorted({home.zone for home in community.homes})
        self._records = [folder / f"{number}.db" for number in range(aggregators)]
        if aged_days:
            with database.writing(self._records[0], SCHEMA, contracts.deployment.name) as db:
                ChainFollower(db, contracts).catch_up()
                first = DAY.start - 48 * aged_days
                db.executescript(_AGE.format(first=first, stop=DAY.start, last=CALENDAR.slot_at(SET_UP)))
        for number, port in enumerate(ports.free_ports(aggregators)):
            table = tomllib.loads((folder / "aggregator.toml").read_text())
            table |= {"database": f"{number}.db", "key": f"{number}.key", "api": {"port": port}}
            table |= {"zones": zones[number::aggregators]} if aggregators > 1 else {}
            if number:
                del table["tariff"]
            keyfile.create(folder / f"{number}.key")
            (folder / f"{number}.toml").write_text(tomli_w.dumps(table))
            stack.enter_context(servers.process([PEERWATT, "aggregator", "run", folder / f"{number}.toml"], port))
            servers.until(lambda port=port: demo.is_healthy(settings.Endpoint(port=port)), 600)
        self.gateways = StandInGateways(folder, homes, broker)
        stack.enter_context(self.gateways.session.running())
        self.gateways.until(lambda: self.gateways.session.problem is None and self.count("idle") == aggregators)

    def set_time(self, unix_time: int) -> None:
        """Moves the chain's clock and the aggregators'."""
        for clock in self._clocks:
            clock(unix_time)

    def count(self, rows: str) -> int:
        """Counts `rows`, a table with any WHERE clause, over all the aggregators' databases."""
        total = 0
        for path in self._records:
            db = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
            total += db.execute(f"SELECT count(*) FROM {rows}").fetchone()[0]
            db.close()
        return total


def peak_gb() -> float:
    """The sum of the peaks of this process and of its running children, from Linux's own count."""
    children = Path(f"/proc/self/task/{threading.main_thread().native_id}/children").read_text().split()
    lines = [line for pid in children for line in Path(f"/proc/{pid}/status").read_text().splitlines()]
    kb = sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return (kb + resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 10**6


def day(homes: int, aggregators: int, aged_days: int = 0) -> float:
    """Runs a day from planning to statements, and returns its seconds. `aged_days` of records precede it."""
    with ExitStack() as stack:
        run = RunningCommunity(stack, homes, aggregators, aged_days)
        gateways, began = run.gateways, time.perf_counter()
        gateways.report()
        gateways.until(lambda: run.count("gateways") == homes)
        run.set_time(gateways.deployment.gate(DAY.start) - 55 * 60)
        gateways.until(lambda: run.count(f"proposals WHERE first_slot = {DAY.start} AND state = 'accepted'") == homes)
        ordered = time.perf_counter()
        for done, slot in enumerate(DAY, 1):
            run.set_time(CALENDAR.end(slot))
            gateways.publish(gateways.readings(slot))
            gateways.until(lambda done=done: gateways.lines >= done * homes)  # type: ignore[misc]
            print(
                f"\r{homes} homes: slot {done} of {len(DAY)}, {time.perf_counter() - began:.0f} s",
                end="",
                file=sys.stderr,
            )
        seconds = time.perf_counter() - began
        if (run.count(f"lines WHERE slot >= {DAY.start}"), run.count("missing")) != (homes * len(DAY), 0):
            sys.exit("not every reading was settled")
        print(file=sys.stderr)
        print(
            f"{homes} homes, {aggregators} aggregator(s): {seconds:.0f} s, of which planning and orders "
            f"{ordered - began:.0f} s; {peak_gb():.2f} GB in all processes.",
            flush=True,
        )
    return seconds


def ingest(homes: int = 200, slots: int = 100) -> None:
    """Readings from before the market opens, one to a message, so that nothing but ingest runs."""
    with ExitStack() as stack:
        gateways = RunningCommunity(stack, homes, 1).gateways
        last = CALENDAR.slot_at(SET_UP)
        signed = [gateways.readings(slot) for slot in range(last - slots, last)]
        began = time.perf_counter()
        for done, readings in enumerate(signed):
            gateways.publish(readings)
            gateways.until(lambda done=done: gateways.stored >= (done - 3) * homes)  # type: ignore[misc]
        gateways.until(lambda: gateways.stored == homes * slots)
        print(
            f"Ingest: {homes * slots / (time.perf_counter() - began):,.0f} readings a second. Target: 2,000.",
            flush=True,
        )


def main() -> None:
    """Measures ingest, the cost of old records, and a day of each HOMES:AGGREGATORS on the command line."""
    ingest()
    month, year = day(100, 1, 30), day(100, 1, 365)
    print(f"With a year of records, a day takes {year / month:.2f} times as long as with a month.")
    times = [day(*map(int, size.split(":"))) for size in sys.argv[1:] or ["1000:1", "10000:2"]]
    print("Target for 1,000 homes: 300 s and 2 GB.")
    if len(times) > 1:
        print(f"The last took {times[-1] / times[0]:.1f} times the first. Target for 10,000 homes against 1,000: 12.")


if __name__ == "__main__":
    main()
