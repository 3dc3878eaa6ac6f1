"""Runs the same market on a chain and in Python, and compares the two."""

from copy import deepcopy

from peerwatt_chain.client.contracts import SlotBooks
from peerwatt_market import revision, statement
from peerwatt_market.addons import trader
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.book import Order
from peerwatt_market.community import Market
from peerwatt_market.mechanisms import sealed
from peerwatt_market.protocol.signed import Action
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.statement import Kind
from peerwatt_market.terms import Mechanism, Scope
from peerwatt_market.units import to_money
from tests.support.community import DAY


class Twins:
    """`expected` has the lines that Python gives each home. `on_time` is a market that always had the true readings."""

    def __init__(self, deployed):
        self.deployed, self.contracts, self.terms = deployed, deployed.contracts, deployed.deployment.terms
        homes = dict(enumerate(deployed.community.homes, 1))
        generators = {
            home: RegisteredGenerator(its.generator.intensity_g_per_kwh, round(its.generator.baseline_kwh * 1000))
            for home, its in homes.items()
            if its.generator
        }
        shares, pot = {home: its.share for home, its in homes.items()}, to_money(deployed.community.carbon_pot)
        self.market = Market(self.terms, deployed.zones, shares, generators, pot)
        self.on_time = deepcopy(self.market)
        self.expected, self.on_time_lines = {home: [] for home in homes}, {home: [] for home in homes}
        self.ever_barred = set()
        self.held = self.tokens()

    def tokens(self):
        return self.contracts.token.read("balanceOf", self.contracts.settlement.address) // 10**9

    def balance(self, home):
        cost = sum(line.cost for line in self.expected[home])
        return to_money(self.deployed.community.homes[home - 1].deposit) - cost

    def trade(self, signed, tariffs):
        """Takes a day's orders to the chain and clears them. Returns each slot's positions, as Python has them."""
        deployed, mechanism = self.deployed, self.terms.mechanism
        deployed.publish(tariffs)
        by_zone = [[each for each in signed if each.orders.home in zone] for zone in deployed.zones]

        def book(zone, i):
            homes, days = deployed.zones[zone], (each.orders for each in by_zone[zone])
            return [Order(homes.index(day.home), *day.orders[i], day.elasticity) for day in days if day.orders[i][0]]

        zones = range(len(by_zone))
        slots = [SlotBooks(DAY.start + i, tariff, [book(z, i) for z in zones]) for i, tariff in enumerate(tariffs)]
        if mechanism.is_call_auction:
            for zone, its in enumerate(by_zone, 1):
                for batch in filter(None, (its[:1], its[1:])):
                    deployed.submit(*batch, zone=zone)
            deployed.close_gate()
            self._clear(slots)
        elif mechanism is Mechanism.SEALED:
            placed, gate = {}, deployed.deployment.gate(DAY.start)
            for slot, tariff, books in slots:
                for homes, orders in zip(deployed.zones, books if tariff.allows_trade else (), strict=False):
                    placed |= sealed.quote(deployed.deployment.as_booked(orders, tariff), homes, slot, gate)
            self.auction(placed)
        return self.market.clear_day([each.orders for each in signed], DAY.start, tariffs)

    def auction(self, placed):
        for lot, bids in placed.items():
            self.deployed.move(Action.OPEN, lot.home, lot)
            for bid in bids:
                if lot.sealed:
                    self.deployed.commit(lot, bid)
                else:
                    self.deployed.move(Action.BID, bid.home, lot, bid.price)
        for lot, bids in placed.items():
            self.deployed.set_time(lot.ends_at)
            self.deployed.finish(lot, bids)

    def settle(self, slot, tariff, positions, meters, true_meters=None):
        """Settles every zone with `meters`. `true_meters` are those that `revise` brings later."""
        deployed, limit = self.deployed, to_money(self.deployed.community.market.credit_limit)
        # This leaves out escrow, so the homes that order must have money to spare.
        barred = {home for home in meters if self.terms.scope is Scope.SHARED and self.balance(home) < -limit}
        self.ever_barred |= {home for home in barred if meters[home].billed_wh > 0}
        deployed.set_time(deployed.deployment.deadline(slot))
        for zone, homes in enumerate(deployed.zones, 1):
            seated = enumerate(homes)
            readings = {seat: deployed.reading(h, slot, *meters[h]) for seat, h in seated if meters[h] != SILENT}
            held = deployed.positions(slot, zone) if self.terms.mechanism is Mechanism.SEALED else positions[zone - 1]
            self.contracts.settle(deployed.anyone, zone, slot, held, readings)
        self._pool(slot)
        for home, lines in self.market.settle(slot, tariff, positions, meters, barred).items():
            self.expected[home] += lines
        for home, lines in self.on_time.settle(slot, tariff, positions, true_meters or meters, barred).items():
            self.on_time_lines[home] += lines

    def revise(self, slot, tariff, late_wh, amended_wh):
        """Sends late readings and amends others, each by home. A zone with both is billed again only once."""
        deployed, grid = self.deployed, self.terms.grid_prices(tariff)
        before = [deployed.entries(slot, zone) for zone in range(1, len(deployed.zones) + 1)]
        after = []
        for zone, entries in enumerate(before, 1):
            late = {entry.home: late_wh[entry.home] for entry in entries if entry.home in late_wh}
            amended = {entry.home: amended_wh[entry.home] for entry in entries if entry.home in amended_wh}
            if late:
                self.contracts.correct(deployed.anyone, [deployed.reading(h, slot, wh) for h, wh in late.items()])
            if amended:
                deployed.amend({slot: amended}, zone)
            elif late:
                deployed.reshare(slot, zone)

            for home, billed_wh in ((entry.home, entry.meter.billed_wh) for entry in entries):
                if home in late:
                    self.expected[home].append(revision.correct(slot, grid, Metered(late[home])))
                if home in amended:
                    self.expected[home].append(revision.review(slot, grid, Kind.AMENDMENT, billed_wh, amended[home]))
            true_wh = late | amended
            after.append([e._replace(meter=Metered(true_wh[e.home])) if e.home in true_wh else e for e in entries])
            reshared = revision.reshare(self.terms, slot, tariff, entries, after[-1])
            for entry, lines in zip(entries, reshared.by_seat(), strict=True):
                self.expected[entry.home] += [line for line in lines if not line.is_empty]
        self._pool(slot)
        if self.terms.pools_between_zones and tariff.allows_trade:
            had, has = (self._lines_between_zones(slot, tariff, entries) for entries in (before, after))
            for home, difference in ((home, has[home].minus(had[home])) for home in has):
                self.expected[home] += [] if difference.is_empty else [difference]

    def check(self):
        """Lines, balances and digests are Python's, all ends as if on time, and the tokens cover what is owed."""
        deployed, read = self.deployed, self.contracts.settlement.read
        assert deployed.statements() == self.expected
        for home, lines in self.expected.items():
            account = self.contracts.account(home)
            assert account.balance == self.balance(home)
            assert account.digest == statement.extend(statement.EMPTY_DIGEST, [line.pack() for line in lines])
            assert totals(lines) == totals(self.on_time_lines[home])
        payees = deployed.treasury.address, deployed.network_operator.address, deployed.deployment.carbon
        owed = [*(read("funds", payee) for payee in payees if payee), *deployed.balances()]
        assert read("escrow") == 0
        assert self.held == self.tokens() == read("retailerBalance") + sum(max(amount, 0) for amount in owed)
        if self.terms.scope is Scope.SHARED:
            assert read("retailerBalance") == sum(min(amount, 0) for amount in owed)

    def _clear(self, slots):
        if self.terms.clears_zones_together:
            self.contracts.clear(self.deployed.anyone, 1, [each for each in slots if any(each.by_zone)])
            return
        for zone in range(len(self.deployed.zones)):
            alone = [SlotBooks(slot, tariff, [books[zone]]) for slot, tariff, books in slots if books[zone]]
            self.contracts.clear(self.deployed.anyone, zone + 1, alone)

    def _pool(self, slot):
        def latest(name, zone):
            events = self.contracts.events(name, indexed=[[zone], [slot]])
            return events[-1].values if events else {}

        for zone in range(1, len(self.deployed.zones) + 1) if self.contracts.trader else ():
            if left := latest("ResidualLeft", zone):
                had_wh = latest("ResidualPooled", zone).get("pooledWh", [])
                self.contracts.trader.send(
                    self.deployed.anyone, "pool", zone, slot, left["homes"], left["gridWh"], had_wh
                )

    def _lines_between_zones(self, slot, tariff, entries_by_zone):
        terms = self.terms
        grid_wh = [revision.bill_entries(terms, slot, tariff, entries).grid_wh for entries in entries_by_zone]
        return {
            entry.home: trader.pooled_line(terms.network, slot, tariff, terms.grid_prices(tariff), wh)
            for entries, pooled_wh in zip(entries_by_zone, trader.between(grid_wh, slot), strict=True)
            for entry, wh in zip(entries, pooled_wh, strict=True)
        }


def totals(lines):
    """What some lines come to in each slot, leaving out those where that is nothing."""
    by_slot = {}
    for line in lines:
        amounts = line.position_wh, line.metered_wh, line.pooled_wh, line.payment, line.adjustment
        key = line.slot, line.kind.is_carbon
        by_slot[key] = [had + more for had, more in zip(by_slot.get(key, [0] * 5), amounts, strict=True)]
    return {key: amounts for key, amounts in by_slot.items() if any(amounts)}
