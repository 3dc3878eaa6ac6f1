"""The main loop of a gateway or an aggregator."""

import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress


def run(
    step: Callable[[], object],
    wake: threading.Event,
    *,
    rehearsal: bool,
    until: Callable[[], bool] = lambda: False,
) -> None:
    """Calls `step` until `until` is true.

    It steps when `wake` is set, at once when `step` returns true, and otherwise each second; in a rehearsal, far more
    often. systemd's watchdog is fed between steps, so it judges the process by its progress.
    """
    _notify(b"READY=1")
    feed_at = 0.0
    while not until():
        wake.clear()
        busy = step()
        if time.monotonic() >= feed_at:
            feed_at = time.monotonic() + 1
            _notify(b"WATCHDOG=1")
        if not busy:
            wake.wait(0.02 if rehearsal else 1.0)


def _notify(state: bytes) -> None:
    """The protocol of sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            if address.startswith("@"):  # In the abstract namespace.
                address = "\0" + address[1:]
            sender.sendto(state, socket.MSG_DONTWAIT, address)
