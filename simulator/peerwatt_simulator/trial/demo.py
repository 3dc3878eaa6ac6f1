"""A whole market on one machine: the production code over real sockets, on a simulated clock."""

import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from peerwatt_broker import service as aggregator_service
from peerwatt_broker.records.schema import SCHEMA as AGGREGATOR_SCHEMA
from peerwatt_broker.settings import AggregatorSettings
from peerwatt_broker.settlement import results
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import CommunitySettings
from peerwatt_chain.node import server as node
from peerwatt_edge.schema import SCHEMA as GATEWAY_SCHEMA
from peerwatt_edge.settings import GatewaySettings
from peerwatt_edge.trading import statement
from peerwatt_market.home import Equipment
from peerwatt_market.statement import Kind
from peerwatt_runtime import database, loop, settings
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.settings import Endpoint
from peerwatt_simulator import service as simulator
from peerwatt_simulator.trial import gateways, trial
from peerwatt_simulator.trial.rehearsal import Rehearsal, wait_until


@dataclass(frozen=True)
class DemoHomeResult:
    """What one home traded in a demo, and how much of its statement its gateway verified."""

    home: int
    equipment: Equipment
    totals: results.Totals
    lines: int  # Posted to its statement.
    verified_by_kind: Counter[Kind]  # As the gateway's own records have it.

    @property
    def verified(self) -> int:
        """How many slots' lines the gateway verified."""
        return self.verified_by_kind[Kind.SLOT]

    @property
    def lines_verified(self) -> int:
        """How many lines of any kind the gateway verified."""
        return self.verified_by_kind.total()


@dataclass(frozen=True)
class DemoResult:
    """A demo's figures, and handles on the community, which is still running."""

    data: str  # Where the homes' load and weather come from.
    slots: int
    total: results.Totals
    homes: list[DemoHomeResult]
    gas: int  # Used since the contracts were deployed.
    aggregator: AggregatorSettings
    later_slots: range  # Those of the trial's `days_after`.
    run_until: Callable[[int], None]  # Moves the clock on to the start of one of them.


@contextmanager
def running(wanted: trial.Trial, progress: Callable[[str], None]) -> Iterator[DemoResult]:
    """Runs the trial's days, and keeps the community up until the block ends."""
    if wanted.days is None:
        raise ValueError("a demo needs days to rehearse")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="peerwatt-")))
        progress("Making keys and homes")
        data = trial.write(wanted, folder)
        first_day, last_day = wanted.days
        clock = FileClock(folder / "clock")
        rehearsal = Rehearsal(folder, first_day, last_day + timedelta(wanted.days_after))
        slots = range(rehearsal.slots.start, rehearsal.calendar.day(last_day).stop)
        clock.set(rehearsal.start)

        stack.enter_context(node.running(settings.load(folder / "node.toml", node.NodeSettings)))
        stack.enter_context(simulator.running(settings.load(folder / "simulator.toml", simulator.SimulatorSettings)))
        connection = deploy(settings.load(folder / "community.toml", CommunitySettings), clock(), progress).connection
        deployed_at_block = connection.head()

        aggregator = settings.load(folder / "aggregator.toml", AggregatorSettings)
        check_aggregator = stack.enter_context(_aggregating(aggregator))
        wait_until(lambda: is_healthy(aggregator.api), "the aggregator", check_aggregator)
        files = [folder / f"gateway-{home}.toml" for home in range(1, wanted.homes + 1)]
        check_gateways = stack.enter_context(gateways.running(files))

        def watch() -> None:
            check_aggregator()
            check_gateways()

        rehearsal.run(clock.set, watch, progress, slots.stop)
        progress("Verifying statements")
        gateway_settings = [settings.load(file, GatewaySettings) for file in files]
        with database.reading(aggregator.database, AGGREGATOR_SCHEMA) as db:
            settled, posted = results.over(db, slots, wanted.terms.scope), results.homes(db)
        homes = []
        for gateway, home in zip(gateway_settings, posted, strict=True):
            checked = checked_lines(gateway, home.lines, watch)
            kinds = Counter(entry.line.kind for entry in checked if entry.state == "verified")
            totals = settled.homes[home.home]
            homes.append(DemoHomeResult(home.home, gateway.equipment, totals, home.lines, kinds))
        gas = _gas_since(connection, deployed_at_block)
        later_slots = range(slots.stop, rehearsal.slots.stop)
        run_until = partial(rehearsal.run, clock.set, watch, lambda _: None)
        yield DemoResult(data, len(slots), settled.total, homes, gas, aggregator, later_slots, run_until)


def is_healthy(api: Endpoint) -> bool:
    """Whether an aggregator answers at that address. It pauses before a no, so that it can be asked in a loop."""
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with without_proxy.open(f"http://{api}/v1/health", timeout=5):
            return True
    except OSError:
        time.sleep(0.05)
        return False


def checked_lines(gateway: GatewaySettings, lines: int, watch: Callable[[], None]) -> list[statement.Entry]:
    """Waits until a gateway has checked that many lines, and returns what it found."""

    def checked() -> list[statement.Entry]:
        with database.reading(gateway.database, GATEWAY_SCHEMA) as db:
            return [entry for entry in statement.entries(db) if entry.state != "pending"]

    wait_until(lambda: len(checked()) >= lines, f"gateway {gateway.home} to check its statement", watch)
    return checked()


@contextmanager
def _aggregating(aggregator_settings: AggregatorSettings) -> Iterator[Callable[[], None]]:
    """Runs the aggregator on a thread. Yields a check that raises whatever has ended it."""
    wake, stop = threading.Event(), threading.Event()
    with aggregator_service.running(aggregator_settings, wake) as aggregator, ThreadPoolExecutor(1) as pool:
        steps = pool.submit(loop.run, aggregator.step, wake, rehearsal=True, until=stop.is_set)
        try:
            yield lambda: steps.result() if steps.done() else None
        finally:
            stop.set()


def _gas_since(connection: Connection, block: int) -> int:
    return sum(connection.web3.eth.get_block(n)["gasUsed"] for n in range(block + 1, connection.head() + 1))
