"""Keys on disk: 64 hexadecimal digits, the form that Besu and Foundry use too."""

import os
import stat
from pathlib import Path

from peerwatt_market.protocol.crypto import Key, unhex
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError


def create(path: Path) -> Key:
    """Makes a key in a new file that only its owner can read."""
    key = Key()
    files.create(path, key.secret.hex() + "\n", private=True)
    return key


def read(path: Path) -> Key:
    """Reads a key, whoever else can read its file."""
    text = files.read_text(path).strip()
    try:
        secret = unhex(text)
        if len(secret) == 32:
            return Key(secret)
    except ValueError:
        pass
    raise PeerwattError(f"{path} is not a key: it must hold 64 hexadecimal digits")


def read_private(path: Path) -> Key:
    """Reads a key, but refuses one that other users of the machine can reach."""
    key = read(path)
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise PeerwattError(f"other users can reach the key in {path}; run `chmod 600 {path}`")
    return key


def ensure(path: Path) -> Key:
    """Returns the key at `path`, made if there is none. It is on disk before anyone can register its address."""
    if not path.exists():
        create(path)
        for made in (path, path.parent):
            descriptor = os.open(made, os.O_RDONLY)
            os.fsync(descriptor)
            os.close(descriptor)
    return read_private(path)
