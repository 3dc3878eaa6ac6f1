"""The files that `[grid]` names. Each is read again when it changes, and one that is at fault stops no trade."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import community_zones, count_homes, home_records
from peerwatt_files.grid.carbon import read_carbon
from peerwatt_files.grid.feeder import read_feeder
from peerwatt_files.grid.limits import Limit, read_limits
from peerwatt_files.grid.settings import GridSettings, IntensityFile
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.grid.network import PowerNetwork
from peerwatt_optimizer.home.model import ZoneLimit
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import Problems


def network_of(db: Database, calendar: Calendar, feeder: Path | None) -> PowerNetwork:
    """The served homes on the network that a feeder file describes, or without one, only in their zones."""
    zones = {record.home: record.zone for record in home_records(db)}
    return PowerNetwork(calendar, zones, read_feeder(feeder, zones) if feeder else None)


class GridFiles:
    """The feeder, the limits and the grid's carbon intensity, as their files last had them."""

    def __init__(self, db: Database, settings: GridSettings, calendar: Calendar, problems: Problems) -> None:
        self._db, self._settings, self._calendar, self._problems = db, settings, calendar, problems
        self.network: PowerNetwork | None = None  # None while the feeder file is at fault.
        self._last_good = PowerNetwork(calendar, {})
        self._windows: list[Limit] = []
        self._intensities: dict[int, float] = {}
        self._seen: dict[str, object] = {}

    def refresh(self) -> None:
        """Reads again each file that has changed, or that must be checked against new homes."""
        given = self._settings
        if not (homes := count_homes(self._db)):
            return
        self._when_changed("feeder", (_stamp(given.feeder), homes), self._read_feeder)
        self._when_changed("grid limits", (_stamp(given.limits), homes), self._read_limits)
        if isinstance(source := given.intensity, IntensityFile):
            self._when_changed("grid intensity", _stamp(source.path), lambda: self._read_intensity(source))

    def limit(self, zone: int, slots: range) -> ZoneLimit | None:
        """The most that a zone may import and export in each of `slots`; None if nothing limits it."""
        return self._last_good.limit(zone, slots, self._settings.transformer_kw, self._windows)

    def intensity(self, slots: range) -> Array:
        """The grid's carbon in g/kWh, for as many of the slots as the file reaches. Its gaps are bridged."""
        if not isinstance(given := self._settings.intensity, IntensityFile):
            return np.full(0 if given is None else len(slots), given)
        known = list(self._intensities)
        reached = range(slots.start, min(slots.stop, known[-1] + 1) if known else 0)
        return np.interp(reached, known, list(self._intensities.values())) if reached else np.zeros(0)

    def _when_changed(self, part: str, stamp: object, read: Callable[[], None]) -> None:
        if part not in self._seen or self._seen[part] != stamp:
            self._seen[part] = stamp
            with self._problems.watch(part):
                read()

    def _read_feeder(self) -> None:
        self.network = None
        self.network = self._last_good = network_of(self._db, self._calendar, self._settings.feeder)

    def _read_limits(self) -> None:
        if path := self._settings.limits:
            zones = set(community_zones(self._db))
            self._windows = read_limits(path, self._calendar.timezone, zones)

    def _read_intensity(self, source: IntensityFile) -> None:
        carbon = read_carbon(source.path, source)
        slots = carbon.slots(self._calendar)
        values = carbon.g_per_kwh(self._calendar, slots)
        self._intensities = {slot: value for slot, value in zip(slots, values, strict=True) if value is not None}


def _stamp(path: Path | None) -> tuple[int, int, int] | None:
    """What changes when a file is written or replaced; None if it cannot be looked at."""
    try:
        found = path.stat() if path else None
    except OSError:
        return None  # Its reader will say what is wrong.
    return (found.st_ino, found.st_ctime_ns, found.st_size) if found else None
