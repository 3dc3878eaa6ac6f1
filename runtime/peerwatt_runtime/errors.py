"""Failures that a person can act on, and how a long-running process reports them."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LINES_AN_HOUR = 20  # For each subject.
_SUBJECTS_AN_HOUR = 1000
_OTHER_SUBJECTS = ""  # Those past that number have one share between them.
_LINE_CHARACTERS = 1000
_DISK_ERRORS = "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANT"


class PeerwattError(Exception):
    """A failure that a person can act on.

    Its text is the whole message: the cause and, where there is one, the remedy.
    """


class SparingLog:
    """A log that neither a loose wire nor a sender of rubbish can fill a disk with."""

    def __init__(self, log: logging.Logger) -> None:
        self._log, self._hour = log, 0
        self._lines: dict[str, int] = {}

    def tell(self, subject: str, text: str, level: int = logging.WARNING) -> None:
        """Logs one line about `subject`, unless that has had its share of lines this hour."""
        hour = int(time.monotonic() // 3600)
        if hour != self._hour:
            self._hour, self._lines = hour, {}
        has_own_share = subject in self._lines or len(self._lines) < _SUBJECTS_AN_HOUR
        share = subject if has_own_share else _OTHER_SUBJECTS
        self._lines[share] = self._lines.get(share, 0) + 1
        if self._lines[share] > _LINES_AN_HOUR:
            return
        line = " ".join(text[:_LINE_CHARACTERS].splitlines())
        if self._lines[share] == _LINES_AN_HOUR:
            line += "; it changes too often to log more this hour"
        self._log.log(level, "%s: %s", subject, line)


class Problems:
    """What is wrong at the moment, by part. Each problem is logged when it starts and when it ends."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = SparingLog(log)
        self._current: dict[str, str] = {}

    def current(self) -> dict[str, str]:
        """Returns a copy of the problems, by part."""
        return dict(self._current)

    def set(self, part: str, problem: str | None) -> None:
        """Records what is wrong with a part; with None, that it works."""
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
            if not error.sqlite_errorname.startswith(_DISK_ERRORS):
                raise
            self.set(part, f"cannot write to the disk: {error}")
        else:
            self.set(part, None)
