import json
from itertools import combinations

import pytest
import yaml

from peerwatt_broker.monitoring import grafana
from peerwatt_broker.monitoring.alerts import rules
from peerwatt_broker.monitoring.dashboards import dashboards
from peerwatt_broker.monitoring.settings import MonitorSettings
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.ports import free_ports
from tests.broker.monitoring.servers import mock, write_settings
from tests.support.commands import one_message, peerwatt_json

INFLUX = "http://influxdb.invalid:8086"  # Only ever written into files.
READER = {"influxdb_username": "reader", "influxdb_secret_file": "reader.secret"}
ALERTS = ["Silent gateway", "Held reading", "Late settlement", "Failed verification"]


class Grafana:
    """Keeps things by uid, and refuses what refers to something that it does not have."""

    def __init__(self):
        self.kept = {"datasources": {}, "folders": {}, "dashboards/db": {}, "v1/provisioning/alert-rules": {}}

    def __call__(self, method, path, headers, body):
        if not path.startswith("/grafana/api/"):
            return 302, b"<a>Found</a>"
        if headers["Authorization"] != "Bearer glsa_1":
            return 401, {"message": "Invalid API key"}
        path, sent = path.removeprefix("/grafana/api/"), json.loads(body or "{}")
        if method == "GET" and path in self.kept:
            return 200, list(self.kept[path].values())
        if method != "POST":
            kind, _, uid = path.replace("datasources/uid/", "datasources/").rpartition("/")
            if uid not in self.kept[kind]:
                return 404, b""
            self.kept[kind][uid] = sent or self.kept[kind][uid]
            return 200, self.kept[kind][uid]
        uid, folder = sent.get("dashboard", sent)["uid"], sent.get("folderUid") or sent.get("folderUID")
        if path not in ("datasources", "folders") and folder not in self.kept["folders"]:
            return 400, {"message": "folder not found"}
        if uid in self.kept[path] and not sent.get("overwrite"):
            return 409, {"message": "it exists"}
        self.kept[path][uid] = sent
        return 200, sent


def pushing(folder, url, token="glsa_1"):
    (folder / "grafana.token").write_text(token, encoding="utf-8-sig")
    (folder / "reader.secret").write_text("only reads\r\n")
    return write_settings(folder, INFLUX, READER | {"url": url, "token_file": "grafana.token"})


def test_a_push_creates_everything_and_a_second_puts_it_back(tmp_path):
    server = Grafana()
    with mock(server) as url:
        file = pushing(tmp_path, f"{url}/grafana/")
        pushed = peerwatt_json("monitor", "grafana", "push", file)
        first = json.dumps(server.kept)
        server.kept["v1/provisioning/alert-rules"]["peerwatt-held-reading"]["for"] = "9h"
        server.kept["datasources"]["peerwatt"]["url"] = "changed"
        grafana.push(settings.load(file, MonitorSettings))
    assert pushed == {"dashboards": ["Community", "Home", "Fleet", "Chain"], "alerts": ALERTS}
    assert json.dumps(server.kept) == first
    assert [len(kept) for kept in server.kept.values()] == [1, 1, 4, 4]
    source = server.kept["datasources"]["peerwatt"]
    assert (source["user"], source["secureJsonData"]) == ("reader", {"password": "only reads"})


@pytest.mark.parametrize(
    ("path", "token", "cause"),
    [
        ("/grafana", "glsa_2", "Invalid API key; it takes the token of a service account"),
        ("", "glsa_1", "answers 302, and not as Grafana's API does"),
        ("/grafana", "two\nlines", "must hold the secret alone"),
    ],
)
def test_a_failed_push_names_its_cause(tmp_path, path, token, cause):
    with mock(Grafana()) as url:
        assert cause in one_message("monitor", "grafana", "push", pushing(tmp_path, url + path, token))


