from contextlib import ExitStack
from decimal import Decimal

import pytest

from peerwatt_broker.aggregator import Aggregator
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.settings import AggregatorSettings, PublishedTariffSettings, WebSettings
from peerwatt_broker.web.accounts import OPERATOR
from peerwatt_broker.web.site import Site
from peerwatt_market.home import Equipment, Limits
from peerwatt_market.protocol.messages import Proposal, Readings, Signed, Status
from peerwatt_market.tariff import Period
from peerwatt_runtime import database
from peerwatt_runtime.settings import Endpoint
from tests.support.community import CALENDAR, DAY, SET_UP
from tests.support.links import ListLink
from tests.support.web import client

LIMITS = Limits(Decimal(1), Decimal(0), Decimal(10), Decimal(100))

# An amendment's wait is a day, in which no silent slot is settled.
SHORT_WAIT = {"amendment_days": 1, "deadline_minutes": 30 * 24 * 60}
with_short_wait = pytest.mark.parametrize("stepped", [SHORT_WAIT], ids=[""], indirect=True)


class SteppedAggregator:
    """An aggregator on anvil. The test plays its gateways."""

    def __init__(self, deployed, folder):
        self.deployed, self.link, self.files, self.now = deployed, ListLink(), ExitStack(), SET_UP
        key = folder / "retailer.key"
        key.write_text(deployed.retailer.secret.hex())
        self.settings = AggregatorSettings(
            key=key,
            database=folder / "aggregator.db",
            deployment=deployed.community.deployment,
            rpc_url=deployed.community.rpc_url,
            broker=Endpoint(port=1),
            api=WebSettings(port=1),
            tariff=PublishedTariffSettings(key=key, periods=[Period("00:00", Decimal("0.3"), Decimal("0.1"))]),
        )
        self.restart()
        self.site = Site(
            self.settings.api,
            self.settings.database,
            deployed.contracts,
            lambda: self.now,
            lambda: self.aggregator.problems.current(),
        )
        self.api = client(self.site, OPERATOR)

    def restart(self):
        self.files.close()
        self.db = self.files.enter_context(database.writing(self.settings.database, SCHEMA, "test"))
        self.aggregator = Aggregator(self.settings, self.db, self.deployed.contracts, self.link, lambda: self.now)
        self.step()

    def step(self, *messages, at=None):
        if at:
            self.now = at
            self.deployed.set_time(at)
        self.link.inbox += messages
        while self.aggregator.step():
            pass

    def report(self, slot, energies_wh, at=None):
        """Each home whose energy is not None sends its reading."""
        sent = [
            (h, Readings([self.deployed.reading(h, slot, wh)])) for h, wh in enumerate(energies_wh, 1) if wh is not None
        ]
        self.step(*sent, at=at or max(self.now, CALENDAR.end(slot)))

    def pass_the_wait(self):
        """Goes on until the amendments that were filed under SHORT_WAIT are carried out."""
        self.step(at=self.now + 86_400)

    def propose(self):
        statuses = [
            (home, Status(Equipment(solar_wp=5000 * (home == 1)), LIMITS, 0, 0, 0)) for home in self.deployed.gateways
        ]
        self.step(*statuses, at=self.deployed.deployment.gate(DAY.start) - 55 * 60)
        return {proposal.orders.home: proposal.orders for proposal in self.link.take(Proposal)}

    def sign(self, orders):
        return orders.home, Signed(orders, self.deployed.orders(orders.home, orders.orders).signature)

    def notices(self, account=OPERATOR):
        """The text of each kind of notice that an account is shown."""
        return {each["kind"]: each["text"] for each in client(self.site, account).get("/v1/notices").json()}

    def count(self, event):
        return len(self.deployed.contracts.events(event))

    def statement(self, home):
        return self.api.get(f"/v1/homes/{home}/lines?limit=1000").json()["items"]


@pytest.fixture
def make_stepped(on_anvil, tmp_path):
    with ExitStack() as stack:

        def make(*deposits, **market):
            stepped = SteppedAggregator(on_anvil(*deposits, **market), tmp_path)
            stack.enter_context(stepped.files)
            return stepped

        yield make


@pytest.fixture
def stepped(make_stepped, request):
    return make_stepped(**getattr(request, "param", {}))
