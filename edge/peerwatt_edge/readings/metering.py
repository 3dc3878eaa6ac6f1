"""Turns samples into readings in the outbox, and keeps what it needs to go on after a crash."""

import math
import sqlite3
from collections.abc import Callable

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from peerwatt_edge.readings import counters
from peerwatt_edge.readings.apportion import NEAR_SECONDS, Sample, SlotEnergy
from peerwatt_edge.readings.counters import CounterRules, CounterState
from peerwatt_edge.readings.outbox import Outbox
from peerwatt_edge.timekeeper import Anchor
from peerwatt_market.home import DeviceState

# The counters remember for us, so a crash loses only a little certainty about which slot some energy was in.
_CHECKPOINT_SECONDS = 120
_MOST_UNDATED_IN_MEMORY = 10_000


class _Saved(Struct, frozen=True):
    counters: CounterState | None = field(name="tally", default=None)
    anchor: Anchor | None = None


def saved_anchor(db: sqlite3.Connection) -> Anchor | None:
    """The clock's anchor as it was last saved, which may be that of an earlier boot."""
    return _load(db).anchor


def _load(db: sqlite3.Connection) -> _Saved:
    row = db.execute("SELECT json FROM tally").fetchone()
    return msgspec.json.decode(row[0], type=_Saved) if row else _Saved()


class Metering:
    """Counts samples into slots, and stores each completed slot as a reading.

    Samples come with their uptime for a time. What the disk will not take waits in memory, and is never sent.
    """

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
        self._counters, self._anchor = self._saved.counters, self._saved.anchor
        self._unsaved: list[tuple[SlotEnergy, DeviceState | None]] = []
        self._undated: list[Sample] = []
        self._undated_at = self._saved_at = -math.inf
        self._has_undated = db.execute("SELECT 1 FROM parked LIMIT 1").fetchone() is not None
        self._dated = False  # Whether those on disk have been counted since the last save.
        self.problem: str | None = None

    def take(self, sample: Sample, anchor: Anchor | None, state: DeviceState | None) -> None:
        """Counts a sample. Without an anchor its time is not known, so it is kept until there is one."""
        if anchor is None:
            self._keep_undated(sample)
            return
        self._anchor = anchor
        if self._has_undated:
            self._date_earlier_samples(anchor)
        sample = replace(sample, time=sample.time + anchor.offset)
        counted = self._count(sample, state)
        if sample.time < counted.latest.time - NEAR_SECONDS:
            self.problem = "the clock is behind the last sample; counting goes on when it has caught up"
        elif len(counted.suspect_samples) > 1:
            self.problem = "the counters went back or ran faster than max_power_w allows; waiting to see if they stay"
        else:
            self.problem = None

    def close(self) -> None:
        """Saves the counters' state as the gateway stops."""
        # A signal can strike between a slot's closing and the new state. The counters will give that slot again.
        if not self._unsaved:
            self.save(math.inf)

    def save(self, uptime: float) -> None:
        """Writes any completed slots, and the counters' state with them or when a checkpoint is due.

        It is one transaction, so that after a crash each Wh is in the open slot or in a reading, and never in both.
        """
        state = _Saved(self._counters, self._anchor)
        due = uptime >= self._saved_at + _CHECKPOINT_SECONDS
        if not (self._unsaved or (due and (self._undated or state != self._saved))):
            return
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO tally (id, json) VALUES (1, ?)", (msgspec.json.encode(state),))
            if self._dated:
                self._db.execute("DELETE FROM parked")
            rows = [(self._boot, msgspec.json.encode(sample)) for sample in self._undated]
            self._db.executemany("INSERT INTO parked (boot, sample) VALUES (?, ?)", rows)
            for energy, devices in self._unsaved:
                self._outbox.add(energy, devices)
        self._saved = state
        self._saved_at = uptime
        self._unsaved = []
        self._undated = []
        self._dated = False

    def _count(self, sample: Sample, state: DeviceState | None) -> CounterState:
        counted, slots = counters.advance(self._counters, sample, self._rules)
        for energy in slots:
            is_fresh = sample.time - self._rules.calendar.end(energy.slot) <= counters.GAP_SECONDS
            self._unsaved.append((self._review(energy), state if is_fresh else None))
        self._counters = counted
        return counted

    def _keep_undated(self, sample: Sample) -> None:
        """Keeps enough samples to measure each slot, once it is known when they were taken."""
        if sample.time >= self._undated_at + NEAR_SECONDS and len(self._undated) < _MOST_UNDATED_IN_MEMORY:
            self._undated.append(sample)
            self._undated_at, self._has_undated = sample.time, True

    def _date_earlier_samples(self, anchor: Anchor) -> None:
        """Samples of earlier boots can never be dated. The counters still hold their energy."""
        for (row,) in self._db.execute("SELECT sample FROM parked WHERE boot = ? ORDER BY number", (anchor.boot,)):
            sample = msgspec.json.decode(row, type=Sample)
            self._count(replace(sample, time=sample.time + anchor.offset), None)
        for sample in self._undated:
            self._count(replace(sample, time=sample.time + anchor.offset), None)
        self._undated = []
        self._has_undated = False
        self._dated = True