def test_a_push_needs_a_server(tmp_path):
    assert "set `url`" in one_message("monitor", "grafana", "push", write_settings(tmp_path, INFLUX))
    file = pushing(tmp_path, f"http://127.0.0.1:{free_ports(1)[0]}")
    assert one_message("monitor", "grafana", "push", file).endswith(": Connection refused\n")


def test_the_files_refer_to_each_other_hold_no_secret_and_are_written_once(tmp_path):
    file, folder = pushing(tmp_path, "http://grafana.invalid"), tmp_path / "provisioning"
    result = peerwatt_json("monitor", "grafana", "write", file, "provisioning", cwd=tmp_path)
    assert result["changed"]
    assert not peerwatt_json("monitor", "grafana", "write", file, folder)["changed"]
    written = [path for path in folder.rglob("*") if path.is_file()]
    assert sorted(map(str, written)) == sorted(result["files"])
    assert not any("only reads" in path.read_text() for path in written)
    read = {path.parent.name: yaml.safe_load(path.read_text()) for path in folder.glob("*/peerwatt.yaml")}
    (source,), (provider,) = read["datasources"]["datasources"], read["dashboards"]["providers"]
    (group,) = read["alerting"]["groups"]
    assert source["secureJsonData"] == {"password": f"$__file{{{tmp_path}/reader.secret}}"}
    boards = [json.loads(path.read_text()) for path in (tmp_path / provider["options"]["path"]).iterdir()]
    assert len(boards) == 4
    assert {panel["datasource"]["uid"] for board in boards for panel in board["panels"]} == {source["uid"]}
    assert [rule["title"] for rule in group["rules"]] == ALERTS
    assert {rule["data"][0]["datasourceUid"] for rule in group["rules"]} == {source["uid"]}


def test_version_2_is_queried_with_a_token_and_a_dollar_stays_a_dollar(tmp_path):
    file = write_settings(tmp_path, INFLUX, {"influxdb_secret_file": "reader.secret"}, org="street", database="a$b")
    grafana.write(settings.load(file, MonitorSettings), tmp_path)
    (source,) = yaml.safe_load((tmp_path / "datasources/peerwatt.yaml").read_text())["datasources"]
    assert (source["jsonData"]["httpHeaderName1"], source["jsonData"]["dbName"]) == ("Authorization", "a$$b")
    assert source["secureJsonData"] == {"httpHeaderValue1": f"Token $__file{{{tmp_path}/reader.secret}}"}


def test_grafana_is_never_given_the_account_that_writes(tmp_path):
    with pytest.raises(PeerwattError, match="account that can only read"):
        grafana.write(settings.load(write_settings(tmp_path, INFLUX), MonitorSettings), tmp_path)


@pytest.mark.parametrize(
    ("url", "keys", "cause"),
    [
        ("http://name:word@influxdb.invalid", {}, "goes in its own file"),
        ("http://influxdb.invalid:port", {}, "[Pp]ort"),
        (INFLUX, {"org": "street", "username": "writer"}, "no `username`"),
        (INFLUX, {"bucket": "peerwatt"}, "unknown setting `bucket`"),
    ],
)
def test_wrong_settings_are_refused_with_their_cause(tmp_path, url, keys, cause):
    with pytest.raises(PeerwattError, match=cause):
        settings.load(write_settings(tmp_path, url, **keys), MonitorSettings)


def test_each_step_of_a_rule_feeds_the_next_and_its_text_has_no_variable():
    for rule in rules():
        query, latest, above = rule["data"]
        assert (latest["model"]["expression"], above["model"]["expression"]) == (query["refId"], latest["refId"])
        assert rule["condition"] == above["refId"]
        assert "$" not in rule["annotations"]["summary"]


def test_panels_fit_the_grid_and_do_not_overlap():
    for board in dashboards().values():
        places = [panel["gridPos"] for panel in board["panels"]]
        cells = [{(p["x"] + x, p["y"] + y) for x in range(p["w"]) for y in range(p["h"])} for p in places]
        assert max(place["x"] + place["w"] for place in places) == 24
        assert not any(one & other for one, other in combinations(cells, 2))
