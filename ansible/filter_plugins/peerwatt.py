"""Filters for the roles' templates."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import tomli_w


def to_settings(table: Mapping[str, Any]) -> str:
    """A settings file. A key whose value is null is left out."""
    return tomli_w.dumps(_plain({"version": 1, **table}))


def password_for(secret: str, user: str) -> str:
    """One secret in the vault gives each user a password that tells nothing of the others."""
    return hashlib.sha256(f"{secret}:{user}".encode()).hexdigest()


def url_host(host: str) -> str:
    """The host as it stands in a URL, where an IPv6 address needs brackets."""
    return f"[{host}]" if ":" in host else host


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


class FilterModule:
    """The class in which Ansible looks for filters."""

    def filters(self) -> dict[str, Callable[..., str]]:
        """The filters, by their names in templates."""
        return {"to_settings": to_settings, "password_for": password_for, "url_host": url_host}
