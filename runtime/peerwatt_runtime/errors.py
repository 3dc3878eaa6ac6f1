"""Failures that a person can act on, and how a long-running process reports them."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LINES_AN_HOUR = 20  # For each subject.
_SUBJECTS_AN_HOUR = 1000
_LINE_CHARACTERS = 1000


class PeerwattError(Exception):
    """Its text is the whole message: the cause and, where there is one, the remedy."""


class SparingLog:
    """A log that neither a loose wire nor a sender of rubbish can fill a disk with."""

    def __init__(self, log: logging.Logger) -> None:
        self._log, self._hour = log, 0
        self._lines: dict[str, int] = {}

    def tell(self, subject: str, text: str, level: int = logging.WARNING) -> None:
        if (hour := int(time.monotonic() // 3600)) != self._hour:
            self._hour, self._lines = hour, {}
        counted = subject if subject in self._lines or len(self._lines) < _SUBJECTS_AN_HOUR else ""
        lines = self._lines[counted] = self._lines.get(counted, 0) + 1
        if lines <= _LINES_AN_HOUR:
            last = "; it changes too often to log more this hour" * (lines == _LINES_AN_HOUR)
            self._log.log(level, "%s: %s%s", subject, " ".join(text[:_LINE_CHARACTERS].splitlines()), last)


class Problems:
    """What is wrong at the moment, by part. Each problem is logged when it starts and when it ends."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = SparingLog(log)
        self._current: dict[str, str] = {}

    def current(self) -> dict[str, str]:
        return dict(self._current)

    def set(self, part: str, problem: str | None) -> None:
        if problem is None:
            if self._current.pop(part, None) is not None:
                self._log.tell(part, "working again", logging.INFO)
        elif self._current.get(part) != problem:
            self._current[part] = problem
            self._log.tell(part, problem)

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
