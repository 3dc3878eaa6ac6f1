"""`peerwatt aggregator`."""

import threading
from argparse import Namespace

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    usage = "peerwatt aggregator run trial/aggregator.toml"
    group = arguments.group(commands, "aggregator", "plan, trade and settle for a community", usage)
    arguments.service(group, "run", "run the aggregator and its API", usage, _run)


def _run(given: Namespace) -> None:
    from peerwatt_broker import service
    from peerwatt_broker.settings import AggregatorSettings
    from peerwatt_runtime import loop, settings

    loaded, wake = settings.load(given.settings, AggregatorSettings), threading.Event()
    with service.running(loaded, wake) as aggregator:
        output.started("aggregator", f"running; see http://{loaded.api}/v1/health")
        loop.run(aggregator.step, wake, rehearsal=loaded.clock_file is not None)
