"""Takes a community through its days and its faults.

Timers follow the clock files, so a process that waits to try again moves only when the clock does. Hence no wait
here is for an outcome: each gives the healthy parts a moment to keep up, and then the clock goes on regardless.
"""

import random
import time
from dataclasses import dataclass

from peerwatt_chain import deployment
from peerwatt_simulator.trial.rehearsal import Rehearsal
from tests.support.fault_run import checks, schedule
from tests.support.fault_run.community import FaultableCommunity
from tests.support.fault_run.schedule import GATEWAYS, HOMES, TICK

_RECOVERY_TICKS = 48


@dataclass(frozen=True)
class FaultRunResult:
    faults: list[schedule.Fault]
    figures: dict[str, int]
    violations: list[str]


def run(folder, seed, days, count, progress=lambda _: None):
    """`days` are the first and the last market day. The faults begin three hours before the first gate."""
    with FaultableCommunity(folder, seed, days) as community:
        rehearsal = Rehearsal(folder, *days)
        calendar, slots = rehearsal.calendar, rehearsal.slots
        community.open(rehearsal.start)
        terms = deployment.load(folder / "deployment.toml")
        gates = sorted({terms.gate(calendar.day_of(slot).start) for slot in slots})
        span = range(gates[0] - 3 * 3600, calendar.start(slots.stop))
        faults, rng = schedule.draw(seed, count, span, gates), random.Random(seed)
        _within(30, community, lambda: all(community.rows(name, "SELECT 1 FROM tally") for name in GATEWAYS))
        before = {home: community.meter_wh(home) for home in HOMES}

        def tick(now):
            progress(f"Rehearsing: {calendar.local(calendar.slot_at(now)):%a %d %b %H:%M}")
            on = [fault for fault in faults if fault.start <= now < fault.stop]
            community.set_time(now, on)
            if any(fault.start == now for fault in on):
                time.sleep(rng.uniform(0, 0.3))  # So that it strikes in the midst of the work that the tick began.
            community.suffer(on)
            if rng.random() < 0.4:
                for link in community.broker_links.values():
                    link.release()
            _keep_up(community, on, now, calendar.slot_at(now) - 1)

        history = range(rehearsal.start + 2 * TICK, span.start, 2 * TICK)
        last_calls = [gate - seconds for gate in gates for seconds in (400, 90)]  # Gateways then act for themselves.
        for now in sorted({*history, *span[::TICK], *last_calls}):
            tick(now)
            if now in last_calls:
                time.sleep(1)
        for now in range(span.stop, span.stop + _RECOVERY_TICKS * TICK, TICK):
            tick(now)
            at_rest = now > span.stop + TICK and now % calendar.slot_seconds == 0
            if at_rest and _within(2, community, lambda now=now: _is_done(community, calendar.slot_at(now) - 1)):
                break
        metered = {home: community.meter_wh(home) - before[home] for home in HOMES}
        return FaultRunResult(faults, *checks.check(community, slots, faults, metered))


def _keep_up(community, faults, now, ended_slot):
    hurt = {fault.target for fault in faults if fault.kind in ("kill", "glitch", "skew")}
    metering = [name for name in GATEWAYS if name not in hurt]
    query = "SELECT 1 FROM readings WHERE slot = ?"
    _within(1, community, lambda: all(community.rows(name, query, ended_slot) for name in metering))
    if not any((fault.kind, fault.target) == ("kill", "aggregator") for fault in faults):
        its_now = int((community.folder / "clock-aggregator").read_text())
        time.sleep(0.03)
        _within(20, community, lambda: community.rows("aggregator", "SELECT 1 FROM idle WHERE at = ?", its_now))


def _is_done(community, ended_slot):
    ((settled, missing),) = community.rows(
        "aggregator", "SELECT max(slot), (SELECT count(*) FROM missing) + (SELECT count(*) FROM unshared) FROM settled"
    )
    lines = dict(community.rows("aggregator", "SELECT home, lines FROM homes"))
    return (settled, missing) == (ended_slot, 0) and all(
        community.rows(name, "SELECT count(*) FROM lines WHERE state != 'pending'") == [(lines[home],)]
        for home, name in zip(HOMES, GATEWAYS, strict=True)
    )


def _within(seconds, community, condition):
    give_up = time.monotonic() + seconds
    while not (held := condition()) and time.monotonic() < give_up:
        community.watch()
        time.sleep(0.015)
    return held
