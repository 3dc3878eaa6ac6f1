"""The `[api]` table of an aggregator's settings."""

from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_runtime.settings import Endpoint


class WebSettings(Endpoint, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=80)] = "Peerwatt"
    currency: Annotated[str, Meta(max_length=4)] = ""  # A sign to put before amounts.
    proxy: str | None = None  # The address from which the reverse proxy, which does TLS, connects.
    operator_key: Path | None = None
    requests_per_minute: Annotated[int, Meta(ge=1, le=1_000_000)] = 600  # From one address.

    def __post_init__(self) -> None:
        if self.proxy is not None:
            ip_address(self.proxy)
        elif not _is_loopback(self.host):
            raise ValueError(f"on {self.host}, passwords would travel in the clear; use a TLS proxy and set `proxy`")


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
