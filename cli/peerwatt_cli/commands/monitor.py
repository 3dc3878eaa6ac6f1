"""`peerwatt monitor`."""

import logging
import threading
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_broker.monitoring.settings import MonitorSettings


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt monitor`, with `run`, `export` and `grafana`."""
    usage = "peerwatt monitor run monitor.toml"
    group = arguments.group(commands, "monitor", "feed InfluxDB, and set up Grafana's dashboards and alerts", usage)
    arguments.service(group, "run", "keep InfluxDB up to date with the aggregator and the chain", usage, _run)
    usage = "peerwatt monitor export monitor.toml"
    export = arguments.command(group, "export", "bring InfluxDB up to date once", usage, _export)
    usage = "peerwatt monitor grafana write monitor.toml /etc/grafana/provisioning"
    grafana = arguments.group(group, "grafana", "set up the data source, dashboards and alerts", usage)
    write = arguments.command(grafana, "write", "write Grafana's provisioning files", usage, _write)
    usage = "peerwatt monitor grafana push monitor.toml"
    push = arguments.command(grafana, "push", "send the same through Grafana's HTTP API", usage, _push)
    for parser in (export, write, push):
        arguments.add_settings(parser)
        arguments.add_json(parser)
    write.add_argument("folder", type=Path, metavar="FOLDER", help="Grafana's provisioning folder")


def _settings(given: Namespace) -> "MonitorSettings":
    from peerwatt_broker.monitoring.settings import MonitorSettings
    from peerwatt_runtime import settings

    return settings.load(given.settings, MonitorSettings)


def _run(given: Namespace) -> None:
    from peerwatt_broker.monitoring import exporter
    from peerwatt_runtime import loop

    loaded = _settings(given)
    with exporter.running(loaded) as running:
        output.started("monitor", f"running; writing to {loaded.influxdb.url}")
        loop.run(running.step, threading.Event(), rehearsal=False)


def _export(given: Namespace) -> None:
    from peerwatt_broker.monitoring import exporter

    exporter.log.setLevel(logging.ERROR)  # Problems are told once, at the end.
    with exporter.running(_settings(given)) as running, output.progress() as progress:
        running.sample()
        while running.send():
            progress(f"Points written: {running.written}")
    if problems := running.problems.current():
        raise PeerwattError("; ".join(dict.fromkeys(problems.values())))
    if given.json:
        output.print_json({"written": running.written, "refused": running.refused})
    else:
        print(f"InfluxDB took {running.written} points and refused {running.refused}.")


def _write(given: Namespace) -> None:
    from peerwatt_broker.monitoring import grafana

    files = grafana.write(_settings(given), given.folder)
    changed = sum(files.values())
    if given.json:
        output.print_json({"files": list(files), "changed": changed > 0})
    else:
        print(f"Wrote {changed} files; restart Grafana to load them." if changed else "The files are up to date.")


def _push(given: Namespace) -> None:
    from peerwatt_broker.monitoring import grafana

    pushed = grafana.push(_settings(given))
    if given.json:
        output.print_json(pushed)
    else:
        print("\n".join(f"Pushed {kind}: {', '.join(titles)}." for kind, titles in pushed.items()))
