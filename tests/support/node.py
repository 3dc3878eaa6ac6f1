"""The embedded node for tests."""

from contextlib import contextmanager

from peerwatt_chain.node import server
from peerwatt_runtime import keyfile, ports
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.settings import Endpoint
from tests.support.community import SET_UP, Bench


def node_settings(folder):
    paths = [folder / f"validator-{number}.key" for number in range(4)]
    for path in paths:
        keyfile.create(path)
    FileClock(folder / "clock").set(SET_UP)
    listen = Endpoint(port=ports.free_ports(1)[0])
    return server.NodeSettings(1337, folder / "node.db", paths, listen, folder / "clock")


def bench_on(settings, deposits=(100, 100, 100), **market):
    validators = [keyfile.read(path).address for path in settings.validator_keys]
    url, clock = f"http://{settings.listen}", FileClock(settings.clock_file)
    return Bench(settings.database.parent, url, clock.set, deposits, validators=validators, **market)


@contextmanager
def embedded(folder, *deposits, **market):
    """Yields a community on a sealed chain."""
    settings = node_settings(folder)
    with server.running(settings):
        yield bench_on(settings, *deposits, **market)
