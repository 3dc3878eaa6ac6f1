"""The main loop of a gateway or an aggregator."""

import threading
from collections.abc import Callable


def run(
    step: Callable[[], object],
    wake: threading.Event,
    *,
    rehearsal: bool,
    until: Callable[[], bool] = lambda: False,
) -> None:
    """Steps when a message arrives, when `step` returns true, and once a second; far more often if the clock jumps."""
    while not until():
        wake.clear()
        if not step():
            wake.wait(0.02 if rehearsal else 1.0)
