"""Faults on demand: whichever are named in a text file are on, for as long as they stand there."""

import logging
from enum import StrEnum
from pathlib import Path

from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError, Problems


class Fault(StrEnum):
    """A way in which a meter or its link goes wrong, by its name in the file. docs/meters.md describes each."""

    ZERO = "zero"
    STEP_BACK = "step-back"
    DIP = "dip"
    LEAP = "leap"
    RESET = "reset"
    EXCHANGE = "exchange"
    UNAVAILABLE = "unavailable"
    NO_EXPORT = "no-export"
    BACKWARDS = "backwards"
    SCALE_FACTOR = "scale-factor"
    SILENT = "silent"
    LATE = "late"
    SPLIT = "split"
    CORRUPT = "corrupt"
    ONE_CONNECTION = "one-connection"


class Faults:
    """The file that switches faults on and off. Without a file there are none."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._problems = Problems(logging.getLogger("simulator"))

    def __call__(self) -> set[Fault]:
        """The faults that the file names now. An unknown name is logged, and the rest still hold."""
        words: set[str] = set()
        with self._problems.watch("faults"):
            if self._path and self._path.exists():
                words = set(files.read_text(self._path).lower().replace(",", " ").split())
            if unknown := words - set(Fault):
                raise PeerwattError(f"{self._path} names {min(unknown)!r}; the faults are {', '.join(Fault)}")
        return {fault for fault in Fault if fault in words}
