"""`peerwatt audit`."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from peerwatt_cli import arguments, output

_SHOWN = 50


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt audit` and its arguments."""
    summary = "rebuild every statement from the chain, and compare the aggregator's records; exits 1 if they differ"
    parser = arguments.command(commands, "audit", summary, "peerwatt audit aggregator.toml", _run)
    parser.add_argument("settings", type=Path, metavar="AGGREGATOR.toml", help="the aggregator's settings")
    arguments.add_json(parser)


def _run(given: Namespace) -> int:
    from peerwatt_broker.settings import AggregatorSettings
    from peerwatt_broker.settlement.audit import audit
    from peerwatt_chain import deployment
    from peerwatt_chain.client.connection import Connection
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_runtime import settings

    loaded = settings.load(given.settings, AggregatorSettings)
    with output.progress() as progress:
        report = audit(
            Contracts(Connection(loaded.rpc_url), deployment.load(loaded.deployment)), loaded.database, progress
        )
    if given.json:
        output.print_json(asdict(report))
    else:
        for difference in report.differences[:_SHOWN]:
            print(difference)
        found = f"{len(report.differences)} differences" if report.differences else "no difference"
        print(f"{report.lines} lines of {report.homes} homes up to block {report.block}: {found}.")
    return int(bool(report.differences))
