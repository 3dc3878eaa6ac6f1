"""Who may sign in. Owns `passwords`, `sessions` and `invitations` in the pages' database, and sees only hashes."""

from typing import NamedTuple

from peerwatt_broker.records.connection import Database


class TokenGrant(NamedTuple):
    """A session or an invitation: its token's SHA-256, whose it is, and its end in Unix seconds."""

    digest: bytes
    account: int
    expires_at: int


def password_hash(db: Database, account: int | None) -> str | None:
    """The hash of an account's password; None if it has none, or there is no such account."""
    row = db.execute("SELECT hash FROM passwords WHERE account = ?", (account,)).fetchone()
    return row[0] if row else None


def add_password_hash(db: Database, account: int, hashed: str) -> None:
    """Gives a password to an account that has none."""
    db.execute("INSERT INTO passwords (account, hash) VALUES (?, ?)", (account, hashed))


def add_session(db: Database, grant: TokenGrant, most_sessions: int) -> None:
    """Keeps a session, and ends the account's oldest beyond `most_sessions`."""
    query = "INSERT INTO sessions (token, account, expires_at) VALUES (:digest, :account, :expires_at)"
    db.execute(query, grant._asdict())
    query = """
        DELETE FROM sessions WHERE rowid IN
            (SELECT rowid FROM sessions WHERE account = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)
    """
    db.execute(query, (grant.account, most_sessions))


def remove_session(db: Database, digest: bytes) -> None:
    """Ends the session whose token has this digest, if there is one."""
    db.execute("DELETE FROM sessions WHERE token = ?", (digest,))


def session_account(db: Database, digest: bytes, now: float) -> int | None:
    """Whose session a token's digest is; None if it is unknown or has expired."""
    row = db.execute("SELECT account FROM sessions WHERE token = ? AND expires_at > ?", (digest, now)).fetchone()
    return row[0] if row else None


def add_invitation(db: Database, grant: TokenGrant) -> None:
    """Keeps an invitation for an account that has none."""
    query = "INSERT INTO invitations (token, account, expires_at) VALUES (:digest, :account, :expires_at)"
    db.execute(query, grant._asdict())


def invited_account(db: Database, digest: bytes, now: float) -> int | None:
    """Whose invitation a token's digest is; None if it is unknown or has expired."""
    row = db.execute("SELECT account FROM invitations WHERE token = ? AND expires_at > ?", (digest, now)).fetchone()
    return row[0] if row else None


def remove_credentials(db: Database, account: int) -> None:
    """Removes an account's password, sessions and invitation."""
    db.execute("DELETE FROM passwords WHERE account = ?", (account,))
    db.execute("DELETE FROM sessions WHERE account = ?", (account,))
    db.execute("DELETE FROM invitations WHERE account = ?", (account,))
