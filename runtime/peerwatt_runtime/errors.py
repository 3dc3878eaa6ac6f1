"""Failures that a person can act on, and how a long-running process reports them."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LINES_AN_HOUR = 20  # For each part, so that a loose wire cannot fill an SD card.


class PeerwattError(Exception):
    """Its text is the whole message: the cause and, where there is one, the remedy."""


class Problems:
    """What is wrong at the moment, by part. Each problem is logged when it starts and when it ends."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._current: dict[str, str] = {}
        self._logged: dict[str, tuple[int, int]] = {}

    def current(self) -> dict[str, str]:
        return dict(self._current)

    def set(self, part: str, problem: str | None) -> None:
        if problem is None:
            if self._current.pop(part, None) is not None:
                self._tell(logging.INFO, part, "working again")
        elif self._current.get(part) != problem:
            self._current[part] = problem
            self._tell(logging.WARNING, part, problem)

    @contextmanager
    def watch(self, part: str) -> Iterator[None]:
        """Runs one attempt at `part`, so that its failure does not stop the other parts."""
        try:
            yield
        except PeerwattError as error:
            self.set(part, str(error))
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANT")):
                raise
            self.set(part, f"cannot write to the disk: {error}")
        else:
            self.set(part, None)

    def _tell(self, level: int, part: str, text: str) -> None:
        hour = int(time.monotonic() // 3600)
        last_hour, lines = self._logged.get(part, (hour, 0))
        lines = lines + 1 if hour == last_hour else 1
        self._logged[part] = hour, lines
        if lines < _LINES_AN_HOUR:
            self._log.log(level, "%s: %s", part, text)
        elif lines == _LINES_AN_HOUR:
            self._log.warning("%s: %s; it changes too often to log more this hour", part, text)
