"""Says what time it is only when that can be trusted. A Pi has no clock that runs while it is off."""

from msgspec import Struct

from peerwatt_runtime.clock import HostTime

UNSYNCHRONISED = (
    "not synchronised since boot, so readings wait and devices run by themselves; check `timedatectl` and the "
    "network, or set trust_clock = true if this machine has a real-time clock"
)


class Anchor(Struct, frozen=True):
    """The Unix time at which uptime was zero in one boot."""

    boot: str
    offset: float


class Timekeeper:
    """The gateway's source of time.

    Once synchronised, it counts on from uptime, so neither a lost network nor a hand on the clock moves it.
    """

    def __init__(self, host: HostTime, anchor: Anchor | None) -> None:
        self._host = host
        self.anchor = anchor if anchor and anchor.boot == host.boot else None

    def now(self) -> tuple[float, float | None]:
        """The uptime, and the Unix time if it is known."""
        uptime = self._host.uptime()
        if self._host.rehearsal:
            self.anchor = Anchor(self._host.boot, 0)
        elif self._host.synchronised():
            self.anchor = Anchor(self._host.boot, self._host.clock() - self._host.uptime())
        return uptime, uptime + self.anchor.offset if self.anchor else None
