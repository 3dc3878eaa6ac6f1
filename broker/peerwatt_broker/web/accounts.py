"""Passwords, sessions and invitations. They expire by the real clock, even in a rehearsal."""

import hashlib
import re
import secrets
import sqlite3
import threading
import time
import unicodedata

from peerwatt_runtime.errors import PeerwattError

OPERATOR = 0
MIN_PASSWORD, MAX_PASSWORD = 12, 200
INVITATION_DAYS = 7

_COST = 2**15, 8, 3  # scrypt's n, r and p. Each hash records its own, so they can rise.
_SESSIONS_AN_ACCOUNT = 20
_hashing = threading.Semaphore(2)  # A hash takes 32 MB.


def login_of(account: int) -> str:
    return "operator" if account == OPERATOR else f"home-{account}"


def account_of(login: str) -> int | None:
    found = re.fullmatch(r"operator|(?:home[- ]?)?([1-9][0-9]{0,8})", login.strip().lower())
    return int(found[1] or OPERATOR) if found else None


def session_seconds(account: int) -> int:
    return (12 if account == OPERATOR else 30 * 24) * 3600


def has_password(db: sqlite3.Connection, account: int) -> bool:
    return db.execute("SELECT 1 FROM passwords WHERE account = ?", (account,)).fetchone() is not None


def is_password(db: sqlite3.Connection, account: int | None, password: str) -> bool:
    """It takes as long for an account that does not exist."""
    row = db.execute("SELECT hash FROM passwords WHERE account = ?", (account,)).fetchone()
    if row is None:
        _hash(password, bytes(16), *_COST)
        return False
    _, n, r, p, salt, _ = row[0].split("$")
    return secrets.compare_digest(_hash(password, bytes.fromhex(salt), int(n), int(r), int(p)), row[0])


def set_password(db: sqlite3.Connection, account: int, password: str) -> None:
    """Ends the account's sessions and its invitation."""
    if not MIN_PASSWORD <= len(password) <= MAX_PASSWORD:
        raise PeerwattError(f"a password needs from {MIN_PASSWORD} to {MAX_PASSWORD} characters")
    hashed = _hash(password, secrets.token_bytes(16), *_COST)
    with db:
        _forget(db, account)
        db.execute("INSERT INTO passwords VALUES (?, ?)", (account, hashed))


def open_session(db: sqlite3.Connection, account: int) -> str:
    token, now = secrets.token_urlsafe(32), int(time.time())
    with db:
        db.execute("INSERT INTO sessions VALUES (?, ?, ?)", (_digest(token), account, now + session_seconds(account)))
        query = """
            DELETE FROM sessions WHERE rowid IN
                (SELECT rowid FROM sessions WHERE account = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)
        """
        db.execute(query, (account, _SESSIONS_AN_ACCOUNT))
    return token


def signed_in(db: sqlite3.Connection, token: str) -> int | None:
    return _holder(db, "sessions", token)


def close_session(db: sqlite3.Connection, token: str) -> None:
    with db:
        db.execute("DELETE FROM sessions WHERE token = ?", (_digest(token),))


def invite(db: sqlite3.Connection, account: int) -> str:
    """Shuts out whoever had the account, and returns a token with which to choose its password, once."""
    token = secrets.token_urlsafe(32)
    with db:
        _forget(db, account)
        row = account, _digest(token), int(time.time()) + INVITATION_DAYS * 24 * 3600
        db.execute("INSERT INTO invitations VALUES (?, ?, ?)", row)
    return token


def invited(db: sqlite3.Connection, token: str) -> int | None:
    return _holder(db, "invitations", token)


def _holder(db: sqlite3.Connection, table: str, token: str) -> int | None:
    query = f"SELECT account FROM {table} WHERE token = ? AND expires_at > ?"
    row = db.execute(query, (_digest(token), time.time())).fetchone()
    return row[0] if row else None


def _forget(db: sqlite3.Connection, account: int) -> None:
    for table in ("passwords", "sessions", "invitations"):
        db.execute(f"DELETE FROM {table} WHERE account = ?", (account,))


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _hash(password: str, salt: bytes, n: int, r: int, p: int) -> str:
    typed = unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")  # Keyboards differ over accents.
    with _hashing:
        derived = hashlib.scrypt(typed, salt=salt, n=n, r=r, p=p, maxmem=256 * n * r, dklen=32)
    return f"scrypt${n}${r}${p}${salt.hex()}${derived.hex()}"
