"""Running sums of a home's energy, for the household's own dashboard."""

import sqlite3
from collections import Counter

import msgspec

from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.statement import Line, Quality

_ROWS_A_CALL = 5000  # Years of records must not hold up the meter.


class EnergyTotals:
    """A home's energy so far, by where it came from and went.

    Every sum only grows. Held slots count for nothing, as a dashboard cannot take a leap back.
    """

    def __init__(self, db: sqlite3.Connection, *, netted: bool) -> None:
        self._db, self._netted = db, netted
        self._last_slot = self._last_line = -1
        self.energy_wh: Counter[str] = Counter()
        self.local_price: int | None = None  # Of the latest slot that shows one.

    def catch_up(self) -> bool:
        """Adds a batch of the new readings and lines, and returns whether the sums are up to date."""
        query = "SELECT slot, import_wh, export_wh, signed FROM readings WHERE slot > ? ORDER BY slot LIMIT ?"
        readings = self._db.execute(query, (self._last_slot, _ROWS_A_CALL)).fetchall()
        for slot, import_wh, export_wh, signed in readings:
            self._last_slot = slot
            self._add_reading(import_wh, export_wh, msgspec.json.decode(signed, type=SignedReading))
        query = "SELECT number, word FROM lines WHERE number > ? AND digest IS NOT NULL ORDER BY number LIMIT ?"
        lines = self._db.execute(query, (self._last_line, _ROWS_A_CALL)).fetchall()
        for number, word in lines:
            self._last_line = number
            self._add_line(Line.unpack(word))
        return max(len(readings), len(lines)) < _ROWS_A_CALL

    def _add_reading(self, import_wh: int, export_wh: int, signed: SignedReading) -> None:
        self.energy_wh["solar"] += signed.solar_wh or 0
        if signed.reading.quality is not Quality.HELD:
            both_wh = min(import_wh, export_wh) if self._netted else 0
            self.energy_wh.update(imported=import_wh - both_wh, exported=export_wh - both_wh)

    def _add_line(self, line: Line) -> None:
        if not line.kind.is_reading:
            return
        if line.quality not in (Quality.HELD, Quality.MISSING):
            sign, way = (1, "from") if line.metered_wh > 0 else (-1, "to")
            # What was bought but not used never flowed into the home.
            local_wh = max(0, min(sign * line.local_wh, sign * line.metered_wh))
            self.energy_wh.update({f"{way}_neighbours": local_wh, f"{way}_grid": sign * line.metered_wh - local_wh})
        if line.position_wh:
            self.local_price = round(line.payment / line.position_wh)
        elif line.pooled_wh and line.pooled_wh == line.metered_wh:
            self.local_price = round(line.adjustment / line.pooled_wh)
