"""What commands print: results on stdout, progress on stderr."""

import json
import logging
import re
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

_LOG_SECONDS = 3


def print_json(result: object) -> None:
    """Prints a command's result as one JSON object. Paths and dates become text."""
    print(json.dumps(result, indent=2, default=str))


def print_result(given: Namespace, result: object, *lines: str) -> None:
    """Prints a command's result as JSON if `--json` was given, and otherwise these lines."""
    if given.json:
        print_json(result)
    else:
        print(*lines, sep="\n")


def print_table(rows: Sequence[Sequence[object]], left: Sequence[int] = ()) -> None:
    """Prints rows as a table. Columns are aligned right, but for those whose indexes are in `left`."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell.ljust(widths[i]) if i in left else cell.rjust(widths[i]) for i, cell in enumerate(row))
        print("  ".join(padded).rstrip())


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yields a function that shows progress on stderr.

    On a terminal that is one changing line. In a log, it is a line for each new stage and one every few seconds.
    """
    terminal = sys.stderr.isatty()
    last_stage, last_time = "", 0.0

    def show(text: str) -> None:
        nonlocal last_stage, last_time
        stage = re.split("[:0-9]", text)[0]
        if terminal:
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
        elif stage != last_stage or time.monotonic() > last_time + _LOG_SECONDS:
            last_stage, last_time = stage, time.monotonic()
            print(text, file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def started(name: str, message: str) -> None:
    """Tells that a service is up, and from here on, when its problems end as well as begin."""
    log = logging.getLogger(name)
    log.setLevel(logging.INFO)
    log.info(message)


def wait_for_signal() -> None:
    """Blocks until the process is told to stop, which raises KeyboardInterrupt."""
    threading.Event().wait()
