from datetime import date

import pytest
from msgspec.structs import replace

from peerwatt_broker.web.site import Site
from peerwatt_chain import deployment
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.terms import Mechanism, Rule
from peerwatt_runtime.clock import FileClock
from peerwatt_simulator.trial import demo, trial
from tests.broker.conftest import make_stepped, stepped  # noqa: F401


class LiveCommunity:
    """A whole community with zones, fees and carbon. It has closed April, and has planned 2 May."""

    def __init__(self, outcome):
        self.outcome, self.settings = outcome, outcome.aggregator
        self.contracts = Contracts(Connection(self.settings.rpc_url), deployment.load(self.settings.deployment))
        self.next_slot = outcome.later_slots.start
        self.go_on(45)

    def go_on(self, slots):
        self.next_slot += slots
        self.outcome.run_until(self.next_slot)

    def site(self, **changes):
        """Each has its own limits on rate."""
        settings = replace(self.settings.api, **{"requests_per_minute": 10**6, **changes})
        return Site(settings, self.settings.database, self.contracts, FileClock(self.settings.clock_file), dict)


@pytest.fixture(scope="package")
def live():
    terms = trial.terms_of(Mechanism.UNIFORM, Rule.POOLED, 2, incentives=True, carbon=True)
    wanted = trial.Trial(homes=4, terms=terms, days=(date(2026, 4, 30),) * 2, zones=2, days_after=2)
    with demo.running(wanted, lambda _: None) as outcome:
        yield LiveCommunity(outcome)


@pytest.fixture
def site(live):
    return live.site()
