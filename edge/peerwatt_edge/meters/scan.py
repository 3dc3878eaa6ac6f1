"""Finds the units on a link, and the profiles under which their values make sense. It only reads."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from peerwatt_edge.meters import profile
from peerwatt_edge.meters.profile import SUNSPEC, ProfiledMeter
from peerwatt_edge.meters.sunspec import SunSpecMeter
from peerwatt_edge.meters.values import Meter, MeterValues
from peerwatt_edge.modbus import ModbusBus, Silent, Unreachable
from peerwatt_runtime.errors import PeerwattError


@dataclass(frozen=True)
class ProfileMatch:
    """A profile under which a unit's values make sense, and those values."""

    profile: str
    values: MeterValues

    @property
    def evidence(self) -> tuple[bool, bool, int, bool]:
        """A key that sorts the likelier match higher: by model code, completeness, values and serial number."""
        values = self.values
        measured = (values.import_wh, values.export_wh, values.voltage_v, values.frequency_hz, values.power_w)
        return values.model is not None, not values.missing, sum(map(bool, measured)), values.serial is not None


def scan(
    bus: ModbusBus, units: Iterable[int], progress: Callable[[str], None]
) -> Iterator[tuple[int, list[ProfileMatch]]]:
    """Each unit that answers, with its matches, the likeliest first."""
    profiles = {name: profile.load(name) for name in profile.shipped()}
    for unit in units:
        progress(f"Asking unit {unit}")
        if not _answers(bus, unit):
            continue
        meters: dict[str, Meter] = {name: ProfiledMeter(bus, unit, each) for name, each in profiles.items()}
        matches = []
        for name, meter in (meters | {SUNSPEC: SunSpecMeter(bus, unit)}).items():
            progress(f"Asking unit {unit}: {name}")
            with suppress(PeerwattError):
                if _makes_sense(values := meter.read(), identified=name == SUNSPEC):
                    matches.append(ProfileMatch(name, values))
        yield unit, sorted(matches, key=lambda match: match.evidence, reverse=True)


def _answers(bus: ModbusBus, unit: int) -> bool:
    for function in (4, 3):
        try:
            bus.read(unit, function, 0, 2)
        except Unreachable:
            raise
        except Silent:
            continue
        except PeerwattError:
            pass  # A refusal is an answer too.
        return True
    return False


def _makes_sense(values: MeterValues, *, identified: bool) -> bool:
    """Many meters answer zero at any address, so something must look like the mains."""
    if identified:
        return True
    if values.import_wh is None or values.import_wh > 10**11 or abs(values.power_w or 0) > 10**7:
        return False
    if values.voltage_v is None:
        return values.import_wh > 0 and "voltage_v" not in values.missing
    return 90 <= values.voltage_v <= 500 and 45 <= (values.frequency_hz or 50) <= 65
