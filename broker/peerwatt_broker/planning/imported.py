"""Meter exports that stand in for readings until a home's gateway has a history of its own."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from peerwatt_files.meters.history import read_homes
from peerwatt_files.options import Options, as_settings
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportedHistory:
    """One home's meter export as net energy for each of `slots`, NaN where it has none."""

    slots: range
    net_wh: Array
    week_slots: int

    def fill(self, history_wh: Array, now_slot: int) -> None:
        """Fills the gaps in a history that ends at `now_slot`, weekday for weekday.

        An export ends some time ago. The same weeks of last year serve best; failing that, its last weeks.
        """
        last_year = now_slot - 52 * self.week_slots
        weeks_back = math.ceil(max(now_slot - self.slots.stop, 0) / self.week_slots)
        end = now_slot - weeks_back * self.week_slots
        if end < now_slot - 4 * self.week_slots and last_year - self.week_slots in self.slots:
            end = last_year
        places = np.arange(end - len(history_wh), end) - self.slots.start
        gaps = np.isnan(history_wh) & (places >= 0) & (places < len(self.slots))
        history_wh[gaps] = self.net_wh[places[gaps]]


def read_histories(folder: Path, calendar: Calendar) -> dict[int, ImportedHistory]:
    """Reads a folder of meter exports that are named by home, such as 3.csv."""
    found = {}
    with as_settings():
        homes = read_homes(folder, Options(timezone=calendar.timezone))
    for name, history in homes.items():
        if not (name.isascii() and name.isdigit()):
            raise PeerwattError(f"{folder} has a file for {name!r}; name each by its home's number, such as 3.csv")
        for note in history.notes:
            log.warning("the history of home %s: %s", name, note)
        slots = history.slots(calendar)
        net_wh = np.array(history.net_wh(calendar, slots), dtype=float)
        found[int(name)] = ImportedHistory(slots, net_wh, 7 * 24 * 60 // calendar.slot_minutes)
    return found
