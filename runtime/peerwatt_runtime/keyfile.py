"""Keys on disk: 64 hexadecimal digits, the form that Besu and Foundry use too."""

import os
import stat
from pathlib import Path

from peerwatt_market.protocol.crypto import Key, unhex
from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError


def create(path: Path) -> Key:
    key = Key()
    files.create(path, key.secret.hex() + "\n", private=True)
    return key


def read(path: Path) -> Key:
    text = files.read_text(path).strip()
    try:
        secret = unhex(text)
        if len(secret) == 32:
            return Key(secret)
    except ValueError:
        pass
    raise PeerwattError(f"{path} is not a key: it must hold 64 hexadecimal digits")


def read_private(path: Path) -> Key:
    """Refuses a key that other users of the machine can read."""
    key = read(path)
    if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise PeerwattError(f"other users can reach the key in {path}; run `chmod 600 {path}`")
    return key


def ensure(path: Path) -> Key:
    """The key at `path`, made if there is none. It is on disk before anyone can register its address."""
    if not path.exists():
        create(path)
        for made in (path, path.parent):
            descriptor = os.open(made, os.O_RDONLY)
            os.fsync(descriptor)
            os.close(descriptor)
    return read_private(path)
