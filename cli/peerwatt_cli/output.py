"""What commands print: results on stdout, progress on stderr."""

import json
import logging
import re
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TextIO, cast

_LOG_SECONDS = 3
# What would move the cursor, change colours or turn the direction of writing. Tabs and line ends only lay text out.
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]|\r(?!\n)")


class _PlainStream:
    """A stream that writes control characters, and those that it cannot encode, as escapes such as \\u0141."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        encoding = self.stream.encoding or "utf-8"
        self.stream.write(_CONTROLS.sub(_escape, text).encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)


def _escape(found: re.Match[str]) -> str:
    return found[0].encode("unicode_escape").decode()


def one_line(text: str) -> str:
    """A user's text with its line ends, tabs and other control characters as escapes."""
    return re.sub(rf"[\t\n\r]|{_CONTROLS.pattern}", _escape, text)


@contextmanager
def plain_streams() -> Iterator[None]:
    """Keeps whatever is printed within, such as a name from a file, from failing or from steering the terminal."""
    out, err = (stream and cast(TextIO, _PlainStream(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield


def print_json(result: object) -> None:
    """Prints a command's result as one JSON object. Paths and dates become text."""
    print(json.dumps(result, indent=2, default=str))


def print_result(given: Namespace, result: object, *lines: str) -> None:
    """Prints a command's result as JSON if `--json` was given, and otherwise these lines."""
    if given.json:
        print_json(result)
    else:
        print(*lines, sep="\n")


def print_notes(notes: Sequence[str]) -> None:
    """Prints what a command assumed or left out, on stderr, where a script's user sees it too."""
    for note in notes:
        print(one_line(note), file=sys.stderr)


def print_table(rows: Sequence[Sequence[object]], left: Sequence[int] = ()) -> None:
    """Prints rows as a table. Columns are aligned right, but for those whose indexes are in `left`."""
    cells = [[one_line(str(cell)) for cell in row] for row in rows]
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
            _clear_line()
            print(one_line(text), end="", file=sys.stderr, flush=True)
        elif stage != last_stage or time.monotonic() > last_time + _LOG_SECONDS:
            last_stage, last_time = stage, time.monotonic()
            print(text, file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if terminal:
            _clear_line()


def _clear_line() -> None:
    print("\r\x1b[K", end="", file=getattr(sys.stderr, "stream", sys.stderr), flush=True)


def confirmed(question: str) -> bool:
    """Asks for a yes, if a person is at the terminal. A script is not asked, and goes on."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        return True
    print(f"{question} [y/N] ", end="", flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def started(name: str, message: str) -> None:
    """Tells that a service is up, and from here on, when its problems end as well as begin."""
    log = logging.getLogger(name)
    log.setLevel(logging.INFO)
    log.info(message)


def wait_for_signal() -> None:
    """Blocks until the process is told to stop, which raises KeyboardInterrupt."""
    threading.Event().wait()
