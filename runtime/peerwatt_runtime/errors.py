"""Failures that a person can act on, and how a long-running process reports them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class PeerwattError(Exception):
    """Its text is the whole message: the cause and, where there is one, the remedy."""


class Problems:
    """What is wrong at the moment, by part. Each problem is logged when it starts and when it ends."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._current: dict[str, str] = {}

    def current(self) -> dict[str, str]:
        return dict(self._current)

    def set(self, part: str, problem: str | None) -> None:
        if problem is None:
            if self._current.pop(part, None) is not None:
                self._log.info("%s: working again", part)
        elif self._current.get(part) != problem:
            self._current[part] = problem
            self._log.warning("%s: %s", part, problem)

    @contextmanager
    def watch(self, part: str) -> Iterator[None]:
        """Runs one attempt at `part`, so that its failure does not stop the other parts."""
        try:
            yield
        except PeerwattError as error:
            self.set(part, str(error))
        else:
            self.set(part, None)
