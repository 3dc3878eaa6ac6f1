"""Runs a list of jobs, in this process or on every core, and counts the steps done."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import count
from typing import Any, TypeVar

from peerwatt_runtime.errors import PeerwattError

Result = TypeVar("Result")
StepDone = Callable[[], None]

_MOST_PROCESSES = 8
_from_parent: dict[str, Any] = {}  # In a worker: the count of steps done, and the flag that ends it.


def run_jobs(
    jobs: Sequence[Callable[[StepDone], Result]], report: Callable[[int], None], *, worth_processes: bool
) -> list[Result]:
    """Each job's result. A job calls its argument after each of its steps, and `report` is told the steps so far.

    Starting a process takes about a second, so the caller says whether the work is worth that.
    """
    processes = min(os.cpu_count() or 1, _MOST_PROCESSES, len(jobs))
    if worth_processes and processes > 1:
        return _in_processes(jobs, report, processes)
    steps_done = count(1)
    return [job(lambda: report(next(steps_done))) for job in jobs]


def _in_processes(
    jobs: Sequence[Callable[[StepDone], Result]], report: Callable[[int], None], processes: int
) -> list[Result]:
    context = multiprocessing.get_context("spawn")
    steps_done, stop = context.Value("q", 0), context.Value("b", 0)
    pool = ProcessPoolExecutor(processes, context, _start_worker, (steps_done, stop))
    try:
        futures = [pool.submit(job, _count_step) for job in jobs]
        while wait(futures, timeout=0.5).not_done:
            report(steps_done.value)
        return [future.result() for future in futures]
    except BrokenProcessPool:
        raise PeerwattError("one of the study's processes was killed, most likely for want of memory") from None
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


def _start_worker(steps_done: Any, stop: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    _from_parent.update(steps_done=steps_done, stop=stop)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _count_step() -> None:
    if _from_parent["stop"].value:
        raise InterruptedError
    with _from_parent["steps_done"].get_lock():
        _from_parent["steps_done"].value += 1
