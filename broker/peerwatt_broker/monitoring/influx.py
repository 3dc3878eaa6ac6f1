"""Writes points to InfluxDB 1.x or 2.x, and returns only when the server has answered for each."""

import logging
import re
from collections.abc import Mapping, Sequence

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.client.write.point import Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from peerwatt_broker.monitoring.settings import InfluxSettings, read_secret
from peerwatt_runtime.errors import PeerwattError

log = logging.getLogger("influxdb")

_TIMEOUT_MS = 20_000
_POINTS_A_REQUEST = 5000


def point(
    measurement: str, tags: Mapping[str, object], fields: Mapping[str, float | str | None], at: int, nanos: int = 0
) -> str:
    """One line of the line protocol. Every number is a float, so no field can change its type.

    People's text belongs in `fields`: InfluxDB cannot hold every text as a tag, and a new tag starts a new series.
    """
    made = Point(measurement).time(at * 10**9 + nanos)
    for name, tag in tags.items():
        made.tag(name, str(tag))
    for name, value in fields.items():
        if value is not None:
            made.field(name, re.sub(r"[\x00-\x1f]", " ", value) if isinstance(value, str) else float(value))
    line: str = made.to_line_protocol()
    return line


class Influx:
    """A client that writes to one InfluxDB database or bucket."""

    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        secret = read_secret(settings.secret_file) if settings.secret_file else ""
        self._client = InfluxDBClient(
            settings.url,
            f"{settings.username}:{secret}" if settings.username else secret,
            timeout=_TIMEOUT_MS,
            enable_gzip=True,
            auth_basic=bool(settings.username),
        )

    def close(self) -> None:
        """Closes the connections to the server."""
        self._client.close()

    def write(self, points: Sequence[str]) -> int:
        """Writes points, and returns how many the server refused for good. Any failure that may pass raises."""
        starts = range(0, len(points), _POINTS_A_REQUEST)
        return sum(self._write(points[start : start + _POINTS_A_REQUEST]) for start in starts)

    def _write(self, points: Sequence[str]) -> int:
        server = f"InfluxDB at {self._settings.url}"
        try:
            self._post("\n".join(points).encode())
        except (HTTPError, OSError, UnicodeError) as error:
            cause = getattr(error.__cause__, "strerror", None) or error
            raise PeerwattError(f"no answer from {server}: {cause}") from None
        except ApiException as error:
            said = " ".join(str(error.body or error.reason).split())
            if error.status in (400, 422) and (lost := re.search(r"partial write.*dropped=(\d+)", said)):
                # It has kept the rest, and would refuse these again.
                log.warning("%s refused %s points: %.300s", server, lost[1], said)
                return int(lost[1])
            if error.status == 413 and len(points) > 1:
                half = len(points) // 2
                return self._write(points[:half]) + self._write(points[half:])
            raise PeerwattError(f"{server} answers {error.status}: {said:.200}{self._remedy(error.status)}") from None
        return 0

    def _post(self, body: bytes) -> None:
        settings = self._settings
        if settings.org:
            # The default writer works in the background, and tells nobody when it fails.
            self._client.write_api(SYNCHRONOUS).write(settings.database, settings.org, body)
        else:
            # Servers before 1.8 have no /api/v2/write.
            query, headers = [("db", settings.database)], {"Content-Type": "text/plain; charset=utf-8"}
            self._client.api_client.call_api("/write", "POST", query_params=query, header_params=headers, body=body)

    def _remedy(self, status: int) -> str:
        if status in (401, 403):
            return "; check the secret, and that its account may write"
        if status == 404 and self._settings.org:
            return "; create the bucket, or leave out `org` if the server is 1.x"
        return "; create the database" if status == 404 else ""
