"""Ethereum's hash, keys and addresses, on two small libraries that a gateway can afford to load."""

from typing import Annotated

import coincurve
from Crypto.Hash import keccak as _keccak
from msgspec import Meta

Address = Annotated[str, Meta(pattern=r"^0x[0-9a-fA-F]{40}\Z")]
"""Hexadecimal with 0x. Addresses that Peerwatt makes are lower case."""

NO_ADDRESS = "0x" + "00" * 20

_HALF_ORDER = 0x7FFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF5D576E7357A4501DDFE92F46681B20A0


def keccak(data: bytes) -> bytes:
    """Ethereum's hash, Keccak-256."""
    return _keccak.new(digest_bits=256, data=data).digest()


def unhex(text: str) -> bytes:
    """The bytes that hexadecimal text stands for, with or without 0x."""
    return bytes.fromhex(text.removeprefix("0x"))


def tohex(data: bytes) -> str:
    """Lower-case hexadecimal with 0x."""
    return "0x" + bytes(data).hex()


class Key:
    """A secp256k1 key; a new random one if no secret is given."""

    def __init__(self, secret: bytes | None = None) -> None:
        self._key = coincurve.PrivateKey(secret)
        self.address = _address(self._key.public_key)

    @property
    def secret(self) -> bytes:
        """The 32 bytes that a key file holds."""
        return self._key.secret

    def sign(self, digest: bytes) -> bytes:
        """Signs a digest. Returns 65 bytes: r, s and a parity of 0 or 1."""
        return self._key.sign_recoverable(digest, hasher=None)


def recover(digest: bytes, signature: bytes) -> str | None:
    """The address that signed `digest`, or None if `signature` is not one."""
    if len(signature) != 65 or signature[64] > 1:
        return None
    try:
        return _address(coincurve.PublicKey.from_signature_and_message(signature, digest, hasher=None))
    except ValueError:
        return None


def is_canonical(signature: bytes) -> bool:
    """Whether the contracts take a signature. Each has a twin with s negated, and only the low one counts (EIP-2)."""
    return int.from_bytes(signature[32:64]) <= _HALF_ORDER


def _address(public_key: coincurve.PublicKey) -> str:
    return tohex(keccak(public_key.format(compressed=False)[1:])[12:])
