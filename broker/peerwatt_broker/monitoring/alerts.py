"""The alert rules, in the fields that Grafana's provisioning files and its API share."""

from typing import NamedTuple

from peerwatt_broker.monitoring.dashboards import DATASOURCE, Json, target
from peerwatt_broker.monitoring.samples import SILENT_MINUTES

_WINDOW_SECONDS = 15 * 60
_EXPRESSION = "__expr__"


class _Alert(NamedTuple):
    """It fires for each home or zone whose latest sample has been `above` for as long as `pending`."""

    title: str
    query: str
    above: int
    pending: str
    severity: str
    summary: str
    # One rule is enough to tell that the monitor or InfluxDB has stopped.
    watches_monitor: bool = False


# Grafana reads `$labels` in a provisioning file as an environment variable; `.Labels` is the same thing.
_ALERTS = (
    _Alert(
        "Silent gateway",
        "SELECT last(silent_minutes) FROM gateway WHERE $timeFilter GROUP BY home",
        SILENT_MINUTES,
        "5m",
        "warning",
        "The gateway of home {{ .Labels.home }} has stopped reporting.",
    ),
    _Alert(
        "Held reading",
        "SELECT last(held) FROM gateway WHERE $timeFilter GROUP BY home",
        0,
        "0s",
        "warning",
        "Home {{ .Labels.home }} has a reading that is not billed until it is reviewed.",
    ),
    _Alert(
        "Late settlement",
        "SELECT last(late_minutes) FROM zone_state WHERE $timeFilter GROUP BY zone",
        15,
        "5m",
        "critical",
        "{{ if .Labels.zone }}Zone {{ .Labels.zone }} has a slot that should have been settled."
        "{{ else }}There are no fresh figures: check the monitor and InfluxDB.{{ end }}",
        watches_monitor=True,
    ),
    _Alert(
        "Failed verification",
        "SELECT last(disputed) FROM gateway WHERE $timeFilter GROUP BY home",
        0,
        "0s",
        "critical",
        "The gateway of home {{ .Labels.home }} disputes its statement.",
    ),
)


def rules() -> list[Json]:
    """Every alert rule, in Grafana's JSON model."""
    return [_rule(alert) for alert in _ALERTS]


def _rule(alert: _Alert) -> Json:
    query = {
        "refId": "A",
        "datasourceUid": DATASOURCE["uid"],
        "relativeTimeRange": {"from": _WINDOW_SECONDS, "to": 0},
        "model": target(alert.query),
    }
    latest = {"type": "reduce", "expression": "A", "reducer": "last"}
    above = {
        "type": "threshold",
        "expression": "B",
        "conditions": [{"evaluator": {"type": "gt", "params": [alert.above]}}],
    }
    return {
        "uid": "peerwatt-" + alert.title.lower().replace(" ", "-"),
        "title": alert.title,
        "condition": "C",
        "data": [query, _expression("B", latest), _expression("C", above)],
        "for": alert.pending,
        "noDataState": "NoData" if alert.watches_monitor else "OK",
        "execErrState": "Error" if alert.watches_monitor else "OK",
        "labels": {"severity": alert.severity},
        "annotations": {"summary": alert.summary},
    }


def _expression(name: str, model: Json) -> Json:
    return {
        "refId": name,
        "datasourceUid": _EXPRESSION,
        "relativeTimeRange": {"from": 0, "to": 0},
        "model": {"refId": name, "datasource": {"type": _EXPRESSION, "uid": _EXPRESSION}} | model,
    }
