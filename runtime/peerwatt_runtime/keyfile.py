"""Keys on disk: 64 hexadecimal digits, the form that Besu and Foundry use too."""

from pathlib import Path

from peerwatt_market.crypto import Key, unhex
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
