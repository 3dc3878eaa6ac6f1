"""Small files that are replaced whole, so that a crash leaves the old one or the new."""

from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec

from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError

VERSION = 1

T = TypeVar("T")


class StateFile(Generic[T]):
    """One value, kept as versioned JSON. Without a path, nothing is kept."""

    def __init__(self, path: Path | None, kind: type[T]) -> None:
        self._path, self._kind = path, kind

    def load(self) -> T | None:
        """Returns the value that was last saved; None if there is none. A file of another version is refused."""
        if self._path is None or not self._path.exists():
            return None
        try:
            stored = msgspec.json.decode(self._path.read_bytes(), type=dict[str, Any])
            if stored.get("version") != VERSION:
                raise PeerwattError(f"{self._path} is of version {stored.get('version')}; this release reads {VERSION}")
            return msgspec.convert(stored.get("value"), self._kind)
        except (OSError, msgspec.DecodeError) as error:
            raise PeerwattError(f"cannot read {self._path}: {getattr(error, 'strerror', None) or error}") from None

    def save(self, value: T) -> None:
        """Replaces the value on disk."""
        if self._path is not None:
            files.overwrite(self._path, msgspec.json.encode({"version": VERSION, "value": value}))
