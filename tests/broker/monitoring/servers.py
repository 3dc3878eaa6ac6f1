"""A real InfluxDB, queried as Grafana queries it, and a stand-in for servers that CI does not have."""

import gzip
import json
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import requests
import tomli_w

from peerwatt_broker.monitoring.alerts import rules
from peerwatt_broker.monitoring.dashboards import dashboards
from peerwatt_runtime.ports import free_ports
from tests.support.servers import process, tool

PASSWORD = 'p:a&s "s'


class InfluxDB:
    """It requires a password. The account `writer` can only write, and `reader` only read."""

    def __init__(self, folder):
        self.folder, (self.port, backup_port) = folder, free_ports(2)
        self.url = f"http://127.0.0.1:{self.port}"
        config = {
            "reporting-enabled": False,
            "bind-address": f"127.0.0.1:{backup_port}",
            "meta": {"dir": str(folder / "meta")},
            "data": {"dir": str(folder / "data"), "wal-dir": str(folder / "wal")},
            "monitor": {"store-enabled": False},
            "http": {"bind-address": f"127.0.0.1:{self.port}", "auth-enabled": True, "log-enabled": False},
        }
        (folder / "influxdb.conf").write_text(tomli_w.dumps(config))

    @contextmanager
    def running(self):
        new, command = not (self.folder / "meta").exists(), [tool("influxd"), "-config", self.folder / "influxdb.conf"]
        with process(command, self.port, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            if new:
                self.query(f"CREATE USER admin WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES", user="admin")
                self.query("CREATE DATABASE peerwatt", user="admin")
                for user, right in (("writer", "WRITE"), ("reader", "READ")):
                    self.query(f"CREATE USER {user} WITH PASSWORD '{PASSWORD}'", user="admin")
                    self.query(f"GRANT {right} ON peerwatt TO {user}", user="admin")
            yield self

    def query(self, text, user="reader"):
        given = {"db": "peerwatt", "epoch": "s", "q": text}
        answer = requests.post(f"{self.url}/query", params=given, auth=(user, PASSWORD), timeout=30).json()
        assert "error" not in answer, answer
        (result,) = answer["results"]
        assert "error" not in result, result
        return result.get("series", [])

    def shown(self, target, start, end, interval=None, home=None):
        """{(tag, time, column): value}, without the tag or the time where the query has none."""
        text = target["query"].replace("$timeFilter", f"time >= {start * 1000}ms and time <= {end * 1000}ms")
        text = text.replace("$__interval", interval or "$").replace("$home", str(home))
        assert "$" not in text
        return {
            (*series.get("tags", {}).values(), at, column): value
            for series in self.query(text)
            for at, *values in series["values"]
            for column, value in zip(series["columns"][1:], values, strict=True)
        }

    def dashboard(self, name, start, end, home=None):
        """What each panel shows, by title. Only graphs keep their times."""
        found = {}
        for panel in dashboards()[name]["panels"]:
            (target,) = panel["targets"]
            shown = self.shown(target, start, end, panel.get("interval"), home)
            if panel["type"] != "timeseries":
                cells = {(*tag, column) if tag else column: value for (*tag, _, column), value in shown.items()}
                assert len(cells) == len(shown)
                shown = cells
            found[panel["title"]] = shown
        return found

    def alerts(self, now):
        """For each rule that is over its threshold or tells of no data: the value by label."""
        found = {}
        for rule in rules():
            query, _, threshold = rule["data"]
            (limit,) = threshold["model"]["conditions"][0]["evaluator"]["params"]
            shown = self.shown(query["model"], now - query["relativeTimeRange"]["from"], now)
            if above := {label: value for (label, *_), value in shown.items() if value > limit}:
                found[rule["title"]] = above
            elif not shown and rule["noDataState"] != "OK":
                found[rule["title"]] = rule["noDataState"]
        return found


def write_settings(folder, url, grafana=None, **influxdb):
    (folder / "influxdb.secret").write_text(PASSWORD + "\n")
    account = {} if "org" in influxdb else {"username": "writer"}
    table = {
        "version": 1,
        "aggregator": "aggregator.toml",
        "database": "monitor.db",
        "influxdb": {"url": url, "secret_file": "influxdb.secret"} | account | influxdb,
        "grafana": grafana or {},
    }
    (folder / "monitor.toml").write_text(tomli_w.dumps(table))
    return folder / "monitor.toml"


@contextmanager
def mock(answer):
    """Yields its URL. `answer(method, path, headers, body)` gives a status, and JSON or bytes."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
            status, said = answer(self.command, self.path, self.headers, body)
            said = said if isinstance(said, bytes) else json.dumps(said).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(said)))
            self.end_headers()
            self.wfile.write(said)

        do_GET = do_POST = do_PUT = respond

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
