"""The time, in Unix seconds, as something that is passed in."""

import time
from collections.abc import Callable
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError

Clock = Callable[[], float]


class FileClock:
    """A clock that stands still until someone sets it, so that several processes can rehearse a day quickly."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __call__(self) -> float:
        try:
            return int(self._path.read_bytes())
        except (OSError, ValueError):
            raise PeerwattError(f"the clock file {self._path} must hold the time in Unix seconds") from None

    def set(self, unix_time: int) -> None:
        draft = self._path.with_suffix(".new")
        draft.write_text(str(unix_time))
        draft.replace(self._path)


def open_clock(file: Path | None) -> Clock:
    return time.time if file is None else FileClock(file)
