"""The cases that a study compares, and running them on every core."""

import multiprocessing
import os
import signal
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from peerwatt_market.terms import Terms
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.inputs import Inputs
from peerwatt_simulator.study.run import Case, CaseRecord, simulate
from peerwatt_simulator.study.scenario import Scenario

GRID = Case("grid only", solar=False, batteries=False, planned=False)
SOLAR = Case("solar", batteries=False, planned=False)
UNPLANNED = Case("solar and batteries, unplanned", planned=False)
ALONE = Case("planned, no trading")
FORESIGHT = "perfect foresight"

_WORTH_PROCESSES = 2000  # Home-days in all cases together.
_MOST_PROCESSES = 8

_Job = tuple[Inputs, Case]
_shared: dict[str, Any] = {}  # In a worker: the count of days done, and the flag that ends it.


def of(scenario: Scenario) -> list[Case]:
    """Each of the first four adds one thing to the one before. Then come the markets, and perfect foresight."""
    markets, seen = [], Counter([GRID.name, SOLAR.name, UNPLANNED.name, ALONE.name, FORESIGHT])
    for terms in scenario.markets:
        name = terms.name or f"{terms.mechanism}, {terms.adjustment}"
        seen[name] += 1
        markets.append(Case(name if seen[name] == 1 else f"{name} ({seen[name]})", terms))
    ideal = Terms(network=scenario.markets[0].network, carbon=scenario.markets[0].carbon) if markets else None
    return [GRID, SOLAR, UNPLANNED, ALONE, *markets, Case(FORESIGHT, ideal, foresight=True)]


def headline(cases: list[Case]) -> Case:
    """The first market, if there is one."""
    return next((case for case in cases if case.terms and not case.foresight), ALONE)


def run(retailers: list[Inputs], progress: Callable[[str], None]) -> dict[Case, list[CaseRecord]]:
    """Each case's records, by retailer."""
    scenario = retailers[0].scenario
    cases, records = of(scenario), {}
    homes = sum(len(inputs.households) for inputs in retailers)
    total = len(cases) * len(retailers) * scenario.days

    def report(days: int) -> None:
        progress(f"Simulating {len(cases)} cases: {100 * days // total} %")

    with _runner(homes * scenario.days * len(cases) >= _WORTH_PROCESSES, report) as run_all:
        if scenario.tariff.game:
            first = headline(cases)
            records[first] = run_all([(inputs, replace(first, sets_prices=True)) for inputs in retailers])
            retailers = [replace(i, tariffs=r.tariffs) for i, r in zip(retailers, records[first], strict=True)]
        # The slowest start first.
        left = sorted((case for case in cases if case not in records), key=lambda c: (not c.terms, not c.planned))
        done = iter(run_all([(inputs, case) for case in left for inputs in retailers]))
        records |= {case: [next(done) for _ in retailers] for case in left}
    return {case: records[case] for case in cases}


@contextmanager
def _runner(parallel: bool, report: Callable[[int], None]) -> Iterator[Callable[[list[_Job]], list[CaseRecord]]]:
    context = multiprocessing.get_context("spawn")
    days, stop = context.Value("q", 0), context.Value("b", 0)

    def day_done() -> None:
        days.value += 1
        report(days.value)

    if not parallel:
        yield lambda jobs: [simulate(*job, day_done) for job in jobs]
        return

    def run_all(jobs: list[_Job]) -> list[CaseRecord]:
        futures = [pool.submit(simulate, *job, _day_done) for job in jobs]
        while wait(futures, timeout=0.5).not_done:
            report(days.value)
        return [future.result() for future in futures]

    pool = ProcessPoolExecutor(min(os.cpu_count() or 1, _MOST_PROCESSES), context, _start_worker, (days, stop))
    try:
        yield run_all
    except BrokenProcessPool:
        raise PeerwattError("one of the study's processes was killed, most likely for want of memory") from None
    finally:
        stop.value = 1
        pool.shutdown(cancel_futures=True)


def _start_worker(days: Any, stop: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends it.
    _shared.update(days=days, stop=stop)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _day_done() -> None:
    if _shared["stop"].value:
        raise InterruptedError
    with _shared["days"].get_lock():
        _shared["days"].value += 1
