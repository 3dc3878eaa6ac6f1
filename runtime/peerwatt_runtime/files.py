"""The one place where users' files are read and decoded, and where new ones are made."""

import codecs
import os
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError


def read_text(path: Path, *, fallback_encoding: str | None = None) -> str:
    """A file as editors and spreadsheets save it: UTF-8, -16 or -32, with any line ending.

    Only a caller that uses nothing but the ASCII in a file should name a fallback: code pages differ.
    """
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise PeerwattError(f"{path} does not exist") from None
    except OSError as error:
        raise PeerwattError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if fallback_encoding is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise PeerwattError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None
        text = data.decode(fallback_encoding, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def create(path: Path, text: str, *, private: bool = False) -> None:
    """Writes a new file, and never over an old one."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o644)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise PeerwattError(f"cannot create {path}: {error.strerror}") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero half of a first character that is ASCII.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"
