"""The time, in Unix seconds, as something that is passed in."""

import ctypes
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError

Clock = Callable[[], float]

_TIME_ERROR = 5  # What adjtimex(2) returns while no time service steers the clock.


class FileClock:
    """A clock that stands still until someone sets it, so that several processes can rehearse a day quickly."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __call__(self) -> float:
        """Returns the time in the file, in Unix seconds."""
        try:
            return int(self._path.read_bytes())
        except (OSError, ValueError):
            raise PeerwattError(f"the clock file {self._path} must hold the time in Unix seconds") from None

    def set(self, unix_time: int) -> None:
        """Moves the clock, for every process that reads its file."""
        draft = self._path.with_suffix(".new")
        draft.write_text(str(unix_time))
        draft.replace(self._path)


def open_clock(file: Path | None) -> Clock:
    """Returns the clock in `file`, or without one the machine's."""
    return time.time if file is None else FileClock(file)


@dataclass(frozen=True)
class HostTime:
    """What a machine knows of the time. `uptime` never jumps, and starts again with each `boot`."""

    clock: Clock
    uptime: Clock
    synchronised: Callable[[], bool]
    boot: str

    @property
    def rehearsal(self) -> bool:
        """Whether time moves only when someone sets it, often by a whole slot."""
        return self.uptime is self.clock


def rehearsed(clock: Clock) -> HostTime:
    """Returns the time of a host that knows only `clock`, and takes it for right."""
    return HostTime(clock, clock, lambda: True, "rehearsal")


def open_host_time(file: Path | None, *, trusted: bool = False) -> HostTime:
    """Returns this machine's time, or a rehearsal's if there is a clock `file`.

    A `trusted` clock counts as synchronised even if no time service says so.
    """
    if file is not None:
        return rehearsed(FileClock(file))
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        boot = str(uuid.uuid4())
    return HostTime(time.time, _uptime, (lambda: True) if trusted else _is_synchronised, boot)


def _uptime() -> float:
    # Unlike the monotonic clock, this one goes on while a machine sleeps.
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _is_synchronised() -> bool:
    if sys.platform != "linux":
        return False
    state: int = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))  # All zero: it only reads.
    if state < 0:  # A sandbox, such as systemd's ProtectClock, forbids even reading.
        return Path("/run/systemd/timesync/synchronized").exists()
    return state != _TIME_ERROR
