"""The one place where users' files are read and decoded, and where files are written."""

import codecs
import os
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError

MAX_BYTES = 100 * 10**6


def read_bytes(path: Path) -> bytes:
    """Returns a user's file whole, or raises if it is missing, unreadable or larger than MAX_BYTES."""
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size to ask for, so the read is bounded too.
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_large else file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise PeerwattError(f"{path} does not exist") from None
    except OSError as error:
        raise PeerwattError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(data) > MAX_BYTES:
        raise PeerwattError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB")
    return data


def read_text(path: Path, *, fallback_encoding: str | None = None) -> str:
    """Reads a file as editors and spreadsheets save it: UTF-8, -16 or -32, with any line ending.

    Only a caller that uses nothing but the ASCII in a file should name a fallback: code pages differ.
    """
    data = read_bytes(path)
    try:
        return decode(data)
    except UnicodeDecodeError as error:
        if fallback_encoding is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise PeerwattError(f"{path}, line {line}: this is not UTF-8; save the file as UTF-8") from None
        return decode(data, fallback_encoding, errors="replace")


def decode(data: bytes, encoding: str | None = None, errors: str = "strict") -> str:
    """Returns text with plain line ends and no marks. Without an encoding, the bytes must be some form of Unicode."""
    text = data.decode(encoding or _encoding(data), errors)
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


def overwrite(path: Path, data: bytes) -> None:
    """Writes a file whole, so that a crash leaves the old one or the new."""
    draft = path.with_name(path.name + ".new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise PeerwattError(f"cannot write {path}: {error.strerror}") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters. Zeros at the end are padding.
    head = data[:4096].rstrip(b"\0") + b"\0"
    even, odd = head[:-1:2].count(0), head[1::2].count(0)
    if max(even, odd) < max(2, len(head) // 16):
        return "utf-8"
    return "utf-16-le" if odd > even else "utf-16-be"
