"""A community on a real chain, driven by hand: tests sign as its gateways would."""

from contextlib import contextmanager, suppress
from datetime import date
from decimal import Decimal

from eth_account import Account

from peerwatt_chain.client.amendments import Amendments
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import SlotBooks
from peerwatt_chain.client.statements import posted_lines
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import CommunitySettings, MarketSettings, MemberSettings, RetailerSettings
from peerwatt_chain.rpc.jsonrpc import Refused
from peerwatt_market import auction
from peerwatt_market.book import Order, Position
from peerwatt_market.collateral import Collateral
from peerwatt_market.mechanisms import lots
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Signed, SignedMove, SignedReading
from peerwatt_market.protocol.signed import Action, DayOrders, Move, Reading
from peerwatt_market.revision import ReadingChange, SeatEntry
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Scope
from peerwatt_runtime import keyfile

CALENDAR = Calendar(30, "Europe/London")
FIRST_DAY = date(2026, 4, 15)
DAY = CALENDAR.day(FIRST_DAY)
SET_UP = CALENDAR.start(DAY.start) - 12 * 3600
TARIFF = Tariff(300_000, 100_000)
SALT = b"s" * 32


class DeployedCommunity:
    """Unless `homes` gives them other settings, homes 1 to n sit in seats 0 to n - 1 of zone 1.

    `set_time` moves the chain's clock. In the scope `shared`, the key `retailer` only publishes the tariffs."""

    def __init__(self, folder, rpc_url, set_time, deposits, *, validators=(), homes=(), community=None, **market):
        self.set_time = set_time
        self.operator, self.retailer, self.anyone = keyfile.create(folder / "operator.key"), Key(), Key()
        self.treasury, self.network_operator, self.arbiter = Key(), Key(), Key()
        self.gateways = {home: Key() for home in range(1, len(deposits) + 1)}
        self.members = {home: Key() for home in self.gateways}
        roles = {"arbiter": self.arbiter.address, "treasury": self.treasury.address}
        roles["network_operator"] = self.network_operator.address
        if market.get("scope") == Scope.SHARED:
            roles["tariff_publisher"] = self.retailer.address
            market = {"max_price": Decimal(2000)} | market
        else:
            roles["retailer"] = RetailerSettings(self.retailer.address, self.retailer.address, Decimal(10**6))
        self.community = CommunitySettings(
            rpc_url=rpc_url,
            operator_key=folder / "operator.key",
            deployment=folder / "deployment.toml",
            validators=list(validators),
            market=MarketSettings(**{"timezone": "Europe/London", "first_day": FIRST_DAY} | market),
            homes=[
                MemberSettings(
                    self.members[home].address, self.gateways[home].address, deposit=Decimal(deposit), **extra
                )
                for home, deposit, extra in zip(self.gateways, deposits, homes or [{}] * len(deposits), strict=True)
            ],
            **roles | (community or {}),
        )
        zones = [member.zone for member in self.community.homes]
        self.zones = [[home for home, its in enumerate(zones, 1) if its == zone] for zone in sorted(set(zones))]
        self.contracts = deploy(self.community, SET_UP, lambda _: None)
        self.deployment = self.contracts.deployment

    def publish(self, tariffs=(), day=DAY):
        tariffs = [*tariffs, *[TARIFF] * (len(day) - len(tariffs))]
        return self.contracts.publish_day(self.retailer, day.start, tariffs)

    def orders(self, home, orders, day=DAY, key=None, domain=None, elasticity=400):
        """`orders` are for the day's first slots."""
        message = DayOrders(home, day.start, (*orders, *[(0, 0)] * (len(day) - len(orders))), elasticity)
        domain = domain or self.deployment.orders_domain
        return Signed(message, (key or self.gateways[home]).sign(domain.digest(message)))

    def reading(self, home, slot, energy_wh, quality=Quality.MEASURED, key=None, domain=None):
        message = Reading(home, slot, energy_wh, quality)
        domain = domain or self.deployment.readings_domain
        return SignedReading(message, (key or self.gateways[home]).sign(domain.digest(message)))

    def move(self, action, home, lot, amount=0, commitment=bytes(32)):
        message = Move(action, home, lot, amount, commitment)
        signed = SignedMove(message, self.gateways[home].sign(self.deployment.moves_domain.digest(message)))
        return self.contracts.move(self.anyone, [signed])

    def commit(self, lot, bid):
        terms = self.deployment.terms
        tariff = Tariff(*self.contracts.tariffs.read("tariffAt", lot.slot)[0])
        rates = Collateral.for_allowances(terms.carbon) if lot.commodity else Collateral.for_energy(terms, tariff)
        deposit = rates.escrow(bid.quantity if lot.quantity < 0 else -bid.quantity, bid.price)
        self.move(Action.COMMIT, bid.home, lot, deposit + 1, bid.commitment(lot, SALT))

    def finish(self, lot, bids):
        """Reveals, closes and withdraws, once the lot has ended."""
        calls = [("reveal", lot.pack(), bid.home, bid.quantity, bid.price, SALT) for bid in bids if lot.sealed]
        calls.append(("close", lot.pack(), [bid.home for bid in lots.ranked(lot, bids) if lot.sealed]))
        return self.contracts.bilateral.send_all(self.anyone, calls + [("withdraw", lot.pack(), b.home) for b in bids])

    def positions(self, slot, zone=1):
        return [Position.unpack(word) for word in self.contracts.bilateral.read("positionsOf", zone, slot)]

    def submit(self, *signed, zone=1):
        return self.contracts.submit_orders(self.anyone, zone, signed[0].orders.first_slot, signed)

    def close_gate(self, day=DAY):
        self.set_time(self.deployment.gate(day.start))

    def clear(self, slot, book, tariff=TARIFF):
        """Returns the positions as Python has them. The contract settles no others than its own."""
        if book:
            self.contracts.clear(self.anyone, 1, [SlotBooks(slot, tariff, [book])])
        return auction.clear(self.deployment.terms, self.deployment.as_booked(book, tariff), tariff, slot).positions

    def settle(self, slot, positions, metered_wh):
        """A home whose energy is None is silent, and the deadline passes."""
        self.set_time(self.deployment.deadline(slot) if None in metered_wh else CALENDAR.end(slot))
        readings = {seat: self.reading(seat + 1, slot, wh) for seat, wh in enumerate(metered_wh) if wh is not None}
        return self.lines_of(self.contracts.settle(self.anyone, 1, slot, positions, readings))

    def entries(self, slot, zone=1):
        """What a settled slot was last billed from, by seat."""
        return [SeatEntry.unpack(word) for word in self.contracts.recorded(zone, [slot])[slot]]

    def reshare(self, slot, zone=1):
        self.contracts.reshare(self.anyone, zone, self.contracts.recorded(zone, [slot]))

    def file_amendment(self, official_wh, zone=1, key=None):
        """Files a job for `{slot: {home: energy}}`, as the operator, and returns it."""
        changes = {
            slot: [
                ReadingChange(seat, entry.home, entry.meter.billed_wh, by_home[entry.home])
                for seat, entry in enumerate(self.entries(slot, zone))
                if entry.home in by_home
            ]
            for slot, by_home in official_wh.items()
        }
        return Amendments(self.contracts).file(key or self.operator, zone, changes, "the grid operator's readings")

    def amend(self, official_wh, zone=1):
        """Files a job, has the arbiter agree if it must, lets the wait pass, and carries it out."""
        job, amendments = self.file_amendment(official_wh, zone), Amendments(self.contracts)
        if job.needs_second_key:
            amendments.agree(self.arbiter, job.number)
        self.set_time(job.ready_at)
        amendments.carry_out(self.anyone, job)

    def lines_of(self, receipt):
        """The lines of one transaction: those of a slot by seat, and then the others."""
        events = self.contracts.events_of(receipt, "Settled") + self.contracts.events_of(receipt, "LinesPosted")
        return [Line.unpack(word) for event in events for word in event.values["lines"] if any(word)]

    def statements(self):
        """Every home's lines, from the chain's events."""
        found = {home: [] for home in self.gateways}
        for home, word in posted_lines(self.contracts):
            found.setdefault(home, []).append(Line.unpack(word))
        return found

    @contextmanager
    def undone(self):
        """On anvil, takes the chain back afterwards."""
        provider = self.contracts.connection.web3.provider
        snapshot = provider.make_request("evm_snapshot", [])["result"]
        try:
            yield
        finally:
            provider.make_request("evm_revert", [snapshot])

    def balances(self):
        return [self.contracts.account(home).balance for home in self.gateways]


def force(connection, key, to, data):
    """Mines a transaction without first trying it, as a dishonest client would. Returns its receipt."""
    web3 = connection.web3
    nonce = web3.eth.get_transaction_count(web3.to_checksum_address(key.address))
    fields = {"chainId": connection.chain_id, "nonce": nonce, "gas": 5 * 10**7, "gasPrice": 0}
    signed = Account.sign_transaction({"to": web3.to_checksum_address(to), "data": data, **fields}, key.secret)
    return web3.eth.wait_for_transaction_receipt(web3.eth.send_raw_transaction(signed.raw_transaction))


def book_of(signed, slot):
    orders = (Order(each.orders.home - 1, *each.orders.orders[slot - each.orders.first_slot]) for each in signed)
    return [order for order in orders if order.energy_wh]


def anvil_clock(rpc_url):
    """A `set_time` for anvil. Blocks keep that time until it is set again, and it never goes back."""
    provider = Connection(rpc_url).web3.provider
    provider.make_request("anvil_setBlockTimestampInterval", [0])

    def set_time(unix_time):
        with suppress(Refused):  # That time has passed.
            provider.make_request("evm_setNextBlockTimestamp", [unix_time])
        provider.make_request("evm_mine", [])

    return set_time
