"""A monitor's settings file."""

from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import read_text
from peerwatt_runtime.settings import Section, Url

_Name = Annotated[str, Meta(min_length=1, max_length=200)]


class InfluxSettings(Section, frozen=True, kw_only=True):
    """The `[influxdb]` table.

    With `org` the server is 2.x, `database` is a bucket and the secret a token. Otherwise it is 1.x.
    """

    url: Url
    database: _Name = "peerwatt"
    org: _Name | None = None
    username: _Name | None = None
    secret_file: Path | None = None

    def __post_init__(self) -> None:
        _check_url(self.url)
        if self.org and (self.username or not self.secret_file):
            raise ValueError("with `org` (InfluxDB 2.x), give the token's `secret_file` and no `username`")
        if not self.org and bool(self.username) != bool(self.secret_file):
            raise ValueError("give `secret_file` with either `username` (InfluxDB 1.x) or `org` (2.x)")


class GrafanaSettings(Section, frozen=True, kw_only=True):
    """The `[grafana]` table.

    Grafana's viewers can send any query, so it has an InfluxDB account of its own that can only read.
    """

    url: Url | None = None
    token_file: Path | None = None
    influxdb_url: Url | None = None
    influxdb_username: _Name | None = None
    influxdb_secret_file: Path | None = None

    def __post_init__(self) -> None:
        for url in filter(None, (self.url, self.influxdb_url)):
            _check_url(url)


class MonitorSettings(Section, frozen=True, kw_only=True):
    """The whole of a monitor's settings file. `aggregator` is the path of the aggregator's."""

    aggregator: Path
    database: Path
    influxdb: InfluxSettings
    grafana: GrafanaSettings = GrafanaSettings()


def read_secret(path: Path) -> str:
    """The password or token that a file holds, without the spaces around it."""
    secret = read_text(path).strip()
    if not (secret and secret.isascii() and secret.isprintable()):
        raise PeerwattError(f"{path} must hold the secret alone, as one line of ASCII")
    return secret


def _check_url(url: str) -> None:
    """Refuses a URL with a secret in it: URLs are shown in messages and written into Grafana's files."""
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment or not parts.hostname or parts.port == 0:
        raise ValueError("a URL here is a host, a port and a path; a password or token goes in its own file")
