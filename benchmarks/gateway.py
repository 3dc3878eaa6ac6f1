"""Measures one gateway process through a rehearsed day: its memory, its commits, and how soon it is ready."""

import os
import socket
import sqlite3
import statistics
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from peerwatt_broker.settings import AggregatorSettings
from peerwatt_edge.settings import load
from peerwatt_runtime import settings
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator import service
from peerwatt_simulator.trial import demo, trial
from peerwatt_simulator.trial.rehearsal import Rehearsal, wait_until

DAY = date(2026, 4, 15)
POLL_SECONDS = 10
COUNTED_SLOTS = 4
STARTS = 7
PEERWATT = sys.executable, "-m", "peerwatt_cli"


@contextmanager
def process(*arguments: str | Path, **environment: str) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs `peerwatt` with these arguments until the block ends."""
    with subprocess.Popen([*PEERWATT, *arguments], env=os.environ | environment, stderr=subprocess.DEVNULL) as child:
        try:
            yield child
        finally:
            child.terminate()


def commits(database: Path) -> int:
    """The frames of SQLite's write-ahead log that end a transaction."""
    log = Path(f"{database}-wal").read_bytes()
    frames = range(32, len(log), 24 + int.from_bytes(log[8:12]))
    return sum(any(log[at + 4 : at + 8]) and log[at + 8 : at + 16] == log[16:24] for at in frames)


def peak_mb(pid: int) -> float:
    """The most memory that a process has had resident, in MB."""
    (line,) = (line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 10**6


def seconds_to_ready(file: Path) -> tuple[float, float]:
    """How long a gateway takes to start. By the clock, and of processor time, which a busy machine disturbs less."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(30)
        began = time.perf_counter()
        with process("gateway", "run", file, NOTIFY_SOCKET="@" + systemd.getsockname()[1:].decode()) as child:
            systemd.recv(100)
            ticks = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
            return time.perf_counter() - began, sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def run_a_day(folder: Path, stack: ExitStack) -> tuple[float, float]:
    """The peak of memory in MB, and the commits a minute in the day's first slots, which pass poll by poll."""
    file, rehearsal, clock = folder / "gateway-1.toml", Rehearsal(folder, DAY, DAY), FileClock(folder / "clock")
    table = tomllib.loads(file.read_text())
    file.write_text(tomli_w.dumps(table | {"home_broker": table["broker"], "home_assistant": {"currency": "EUR"}}))
    clock.set(rehearsal.start)
    stack.enter_context(process("chain", "node", folder / "node.toml"))
    stack.enter_context(service.running(settings.load(folder / "simulator.toml", service.SimulatorSettings)))
    deploy = [*PEERWATT, "chain", "deploy", str(folder / "community.toml")]
    wait_until(lambda: subprocess.run(deploy, capture_output=True).returncode == 0, "the chain", lambda: None)
    stack.enter_context(process("aggregator", "run", folder / "aggregator.toml"))
    api = settings.load(folder / "aggregator.toml", AggregatorSettings).api
    wait_until(lambda: demo.is_healthy(api), "the aggregator", lambda: None)

    gateway, counts = load(file), []
    start, end = (rehearsal.calendar.start(rehearsal.slots[index]) for index in (0, COUNTED_SLOTS))

    def set_time(moment: int) -> None:
        if clock() == start:
            # While a reader is open, the log is never started over.
            reader = stack.enter_context(closing(sqlite3.connect(gateway.database)))
            reader.execute("BEGIN").execute("SELECT count(*) FROM tally").fetchone()
        if clock() in (start, end):
            counts.append(commits(gateway.database))
        while start <= clock() < min(end, moment - POLL_SECONDS):
            clock.set(round(clock()) + POLL_SECONDS)
            time.sleep(0.04)
        clock.set(moment)

    with process("gateway", "run", file) as child:
        rehearsal.run(set_time, lambda: None, lambda _: None)
        if any(entry.state != "verified" for entry in demo.checked_lines(gateway, len(rehearsal.slots), lambda: None)):
            sys.exit("the gateway did not verify its statement")
        return peak_mb(child.pid), (counts[1] - counts[0]) / ((end - start) / 60)


def main() -> None:
    """Prints a gateway's memory, commits and time to start."""
    with TemporaryDirectory() as name, ExitStack() as stack:
        trial.write(trial.Trial(homes=1, days=(DAY, DAY)), Path(name))
        memory_mb, commits_a_minute = run_a_day(Path(name), stack)
        starts = [seconds_to_ready(Path(name) / "gateway-1.toml") for _ in range(STARTS)]
    ready, processor = map(statistics.median, zip(*starts, strict=True))
    for what, figure, target in (
        ("Peak resident memory, MB", memory_mb, 60),
        (f"Seconds until ready, median of {STARTS} ({processor:.2f} of processor time)", ready, 1),
        ("Commits a minute", commits_a_minute, 1),
    ):
        print(f"{what}: {figure:.2f}. Target: at most {target}, {'met' if figure <= target else 'MISSED'}.")


if __name__ == "__main__":
    main()
