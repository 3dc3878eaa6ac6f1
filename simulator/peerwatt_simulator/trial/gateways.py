"""Runs many gateways in a few child processes, since one process for each would not fit in memory."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from peerwatt_edge import gateway, settings
from peerwatt_runtime import loop
from peerwatt_runtime.errors import PeerwattError

_GATEWAYS_PER_PROCESS = 100  # paho and pymodbus use select(), which takes only the first 1024 descriptors.


@contextmanager
def running(files: Sequence[Path]) -> Iterator[Callable[[], None]]:
    """Runs a gateway for each settings file until the block ends. Yields a check that raises if a process has died."""
    children: list[subprocess.Popen[bytes]] = []

    def check() -> None:
        if any(child.poll() is not None for child in children):
            raise PeerwattError("a process of gateways has stopped")

    try:
        for start in range(0, len(files), _GATEWAYS_PER_PROCESS):
            batch = [str(file) for file in files[start : start + _GATEWAYS_PER_PROCESS]]
            command = [sys.executable, "-P", "-m", __name__, *batch]
            # In a session of their own, so that Ctrl-C reaches only the parent, which ends them in order.
            children.append(subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True))
        yield check
    finally:
        for child in children:
            child.terminate()
        for child in children:
            child.communicate()


def _serve(files: Sequence[Path]) -> None:
    """In a child process: steps its gateways in turn, until the parent ends."""
    # Standard input ends with the parent, even a killed one.
    parent_watch = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)
    parent_watch.start()
    wake = threading.Event()
    with ExitStack() as stack:
        gateways = [stack.enter_context(gateway.running(settings.load(file), wake)) for file in files]

        def step() -> None:
            for each in gateways:
                each.step()

        loop.run(step, wake, rehearsal=True, until=lambda: not parent_watch.is_alive())


if __name__ == "__main__":
    logging.basicConfig(format="%(name)s: %(message)s")
    _serve([Path(argument) for argument in sys.argv[1:]])
