"""The embedded node for tests."""

from contextlib import closing, contextmanager

from peerwatt_chain.node import server
from peerwatt_chain.qbft import Header
from peerwatt_chain.rpc.jsonrpc import Node
from peerwatt_runtime import keyfile, ports
from peerwatt_runtime.clock import FileClock
from peerwatt_runtime.settings import Endpoint
from tests.support.community import SET_UP, DeployedCommunity


def node_settings(folder):
    paths = [folder / f"validator-{number}.key" for number in range(4)]
    candidates = tuple(folder / f"candidate-{number}.key" for number in range(4))
    for path in (*paths, *candidates):
        keyfile.create(path)
    FileClock(folder / "clock").set(SET_UP)
    listen = Endpoint(port=ports.free_ports(1)[0])
    return server.NodeSettings(1337, folder / "node.db", paths, listen, folder / "clock", candidates)


def community_on(settings, deposits=(100, 100, 100), **market):
    validators = [keyfile.read(path).address for path in settings.validator_keys]
    url, clock = f"http://{settings.listen}", FileClock(settings.clock_file)
    return DeployedCommunity(settings.database.parent, url, clock.set, deposits, validators=validators, **market)


@contextmanager
def embedded(folder, *deposits, **market):
    """Yields a community on a sealed chain."""
    settings = node_settings(folder)
    with server.running(settings) as chain:
        deployed = community_on(settings, *deposits, **market)
        deployed.node = Validators(settings, chain)
        yield deployed


class Validators:
    """The node's keys, and the votes of their holders."""

    def __init__(self, settings, chain):
        self.settings, self.chain, self.url = settings, chain, f"http://{settings.listen}"
        self.founders = [keyfile.read(path) for path in settings.validator_keys]
        self.candidates = [keyfile.read(path) for path in settings.candidate_keys]

    def call(self, method, *params, voter=""):
        with closing(Node(f"{self.url}/{voter}")) as node:
            return node.call(method, *params)

    def current(self):
        return set(self.call("qbft_getValidatorsByBlockNumber", "latest"))

    def header(self, tag="latest"):
        return Header.from_rpc(self.call("eth_getBlockByNumber", tag, False))

    def vote(self, key, add):
        voters = sorted(self.current())
        for voter in voters:
            self.call("qbft_proposeValidatorVote", key.address, add, voter=voter)
        for voter in voters:
            self.call("qbft_discardValidatorVote", key.address, voter=voter)

    def idle(self, blocks, seconds_each=5):
        start = self.chain.head.timestamp + seconds_each
        self.chain.idle(range(start, start + blocks * seconds_each, seconds_each))
