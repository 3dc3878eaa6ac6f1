"""Simulates a list of cases, in this process or on every core, and counts the days done."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import count
from typing import Any

from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.inputs import RetailerInputs
from peerwatt_simulator.study.run import Case, CaseRecord, simulate

Job = tuple[RetailerInputs, Case]
SimulateAll = Callable[[list[Job]], list[CaseRecord]]

_MOST_PROCESSES = 8
_from_parent: dict[str, Any] = {}  # In a worker: the count of days done, and the flag that ends it.


@contextmanager
def in_turn(report: Callable[[int], None]) -> Iterator[SimulateAll]:
    """Yields a function that simulates jobs one after another. `report` is told the days done so far."""
    days_done = count(1)
    yield lambda jobs: [simulate(inputs, case, lambda: report(next(days_done))) for inputs, case in jobs]


@contextmanager
def in_processes(report: Callable[[int], None]) -> Iterator[SimulateAll]:
    """As `in_turn`, with the jobs side by side in child processes, which end with the block."""
    context = multiprocessing.get_context("spawn")
    days_done, stop = context.Value("q", 0), context.Value("b", 0)
    pool = ProcessPoolExecutor(min(os.cpu_count() or 1, _MOST_PROCESSES), context, _start_worker, (days_done, stop))

    def simulate_all(jobs: list[Job]) -> list[CaseRecord]:
        futures = [pool.submit(simulate, inputs, case, _count_day) for inputs, case in jobs]
        while wait(futures, timeout=0.5).not_done:
            report(days_done.value)
        return [future.result() for future in futures]

    try:
        yield simulate_all
    except BrokenProcessPool:
        raise PeerwattError("one of the study's processes was killed, most likely for want of memory") from None
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


def _start_worker(days_done: Any, stop: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    _from_parent.update(days_done=days_done, stop=stop)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _count_day() -> None:
    if _from_parent["stop"].value:
        raise InterruptedError
    with _from_parent["days_done"].get_lock():
        _from_parent["days_done"].value += 1
