"""Polls the meter and fills the outbox."""

import sqlite3

import msgspec

from peerwatt_edge import counters
from peerwatt_edge.counters import Sample, Tally
from peerwatt_edge.meter import Meter
from peerwatt_edge.outbox import Outbox
from peerwatt_market.home import DeviceState
from peerwatt_market.slots import Calendar
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import PeerwattError

_MAX_READ_SECONDS = 10


class Metering:
    def __init__(
        self,
        db: sqlite3.Connection,
        meter: Meter,
        max_power_w: int,
        outbox: Outbox,
        calendar: Calendar,
        clock: Clock,
    ) -> None:
        self._db, self._meter, self._max_power_w = db, meter, max_power_w
        self._outbox, self._calendar, self._clock = outbox, calendar, clock
        row = db.execute("SELECT json FROM tally").fetchone()
        self._tally = msgspec.json.decode(row[0], type=Tally) if row else None

    def poll(self, now: float, devices_wh: int | None, state: DeviceState | None) -> None:
        import_wh, export_wh = self._meter.counters_wh()
        if abs(self._clock() - now) > _MAX_READ_SECONDS:
            return  # Nobody can say which moment these counters belong to.
        sample = Sample(now, import_wh, export_wh, devices_wh)
        tally, slots = counters.advance(self._tally, sample, self._calendar, self._max_power_w)
        if slots or self._tally is None:
            # Together, so that after a crash each Wh is in the tally or in a reading, and never in both.
            with self._db:
                self._db.execute("INSERT OR REPLACE INTO tally VALUES (1, ?)", (msgspec.json.encode(tally),))
                for energy in slots:
                    self._outbox.add(energy, state if energy is slots[-1] else None)
        self._tally = tally
        if tally.doubted:
            raise PeerwattError("the counters went back or ran faster than max_power_w allows; not counting them")
