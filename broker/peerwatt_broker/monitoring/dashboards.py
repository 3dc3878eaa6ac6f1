"""Turns dashboards.toml into Grafana's JSON model."""

from importlib.resources import files
from typing import Any, Literal

import msgspec

from peerwatt_runtime.settings import Section

Json = dict[str, Any]

DATASOURCE = {"type": "influxdb", "uid": "peerwatt"}

_COLUMNS = 24
_STYLES: dict[str, Json] = {
    "bars": {"drawStyle": "bars", "fillOpacity": 80, "barAlignment": 1, "stacking": {"mode": "normal", "group": "A"}},
    "lines": {"drawStyle": "line", "lineWidth": 2},
    "steps": {"drawStyle": "line", "lineWidth": 2, "lineInterpolation": "stepAfter"},
}


class _Panel(Section, frozen=True):
    title: str
    kind: Literal["figures", "faults", "table", "bars", "lines", "steps"]
    query: str
    about: str = ""
    unit: str = "none"
    decimals: int | None = None
    interval: str | None = None
    width: int = 12
    height: int | None = None


class _Dashboard(Section, frozen=True):
    title: str
    since: str
    panels: list[_Panel]
    homes: str | None = None  # The query that fills `$home`.


def dashboards() -> dict[str, Json]:
    """Every dashboard in Grafana's JSON model, by name."""
    source = (files("peerwatt_broker.monitoring") / "dashboards.toml").read_bytes()
    described = msgspec.toml.decode(source, type=dict[str, _Dashboard])
    return {name: _dashboard(name, dashboard) for name, dashboard in described.items()}


def target(query: str, result_format: str = "time_series") -> Json:
    """A query as a panel or an alert holds it. It is InfluxQL, which 1.x and 2.x both answer."""
    return {
        "refId": "A",
        "datasource": dict(DATASOURCE),
        "rawQuery": True,
        "query": " ".join(query.split()),
        "resultFormat": result_format,
        "alias": "$col",
    }


def _dashboard(name: str, dashboard: _Dashboard) -> Json:
    panels, x, y, bottom = [], 0, 0, 0
    for number, panel in enumerate(dashboard.panels, 1):
        if x + panel.width > _COLUMNS:
            x, y = 0, bottom
        height = panel.height or (4 if panel.kind in ("figures", "faults") else 9)
        panels.append({"id": number, "gridPos": {"x": x, "y": y, "w": panel.width, "h": height}} | _panel(panel))
        x, bottom = x + panel.width, max(bottom, y + height)
    home = {
        "type": "query",
        "name": "home",
        "label": "Home",
        "datasource": DATASOURCE,
        "query": dashboard.homes,
        "refresh": 1,  # When the dashboard loads.
        "sort": 3,  # By number.
    }
    return {
        "uid": f"peerwatt-{name}",
        "title": dashboard.title,
        "tags": ["peerwatt"],
        "schemaVersion": 38,
        "timezone": "browser",
        "graphTooltip": 1,  # One crosshair for all panels.
        "time": {"from": dashboard.since, "to": "now"},
        "refresh": "1m",
        "links": [{"type": "dashboards", "title": "Peerwatt", "tags": ["peerwatt"], "keepTime": True}],
        "templating": {"list": [home] if dashboard.homes else []},
        "panels": panels,
    }


def _panel(panel: _Panel) -> Json:
    defaults: Json = {"unit": panel.unit} | ({} if panel.decimals is None else {"decimals": panel.decimals})
    made: Json = {
        "title": panel.title,
        "description": panel.about,
        "datasource": DATASOURCE,
        "targets": [target(panel.query, "table" if panel.kind == "table" else "time_series")],
        "fieldConfig": {"defaults": defaults, "overrides": []},
    } | ({"interval": panel.interval} if panel.interval else {})
    if panel.kind == "table":
        hide_time = {"id": "organize", "options": {"excludeByName": {"Time": True}}}
        return made | {"type": "table", "options": {"showHeader": True}, "transformations": [hide_time]}
    if panel.kind in _STYLES:
        defaults |= {"color": {"mode": "palette-classic"}, "custom": _STYLES[panel.kind]}
        legend = {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}
        return made | {
            "type": "timeseries",
            "options": {"legend": legend, "tooltip": {"mode": "multi", "sort": "none"}},
        }
    steps = [{"color": "green", "value": None}, {"color": "red", "value": 1}]
    defaults |= {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
    options = {
        "reduceOptions": {"calcs": ["lastNotNull"]},
        "textMode": "value_and_name",
        "graphMode": "none",
        "colorMode": "value" if panel.kind == "faults" else "none",
    }
    return made | {"type": "stat", "options": options}
