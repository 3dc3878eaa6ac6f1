"""Reads a meter by its profile: a data file that says where its registers are."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from peerwatt_edge.modbus import Bus
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError

_PROFILES = Path(__file__).parent / "profiles"


class Register(settings.Section, frozen=True):
    function: Literal[3, 4]
    address: int
    type: Literal["float32"]
    scale: int


class Profile(settings.Section, frozen=True):
    name: str
    import_wh: Register
    export_wh: Register
    power_w: Register


def load_profile(name: str) -> Profile:
    known = sorted(path.stem for path in _PROFILES.glob("*.toml"))
    if name not in known:
        raise PeerwattError(f"there is no meter profile {name!r}; choose from {', '.join(known)}")
    return settings.load(_PROFILES / f"{name}.toml", Profile)


@dataclass(frozen=True)
class Meter:
    bus: Bus
    unit: int
    profile: Profile

    def counters_wh(self) -> tuple[int, int]:
        """Lifetime import and export."""
        return self._read(self.profile.import_wh), self._read(self.profile.export_wh)

    def power_w(self) -> int:
        """Positive for import."""
        return self._read(self.profile.power_w)

    def _read(self, register: Register) -> int:
        (value,) = struct.unpack(">f", self.bus.read(self.unit, register.function, register.address, 2))
        if not math.isfinite(value) or abs(value) > 1e12:
            raise PeerwattError(f"the meter at {self.bus.url} has no value in register {register.address}")
        return round(float(value) * register.scale)
