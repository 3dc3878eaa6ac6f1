"""Gives Grafana the data source, dashboards and alerts: as provisioning files, or through its HTTP API."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import requests
import yaml

from peerwatt_broker.monitoring.alerts import rules
from peerwatt_broker.monitoring.dashboards import DATASOURCE, Json, dashboards
from peerwatt_broker.monitoring.settings import MonitorSettings, read_secret
from peerwatt_runtime.errors import PeerwattError

_TITLE, _UID = "Peerwatt", "peerwatt"
_TIMEOUT_SECONDS = 30


def write(settings: MonitorSettings, folder: Path) -> dict[Path, bool]:
    """Fills Grafana's provisioning folder, and returns whether each file changed. None holds a secret."""
    folder = folder.absolute()
    boards = folder / "dashboards" / _UID
    source = _datasource(settings, lambda path: f"$__file{{{path.absolute()}}}", _literal)
    provider = {"name": _UID, "type": "file", "folder": _TITLE, "options": {"path": _literal(str(boards))}}
    group = {"name": _UID, "folder": _TITLE, "interval": "1m", "rules": rules()}
    texts = {boards / f"{name}.json": json.dumps(board, indent=2) + "\n" for name, board in dashboards().items()}
    for kind, key, item in (
        ("datasources", "datasources", source),
        ("dashboards", "providers", provider),
        ("alerting", "groups", group),
    ):
        texts[folder / kind / f"{_UID}.yaml"] = yaml.safe_dump({"apiVersion": 1, key: [item]}, sort_keys=False)
    return {path: _replace(path, text.encode()) for path, text in texts.items()}


def push(settings: MonitorSettings) -> dict[str, list[str]]:
    """Creates or updates everything, and returns the titles. It can be run again after a failure."""
    if not (settings.grafana.url and settings.grafana.token_file):
        raise PeerwattError("to push, set `url` and `token_file` under [grafana]")
    source, boards, alerts = _datasource(settings, read_secret, str), list(dashboards().values()), rules()
    with requests.Session() as session:
        api = _Api(session, settings.grafana.url, read_secret(settings.grafana.token_file))
        api.save("datasources", f"datasources/uid/{source['uid']}", source)
        if api.call("GET", f"folders/{_UID}", optional=True) is None:
            api.call("POST", "folders", {"uid": _UID, "title": _TITLE})
        for board in boards:
            api.call("POST", "dashboards/db", {"dashboard": board, "folderUid": _UID, "overwrite": True})
        for rule in alerts:
            placed = rule | {"folderUID": _UID, "ruleGroup": _UID}
            api.save("v1/provisioning/alert-rules", f"v1/provisioning/alert-rules/{rule['uid']}", placed)
    return {"dashboards": [board["title"] for board in boards], "alerts": [rule["title"] for rule in alerts]}


class _Api:
    def __init__(self, session: requests.Session, url: str, token: str) -> None:
        self._session, self._url = session, url.rstrip("/")
        session.headers["Authorization"] = f"Bearer {token}"

    def save(self, collection: str, item: str, body: Json) -> None:
        # Asked for one rule that it does not have, an older Grafana answers 500.
        if any(found["uid"] == body["uid"] for found in self.call("GET", collection)):
            self.call("PUT", item, body)
        else:
            self.call("POST", collection, body)

    def call(self, method: str, path: str, body: Json | None = None, *, optional: bool = False) -> Any:
        """Makes one request, and returns its JSON; None for something `optional` that does not exist."""
        try:
            # Following a redirect would turn a POST into a GET that succeeds.
            response = self._session.request(
                method, f"{self._url}/api/{path}", json=body, timeout=_TIMEOUT_SECONDS, allow_redirects=False
            )
        except requests.RequestException as error:
            raise PeerwattError(f"no answer from Grafana at {self._url}: {_root_cause(error)}") from None
        status = response.status_code
        if optional and status == 404:
            return None
        try:
            answer = response.json()
        except ValueError:
            answer = None
        if not isinstance(answer, dict | list):
            raise PeerwattError(f"{self._url} answers {status}, and not as Grafana's API does; check `url`")
        if status >= 300:
            said = " ".join(str(answer.get("message", answer) if isinstance(answer, dict) else answer).split())
            remedy = "; it takes the token of a service account with the Admin role" if status == 401 else ""
            raise PeerwattError(f"Grafana refuses {method} /api/{path} with {status}: {said:.200}{remedy}")
        return answer


def _datasource(settings: MonitorSettings, secret: Callable[[Path], str], text: Callable[[str], str]) -> Json:
    influx = settings.influxdb
    username, path = settings.grafana.influxdb_username, settings.grafana.influxdb_secret_file
    options = {"version": "InfluxQL", "dbName": text(influx.database), "httpMode": "GET"}
    source: Json = DATASOURCE | {
        "name": _TITLE,
        "access": "proxy",
        "url": text(settings.grafana.influxdb_url or influx.url),
    }
    if influx.org and path:
        header = {"httpHeaderValue1": f"Token {secret(path)}"}
        return source | {"jsonData": options | {"httpHeaderName1": "Authorization"}, "secureJsonData": header}
    if username and path:
        return source | {"jsonData": options, "user": text(username), "secureJsonData": {"password": secret(path)}}
    if influx.secret_file or username or path:
        keys = "`influxdb_secret_file`" if influx.org else "`influxdb_username` and `influxdb_secret_file`"
        raise PeerwattError(f"Grafana needs an InfluxDB account that can only read: set {keys} under [grafana]")
    return source | {"jsonData": options}


def _literal(text: str) -> str:
    """Escapes text. In a provisioning file, a single `$` starts a variable."""
    return text.replace("$", "$$")


def _replace(path: Path, content: bytes) -> bool:
    try:
        if path.is_file() and path.read_bytes() == content:
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".new")  # Grafana polls the folder, and must not see half a file.
        draft.write_bytes(content)
        draft.chmod(0o644)
        draft.replace(path)
    except OSError as error:
        raise PeerwattError(f"cannot write {path}: {error.strerror}") from None
    return True


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return str(getattr(error, "strerror", None) or error)
