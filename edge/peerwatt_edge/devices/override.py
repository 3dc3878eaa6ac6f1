"""The household's word that its devices are to run by themselves for a while."""

import os
from contextlib import suppress
from pathlib import Path

from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError


class _File(settings.Section, frozen=True):
    until: int  # Unix seconds.


class Override:
    """The time until which the devices ignore the plan.

    A file beside the database, so that a command can set it while the gateway runs, and a restart keeps it.
    """

    def __init__(self, database: Path) -> None:
        self._path = database.with_name(database.name + ".override")
        self._unsaved_until = 0.0

    def is_on(self, now: float) -> bool:
        """Whether the devices are to run by themselves at this Unix time."""
        if now < self._unsaved_until:
            return True
        try:
            return self._path.exists() and now < settings.load(self._path, _File).until
        except PeerwattError:
            return True  # Someone wanted an override, and the household gets the benefit of the doubt.

    def set(self, until: float | None) -> None:
        """Starts an override up to a Unix time, or with None ends it.

        If the file cannot be written, this raises, and a new override still holds in this process.
        """
        self._unsaved_until = until or 0
        draft = self._path.with_suffix(f".{os.getpid()}")
        try:
            if until is None:
                self._path.unlink(missing_ok=True)
            else:
                draft.write_text(f"version = {settings.VERSION}\nuntil = {round(until)}\n")
                draft.chmod(0o644)
                draft.replace(self._path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise PeerwattError(f"cannot write {self._path}: {error.strerror}") from None
        self._unsaved_until = 0
