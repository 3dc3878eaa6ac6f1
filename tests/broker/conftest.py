from contextlib import ExitStack
from decimal import Decimal

import pytest

from peerwatt_broker.aggregator import Aggregator
from peerwatt_broker.schema import SCHEMA
from peerwatt_broker.settings import AggregatorSettings, TariffSettings
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.settings import WebSettings
from peerwatt_broker.web.site import Site
from peerwatt_market.home import Equipment, Limits
from peerwatt_market.messages import Proposal, Readings, Signed, Status
from peerwatt_market.tariff import Period
from peerwatt_runtime import database
from peerwatt_runtime.settings import Endpoint
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.links import ListLink
from tests.support.web import client

LIMITS = Limits(Decimal(1), Decimal(0), Decimal(10), Decimal(100))


class Rig:
    """An aggregator on anvil. The test plays its gateways."""

    def __init__(self, bench, folder):
        self.bench, self.link, self.files, self.now = bench, ListLink(), ExitStack(), SET_UP
        key = folder / "retailer.key"
        key.write_text(bench.retailer.secret.hex())
        self.settings = AggregatorSettings(
            key=key,
            database=folder / "aggregator.db",
            deployment=bench.community.deployment,
            rpc_url=bench.community.rpc_url,
            broker=Endpoint(port=1),
            api=WebSettings(port=1),
            tariff=TariffSettings(key=key, periods=[Period("00:00", Decimal("0.3"), Decimal("0.1"))]),
        )
        self.restart()
        self.site = Site(
            self.settings.api,
            self.settings.database,
            bench.contracts,
            lambda: self.now,
            lambda: self.aggregator.problems.current(),
        )
        self.api = client(self.site, OPERATOR)

    def restart(self):
        self.files.close()
        self.db = self.files.enter_context(database.writing(self.settings.database, SCHEMA, "test"))
        self.aggregator = Aggregator(self.settings, self.db, self.bench.contracts, self.link, lambda: self.now)
        self.step()

    def step(self, *messages, at=None):
        if at:
            self.now = at
            self.bench.set_time(at)
        self.link.inbox += messages
        while self.aggregator.step():
            pass

    def report(self, slot, energies_wh, at=None):
        """Each home whose energy is not None sends its reading."""
        sent = [
            (h, Readings([self.bench.reading(h, slot, wh)])) for h, wh in enumerate(energies_wh, 1) if wh is not None
        ]
        self.step(*sent, at=at or max(self.now, CALENDAR.end(slot)))

    def propose(self):
        statuses = [
            (home, Status(Equipment(solar_wp=5000 * (home == 1)), LIMITS, 0, 0, 0)) for home in self.bench.gateways
        ]
        self.step(*statuses, at=self.bench.deployment.gate(DAY.start) - 55 * 60)
        return {proposal.orders.home: proposal.orders for proposal in self.link.take(Proposal)}

    def sign(self, orders):
        return orders.home, Signed(orders, self.bench.orders(orders.home, orders.orders).signature)

    def statement(self, home):
        return self.api.get(f"/v1/homes/{home}/lines?limit=1000").json()["items"]


@pytest.fixture
def make_rig(on_anvil, tmp_path):
    with ExitStack() as stack:

        def make(*deposits, **market):
            rig = Rig(on_anvil(*deposits, **market), tmp_path)
            stack.enter_context(rig.files)
            return rig

        yield make


@pytest.fixture
def rig(make_rig, request):
    return make_rig(**getattr(request, "param", {}))
