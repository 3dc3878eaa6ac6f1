"""A staker's solver: it follows the chain, and clears the slots that are its turn or that others have missed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.trading.day_ahead import uncleared_zones
from peerwatt_broker.trading.clearing import SlotClearer
from peerwatt_chain import deployment as deployments
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.rpc.jsonrpc import Urls
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import database, keyfile
from peerwatt_runtime.clock import Clock, open_clock
from peerwatt_runtime.errors import PeerwattError, Problems
from peerwatt_runtime.settings import Section

_OVERTAKEN = {"AlreadyCleared", "GateOpen", "NotYourTurn"}


class SolverSettings(Section, frozen=True):
    """The whole of a solver's settings file."""

    key: Path
    database: Path
    deployment: Path
    rpc_url: Urls
    clock_file: Path | None = None


class Solver:
    """Clears slots with a staker's key, from its own copy of the chain's events."""

    def __init__(self, db: Database, contracts: Contracts, key: Key, clock: Clock) -> None:
        self._db, self._clock, self._follower = db, clock, ChainFollower(db, contracts)
        self._clearer = SlotClearer(db, contracts, self._follower, key)
        self._problems = Problems(logging.getLogger("solver"))

    def step(self) -> None:
        """Catches up with the chain, and clears what this key may. Being overtaken by another is no fault."""
        with self._problems.watch("chain"):
            self._follower.catch_up()
            for zone in uncleared_zones(self._db):
                try:
                    self._clearer.clear(zone, self._clock())
                except Reverted as refusal:
                    if refusal.name not in _OVERTAKEN:
                        raise


def staked_contracts(settings: SolverSettings, journal: Path) -> Contracts:
    """Connects to the community's contracts. Raises if it has no staking, and so no use for a solver."""
    contracts = Contracts(Connection(settings.rpc_url, journal), deployments.load(settings.deployment))
    if contracts.staking is None:
        raise PeerwattError(f"the community in {settings.deployment} has no stake; its aggregator clears")
    return contracts


@contextmanager
def running(settings: SolverSettings) -> Iterator[Solver]:
    """Yields a solver for the caller to step, with its database open."""
    contracts, key = staked_contracts(settings, settings.key.with_suffix(".sending.json")), keyfile.read(settings.key)
    with database.writing(settings.database, SCHEMA, f"a solver of {contracts.deployment.name}") as db:
        yield Solver(db, contracts, key, open_clock(settings.clock_file))
