"""Passwords, sessions and invitations. They expire by the real clock, even in a rehearsal."""

import hashlib
import re
import secrets
import threading
import time
import unicodedata

from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.web.credentials import (
    TokenGrant,
    add_invitation,
    add_password_hash,
    add_session,
    invited_account,
    password_hash,
    remove_credentials,
    remove_session,
    session_account,
)
from peerwatt_runtime.errors import PeerwattError

OPERATOR = 0
MIN_PASSWORD, MAX_PASSWORD = 12, 200
INVITATION_DAYS = 7

_COST = 2**15, 8, 3  # scrypt's n, r and p. Each hash records its own, so they can rise.
_SESSIONS_AN_ACCOUNT = 20
_hashing = threading.Semaphore(2)  # A hash takes 32 MB.


def login_of(account: int) -> str:
    """The name under which an account signs in: `operator`, or such as `home-3`."""
    return "operator" if account == OPERATOR else f"home-{account}"


def account_of(login: str) -> int | None:
    """The account that a typed login means, whether or not it exists; None if it is no login at all."""
    found = re.fullmatch(r"operator|(?:home[- ]?)?([1-9][0-9]{0,8})", login.strip().lower())
    return int(found[1] or OPERATOR) if found else None


def session_seconds(account: int) -> int:
    """How long a session lasts: 12 hours for the operator, and 30 days for a household."""
    return (12 if account == OPERATOR else 30 * 24) * 3600


def has_password(db: Database, account: int) -> bool:
    """Whether anyone can sign in to an account."""
    return password_hash(db, account) is not None


def is_password(db: Database, account: int | None, password: str) -> bool:
    """Whether this is the account's password. It takes as long for an account that does not exist."""
    if (stored := password_hash(db, account)) is None:
        _hash(password, bytes(16), *_COST)
        return False
    _, n, r, p, salt, _ = stored.split("$")
    return secrets.compare_digest(_hash(password, bytes.fromhex(salt), int(n), int(r), int(p)), stored)


def set_password(db: Database, account: int, password: str) -> None:
    """Sets an account's password, and ends its sessions and its invitation."""
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise PeerwattError(f"a password needs from {MIN_PASSWORD} to {MAX_PASSWORD} characters")
    hashed = _hash(password, secrets.token_bytes(16), *_COST)
    with transaction(db):
        remove_credentials(db, account)
        add_password_hash(db, account, hashed)


def open_session(db: Database, account: int) -> str:
    """Signs an account in, and returns the session's token. Only the token's hash is kept."""
    token, now = secrets.token_urlsafe(32), int(time.time())
    with transaction(db):
        add_session(db, TokenGrant(_digest(token), account, now + session_seconds(account)), _SESSIONS_AN_ACCOUNT)
    return token


def signed_in(db: Database, token: str) -> int | None:
    """The account whose session this token is; None if it is unknown or has expired."""
    return session_account(db, _digest(token), time.time())


def close_session(db: Database, token: str) -> None:
    """Signs out the session with this token, and no other."""
    with transaction(db):
        remove_session(db, _digest(token))


def invite(db: Database, account: int) -> str:
    """Shuts out whoever had the account, and returns a token with which to choose its password, once."""
    token = secrets.token_urlsafe(32)
    with transaction(db):
        remove_credentials(db, account)
        add_invitation(db, TokenGrant(_digest(token), account, int(time.time()) + INVITATION_DAYS * 24 * 3600))
    return token


def invited(db: Database, token: str) -> int | None:
    """The account that an invitation's token is for; None if it is unknown, used or expired."""
    return invited_account(db, _digest(token), time.time())


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _hash(password: str, salt: bytes, n: int, r: int, p: int) -> str:
    typed = unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")  # Keyboards differ over accents.
    with _hashing:
        derived = hashlib.scrypt(typed, salt=salt, n=n, r=r, p=p, maxmem=256 * n * r, dklen=32)
    return f"scrypt${n}${r}${p}${salt.hex()}${derived.hex()}"
