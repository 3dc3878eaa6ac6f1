"""A community on a real chain, driven by hand: tests sign as its gateways would."""

from datetime import date
from decimal import Decimal

from peerwatt_chain.community import Community, Market, Member, Retailer
from peerwatt_chain.deploy import deploy
from peerwatt_market import auction
from peerwatt_market.book import Order
from peerwatt_market.crypto import Key
from peerwatt_market.messages import Signed, SignedReading
from peerwatt_market.signed import DayOrders, Reading
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_runtime import keyfile

CALENDAR = Calendar(30, "Europe/London")
FIRST_DAY = date(2026, 4, 15)
DAY = CALENDAR.day(FIRST_DAY)
SET_UP = CALENDAR.start(DAY.start) - 12 * 3600
TARIFF = Tariff(300_000, 100_000)


class Bench:
    """Homes 1 to n sit in seats 0 to n - 1 of zone 1. `set_time` moves the chain's clock."""

    def __init__(self, folder, rpc_url, set_time, deposits, *, validators=(), retailer_deposit=10**6, **market):
        self.set_time = set_time
        self.operator, self.retailer, self.anyone = keyfile.create(folder / "operator.key"), Key(), Key()
        self.gateways = {home: Key() for home in range(1, len(deposits) + 1)}
        self.members = {home: Key() for home in self.gateways}
        self.community = Community(
            rpc_url=rpc_url,
            operator_key=folder / "operator.key",
            deployment=folder / "deployment.toml",
            validators=list(validators),
            market=Market("Europe/London", first_day=FIRST_DAY, **market),
            retailer=Retailer(self.retailer.address, self.retailer.address, Decimal(retailer_deposit)),
            homes=[
                Member(self.members[home].address, self.gateways[home].address, deposit=Decimal(deposit))
                for home, deposit in enumerate(deposits, 1)
            ],
        )
        self.contracts = deploy(self.community, SET_UP, lambda _: None)
        self.deployment = self.contracts.deployment

    def publish(self, tariffs=(), day=DAY):
        tariffs = [*tariffs, *[TARIFF] * (len(day) - len(tariffs))]
        return self.contracts.publish_day(self.retailer, day.start, tariffs)

    def orders(self, home, orders, day=DAY, key=None, domain=None):
        """`orders` are for the day's first slots."""
        message = DayOrders(home, day.start, (*orders, *[(0, 0)] * (len(day) - len(orders))))
        domain = domain or self.deployment.orders_domain
        return Signed(message, (key or self.gateways[home]).sign(domain.digest(message)))

    def reading(self, home, slot, energy_wh, quality=Quality.MEASURED, key=None, domain=None):
        message = Reading(home, slot, energy_wh, quality)
        domain = domain or self.deployment.readings_domain
        return SignedReading(message, (key or self.gateways[home]).sign(domain.digest(message)))

    def submit(self, *signed):
        return self.contracts.submit_orders(self.anyone, 1, signed[0].orders.first_slot, signed)

    def close_gate(self, day=DAY):
        self.set_time(self.deployment.gate(day.start))

    def clear(self, slot, book, tariff=TARIFF):
        """Returns the positions as Python has them. The contract settles no others than its own."""
        if book:
            self.contracts.clear(self.anyone, 1, {slot: book})
        return auction.clear(book, tariff, slot)

    def settle(self, slot, positions, metered_wh):
        """A home whose energy is None is silent, and the deadline passes."""
        self.set_time(self.deployment.deadline(slot) if None in metered_wh else CALENDAR.end(slot))
        readings = {seat: self.reading(seat + 1, slot, wh) for seat, wh in enumerate(metered_wh) if wh is not None}
        return self.lines_of(self.contracts.settle(self.anyone, 1, slot, positions, readings))

    def lines_of(self, receipt):
        events = [event for _, batch in self.contracts.history(receipt.block) for event in batch]
        words = [word for event in events if event.name == "Settled" for word in event.values["lines"]]
        words += [event.values["line"] for event in events if event.name == "LinePosted"]
        return [Line.unpack(word) for word in words]

    def balances(self):
        return [self.contracts.account(home).balance for home in self.gateways]


def book_of(signed, slot):
    orders = (Order(each.orders.home - 1, *each.orders.orders[slot - each.orders.first_slot]) for each in signed)
    return [order for order in orders if order.energy_wh]


def anvil_clock(rpc_url):
    """A `set_time` for anvil. Blocks keep that time until it is set again, and it never goes back."""
    from peerwatt_chain.connection import Connection

    provider = Connection(rpc_url).web3.provider
    provider.make_request("anvil_setBlockTimestampInterval", [0])

    def set_time(unix_time):
        provider.make_request("evm_setNextBlockTimestamp", [unix_time])
        provider.make_request("evm_mine", [])

    return set_time
