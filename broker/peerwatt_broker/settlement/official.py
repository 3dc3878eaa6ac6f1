"""Compares a home's settled slots with the grid operator's export, before any is amended."""

from dataclasses import dataclass

import numpy as np

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import home_record
from peerwatt_broker.records.statements import settled_home_slots, unbilled_slots
from peerwatt_broker.settlement.reviews import billed_wh
from peerwatt_files.meters.readings import MeterHistory
from peerwatt_files.time.series import overlaps, slot_starts
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError

_LONG_SECONDS = 23 * 3600


@dataclass(frozen=True)
class SlotChange:
    """One settled slot that the export would amend."""

    slot: int
    billed_wh: int
    official_wh: int
    cost: int  # What the home would pay more, at the retailer's prices. Sharing the slot again may then move it.
    is_estimated: bool


@dataclass(frozen=True)
class OfficialComparison:
    """What an export says about a home's settled slots."""

    compared: int  # The settled slots for which it has a reading.
    changes: list[SlotChange]
    placeholders: list[int]  # The settled slots for which it has only a zero that stands for one.

    @property
    def official_wh(self) -> dict[int, int]:
        """The energy at which to bill each slot that changes."""
        return {change.slot: change.official_wh for change in self.changes}


def compare_official(
    db: Database, home: int, history: MeterHistory, calendar: Calendar, *, believe_zeros: bool = False
) -> OfficialComparison:
    """Lists the changes that an export implies. Raises if it cannot speak for the home's slots."""
    if history.interval_minutes > calendar.slot_minutes:
        raise PeerwattError(f"{history.name} has intervals of {history.interval_minutes} minutes, longer than a slot")
    if history.import_kwh is None:
        raise PeerwattError(f"{history.name} has no import")
    slots, billed = history.slots(calendar), billed_wh(db, home)
    official = {slot: wh for slot, wh in zip(slots, history.net_wh(calendar, slots), strict=True) if wh is not None}
    if history.export_kwh is None and any(billed.get(slot, 0) < 0 for slot in official):
        raise PeerwattError(f"{history.name} has no export, but home {home} exported in that time")
    settled = np.array(sorted(billed), dtype=np.int64)
    starts = settled * calendar.slot_seconds
    placeholders = set(settled[overlaps(history.placeholders, starts, starts + calendar.slot_seconds)].tolist())
    if not believe_zeros:
        placeholders |= _contradicted_zeros(history, calendar, billed)
    official = {slot: wh for slot, wh in official.items() if slot in billed and slot not in placeholders}
    waiting, quality = unbilled_slots(db, home), dict(zip(slots, history.quality(calendar, slots), strict=True))
    changes = []
    for slot, _, _, tariff in settled_home_slots(db, home_record(db, home).zone, slots, home) if official else ():
        if slot in official and (official[slot] != billed[slot] or slot in waiting):
            cost = tariff.grid_cost(official[slot]) - tariff.grid_cost(billed[slot])
            changes.append(SlotChange(slot, billed[slot], official[slot], cost, quality[slot] == "estimated"))
    return OfficialComparison(len(official), changes, sorted(placeholders))


def _contradicted_zeros(history: MeterHistory, calendar: Calendar, billed: dict[int, int]) -> set[int]:
    """The settled slots in a run of zeros, at the file's end or for a day, through which the gateway saw energy flow.

    The file alone may be too short to show that the home is never so still.
    """
    slots = history.slots(calendar)
    starts = slot_starts(calendar, slots)
    is_zero = np.array([wh == 0 for wh in history.wh("import", calendar, slots)])
    is_zero &= np.array([not wh for wh in history.wh("export", calendar, slots)])
    is_zero &= ~overlaps(history.measured, starts, starts + calendar.slot_seconds)
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).tolist()
    found = set[int]()
    for run in (slots[start:stop] for start, stop in zip(edges[::2], edges[1::2], strict=True)):
        settled = [slot for slot in run if slot in billed]
        is_suspect = len(run) * calendar.slot_seconds >= _LONG_SECONDS or (run.stop == slots.stop and len(run) > 1)
        if is_suspect and 2 * sum(billed[slot] != 0 for slot in settled) >= len(settled):
            found.update(settled)
    return found
