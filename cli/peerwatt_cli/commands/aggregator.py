"""`peerwatt aggregator`."""

import getpass
import sys
import threading
from argparse import Namespace

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt aggregator`, with `run` and `password`."""
    usage = "peerwatt aggregator run trial/aggregator.toml"
    group = arguments.group(commands, "aggregator", "plan, trade and settle for a community", usage)
    arguments.service(group, "run", "run the aggregator, its pages and its API", usage, _run)
    summary = "set the operator's password for the pages and the API; it is asked for, or read from stdin"
    parser = arguments.command(group, "password", summary, usage.replace(" run ", " password "), _password)
    arguments.add_settings(parser)
    arguments.add_json(parser)


def _run(given: Namespace) -> None:
    from peerwatt_broker import service
    from peerwatt_broker.settings import AggregatorSettings
    from peerwatt_runtime import loop, settings

    loaded, wake = settings.load(given.settings, AggregatorSettings), threading.Event()
    with service.running(loaded, wake) as aggregator:
        output.started("aggregator", f"running; see http://{loaded.api}/")
        loop.run(aggregator.step, wake, rehearsal=loaded.clock_file is not None)


def _password(given: Namespace) -> None:
    from peerwatt_broker.records.web.web_store import WebStore
    from peerwatt_broker.settings import AggregatorSettings
    from peerwatt_broker.web import accounts
    from peerwatt_chain import deployment
    from peerwatt_runtime import settings

    loaded = settings.load(given.settings, AggregatorSettings)
    store, password = WebStore(loaded.database, deployment.load(loaded.deployment).name), _ask()
    with store.open() as db:
        if changed := not accounts.is_password(db, accounts.OPERATOR, password):
            accounts.set_password(db, accounts.OPERATOR, password)
    if given.json:
        output.print_json({"login": "operator", "changed": changed})
    else:
        print("Sign in as `operator` with that password." if changed else "That is the operator's password already.")


def _ask() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    try:
        if (password := getpass.getpass("New password: ")) != getpass.getpass("Once more: "):
            raise PeerwattError("the two passwords differ")
    except EOFError:
        raise PeerwattError("no password was given") from None
    return password
