"""Turns samples into readings in the outbox, and keeps what it needs to go on after a crash."""

import math
import sqlite3
from collections.abc import Callable

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from peerwatt_edge.readings import counters
from peerwatt_edge.readings.apportion import NEAR_SECONDS, Sample, SlotEnergy
from peerwatt_edge.readings.counters import CounterRules, CounterState
from peerwatt_edge.readings.outbox import Outbox
from peerwatt_edge.timekeeper import Anchor
from peerwatt_market.home import DeviceState

# The counters remember for us, so a crash loses only a little certainty about which slot some energy was in.
_CHECKPOINT_SECONDS = 120
_MOST_PARKED_IN_MEMORY = 10_000


class _Saved(Struct, frozen=True):
    tally: CounterState | None = None
    anchor: Anchor | None = None


def saved_anchor(db: sqlite3.Connection) -> Anchor | None:
    return _load(db).anchor


def _load(db: sqlite3.Connection) -> _Saved:
    row = db.execute("SELECT json FROM tally").fetchone()
    return msgspec.json.decode(row[0], type=_Saved) if row else _Saved()


class Metering:
    """Samples come with their uptime for a time. What the disk will not take waits in memory, and is never sent."""

    def __init__(
        self,
        db: sqlite3.Connection,
        rules: CounterRules,
        outbox: Outbox,
        review: Callable[[SlotEnergy], SlotEnergy],
        boot: str,
    ) -> None:
        self._db, self._rules, self._outbox, self._review, self._boot = db, rules, outbox, review, boot
        self._saved = _load(db)
        self._tally, self._anchor = self._saved.tally, self._saved.anchor
        self._unsaved: list[tuple[SlotEnergy, DeviceState | None]] = []
        self._parked: list[Sample] = []
        self._parked_at = self._saved_at = -math.inf
        self._has_parked = db.execute("SELECT 1 FROM parked LIMIT 1").fetchone() is not None
        self._placed = False
        self.problem: str | None = None

    def take(self, sample: Sample, anchor: Anchor | None, state: DeviceState | None) -> None:
        if anchor is None:
            self._park(sample)
            return
        self._anchor = anchor
        if self._has_parked:
            self._place(anchor)
        sample = replace(sample, time=sample.time + anchor.offset)
        tally = self._count(sample, state)
        if sample.time < tally.latest.time - NEAR_SECONDS:
            self.problem = "the clock is behind the last sample; counting goes on when it has caught up"
        elif len(tally.doubted) > 1:
            self.problem = "the counters went back or ran faster than max_power_w allows; waiting to see if they stay"
        else:
            self.problem = None

    def close(self) -> None:
        # A signal can strike between a slot's closing and its tally. The counters will give that slot again.
        if not self._unsaved:
            self.save(math.inf)

    def save(self, uptime: float) -> None:
        """In one transaction, so that after a crash each Wh is in the tally or in a reading, and never in both."""
        state = _Saved(self._tally, self._anchor)
        due = uptime >= self._saved_at + _CHECKPOINT_SECONDS
        if not (self._unsaved or (due and (self._parked or state != self._saved))):
            return
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO tally VALUES (1, ?)", (msgspec.json.encode(state),))
            if self._placed:
                self._db.execute("DELETE FROM parked")
            rows = [(self._boot, msgspec.json.encode(sample)) for sample in self._parked]
            self._db.executemany("INSERT INTO parked (boot, sample) VALUES (?, ?)", rows)
            for energy, devices in self._unsaved:
                self._outbox.add(energy, devices)
        self._saved, self._saved_at, self._unsaved, self._parked, self._placed = state, uptime, [], [], False

    def _count(self, sample: Sample, state: DeviceState | None) -> CounterState:
        tally, slots = counters.advance(self._tally, sample, self._rules)
        for energy in slots:
            is_fresh = sample.time - self._rules.calendar.end(energy.slot) <= counters.GAP_SECONDS
            self._unsaved.append((self._review(energy), state if is_fresh else None))
        self._tally = tally
        return tally

    def _park(self, sample: Sample) -> None:
        """Keeps enough samples to measure each slot, once it is known when they were taken."""
        if sample.time >= self._parked_at + NEAR_SECONDS and len(self._parked) < _MOST_PARKED_IN_MEMORY:
            self._parked.append(sample)
            self._parked_at, self._has_parked = sample.time, True

    def _place(self, anchor: Anchor) -> None:
        """Samples of earlier boots can never be dated. The counters still hold their energy."""
        for (row,) in self._db.execute("SELECT sample FROM parked WHERE boot = ? ORDER BY number", (anchor.boot,)):
            sample = msgspec.json.decode(row, type=Sample)
            self._count(replace(sample, time=sample.time + anchor.offset), None)
        for sample in self._parked:
            self._count(replace(sample, time=sample.time + anchor.offset), None)
        self._parked, self._has_parked, self._placed = [], False, True
