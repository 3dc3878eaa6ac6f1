"""The contracts against `peerwatt_market`, to the last unit."""

from decimal import Decimal

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from peerwatt_chain.client.contracts import SlotBooks
from peerwatt_chain.deploying.settings import GeneratorSettings
from peerwatt_market import revision, statement
from peerwatt_market.addons import allowances
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.book import Order
from peerwatt_market.community import Market
from peerwatt_market.mechanisms import sealed
from peerwatt_market.protocol.signed import Action
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.statement import Kind
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, Mechanism, NetworkTerms, PoolPrice, Rule
from tests.support.cases import WORKED_EXAMPLE, SlotCase, slot_cases
from tests.support.community import DAY, TARIFF, book_of

DEPOSITS = (*[1000] * 7, 0)  # The last home orders nothing that costs, and runs into arrears.
NETWORK = NetworkTerms(True, Decimal("0.01"), Decimal("0.025"))
TERMS = {
    "uniform": {},
    "retailer": {"adjustment": Rule.RETAILER},
    **{each.value: {"mechanism": each} for each in (Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA)},
    "sdr": {"mechanism": Mechanism.SDR, "pool_price": PoolPrice.SDR, "exponent": Decimal("1.75")},
    "negotiation": {"mechanism": Mechanism.NEGOTIATION},
    "sealed": {"mechanism": Mechanism.SEALED},
    "static-keys": {"mechanism": Mechanism.STATIC_KEYS, "pool_price": 0.17},
    "pro-rata-keys": {"mechanism": Mechanism.PRO_RATA_KEYS, "pool_price": 0.17},
    "incentives": {"mechanism": Mechanism.NEGOTIATION, "incentives": IncentiveTerms()},
    "zones": {"network": NETWORK},
    "zones, retailer": {"network": NETWORK, "adjustment": Rule.RETAILER, "incentives": IncentiveTerms()},
}


@pytest.mark.parametrize("rule", Rule)
def test_the_worked_example(on_anvil, rule):
    deployed = on_anvil(adjustment=rule)
    deployed.publish()
    signed = deployed.orders(1, [(-2000, 100_000)]), deployed.orders(2, [(2000, 300_000)])
    deployed.submit(*signed)
    deployed.close_gate()
    deployed.settle(DAY.start, deployed.clear(DAY.start, book_of(signed, DAY.start)), [-1500, 1800, 300])
    assert [100 * 10**9 - balance for balance in deployed.balances()] == WORKED_EXAMPLE[rule]


class Twins:
    """Runs the same slots on the chain and in Python."""

    def __init__(self, deployed):
        self.deployed, self.contracts, self.terms = deployed, deployed.contracts, deployed.deployment.terms
        homes = dict(enumerate(deployed.community.homes, 1))
        generators = {
            home: RegisteredGenerator(its.generator.intensity_g_per_kwh, round(its.generator.baseline_kwh * 1000))
            for home, its in homes.items()
            if its.generator
        }
        shares, pot = {home: its.share for home, its in homes.items()}, int(deployed.community.carbon_pot * 10**9)
        self.market = Market(self.terms, deployed.zones, shares, generators, pot)
        self.expected = {home: [] for home in homes}
        self.held = self.tokens()

    def tokens(self):
        return self.contracts.token.read("balanceOf", self.contracts.settlement.address) // 10**9

    def trade(self, signed, tariffs):
        deployed, mechanism = self.deployed, self.terms.mechanism
        deployed.publish(tariffs)
        by_zone = [[each for each in signed if each.orders.home in zone] for zone in deployed.zones]

        def books(i):
            return [
                [Order(homes.index(day.home), *day.orders[i], day.elasticity) for day in days if day.orders[i][0]]
                for homes, days in zip(
                    deployed.zones, ([each.orders for each in zone] for zone in by_zone), strict=True
                )
            ]

        slots = [SlotBooks(DAY.start + i, tariff, books(i)) for i, tariff in enumerate(tariffs) if any(books(i))]
        if mechanism.is_call_auction:
            for zone, its in enumerate(by_zone, 1):
                deployed.submit(*its[:1], zone=zone)
                deployed.submit(*its[1:], zone=zone)
            deployed.close_gate()
            self.contracts.clear(deployed.anyone, 1, slots)
        elif mechanism is Mechanism.SEALED:
            placed = {}
            for slot, tariff, (book,) in slots:
                if tariff.allows_trade:
                    placed |= sealed.quote(book, deployed.zones[0], slot, deployed.deployment.gate(DAY.start))
            self.auction(placed)
        return self.market.clear_day([each.orders for each in signed], DAY.start, tariffs)

    def auction(self, placed):
        for lot, bids in placed.items():
            self.deployed.move(Action.OPEN, lot.home, lot)
            for bid in bids:
                self.deployed.commit(lot, bid) if lot.sealed else self.deployed.move(
                    Action.BID, bid.home, lot, bid.price
                )
        for lot, bids in placed.items():
            self.deployed.set_time(lot.ends_at)
            self.deployed.finish(lot, bids)

    def settle(self, slot, tariff, positions, meters):
        deployed = self.deployed
        deployed.set_time(deployed.deployment.deadline(slot))
        for zone, homes in enumerate(deployed.zones, 1):
            readings = {
                seat: deployed.reading(home, slot, *meters[home])
                for seat, home in enumerate(homes)
                if meters[home] != SILENT
            }
            held = deployed.positions(slot) if self.terms.mechanism is Mechanism.SEALED else positions[zone - 1]
            self.contracts.settle(deployed.anyone, zone, slot, held, readings)
        for event in self.contracts.events("RestLeft") if self.contracts.trader else ():
            if event.values["slot"] == slot:
                self.contracts.trader.send(deployed.anyone, "pool", event.values["zone"], slot, event.values["gridWh"])
        for home, lines in self.market.settle(slot, tariff, positions, meters).items():
            self.expected[home] += lines

    def check(self):
        deployed, read = self.deployed, self.contracts.settlement.read
        assert deployed.statements() == self.expected
        for home, lines in self.expected.items():
            account = self.contracts.account(home)
            assert account.balance == deployed.community.homes[home - 1].deposit * 10**9 - sum(
                line.cost for line in lines
            )
            assert account.digest == statement.extend(statement.EMPTY_DIGEST, [line.pack() for line in lines])
        payees = deployed.treasury.address, deployed.network_operator.address, deployed.deployment.carbon
        funds = sum(read("funds", payee) for payee in payees if payee)
        assert read("escrow") == 0
        assert (
            self.held == self.tokens() == read("retailerBalance") + funds + sum(max(b, 0) for b in deployed.balances())
        )


def busy_slot():
    """Trades under every mechanism, leaves some for other zones, and has a seller that falls short."""
    orders = [(-1000, 110_000), (900, 290_000), (800, 280_000), (700, 270_000)]
    orders += [(-600, 120_000), (-900, 130_000), (600, 260_000), (-100, 140_000)]
    return SlotCase(TARIFF, orders, [-500, 950, 800, 600, -600, -950, 600, 400])


@pytest.mark.parametrize("name", TERMS)
def test_lines_balances_and_digests_agree_and_money_is_conserved(on_anvil, name):
    homes = [{"share": home % 3, "zone": home % 3 + 1 if "zones" in name else 1} for home in range(len(DEPOSITS))]
    deployed = on_anvil(DEPOSITS, homes=homes, deadline_minutes=1, **TERMS[name])
    traded = set()

    @settings(max_examples=8)
    @example([busy_slot() for _ in range(6)], list(deployed.gateways))
    @given(st.lists(slot_cases(len(DEPOSITS)), min_size=6, max_size=6), st.permutations(list(deployed.gateways)))
    def check(cases, submission_order):
        for case in cases:
            case.orders[-1] = (-abs(case.orders[-1][0]), abs(case.orders[-1][1]))
        signed = [
            deployed.orders(h, [case.orders[h - 1] for case in cases], elasticity=h * 130) for h in submission_order
        ]
        with deployed.undone():
            twins = Twins(deployed)
            positions = twins.trade(signed, [case.tariff for case in cases])
            for slot, (case, held) in enumerate(zip(cases, positions, strict=True), DAY.start):
                twins.settle(slot, case.tariff, held, dict(enumerate(case.meters, 1)))
                if SILENT in case.meters:
                    home = case.meters.index(SILENT) + 1
                    late = revision.correct(slot, case.tariff, Metered(777 - 300 * home))
                    deployed.contracts.correct(deployed.anyone, [deployed.reading(home, slot, late.metered_wh)])
                    twins.expected[home].append(late)
            twins.check()
        lines = [line for lines in twins.expected.values() for line in lines]
        traded.update(line.kind for line in lines if line.position_wh or (line.pooled_wh and "keys" in name))

    check()
    wanted = {Kind.SLOT, *[Kind.BETWEEN_ZONES] * ("zones" in name), *[Kind.SHORTFALL] * ("incentives" in TERMS[name])}
    assert traded == wanted, "the cases never reached what they are meant to test"


def test_allowances_are_issued_traded_and_retired_alike(on_anvil):
    generators = [GeneratorSettings(400, 20), GeneratorSettings(41, 9.5), GeneratorSettings(900, 3)] * 2
    homes = [{"zone": i // 3 + 1, "generator": generator} for i, generator in enumerate(generators)]
    market = {"slot_minutes": 60, "deadline_minutes": 1, "mechanism": Mechanism.PRO_RATA_KEYS, "carbon": CarbonTerms()}
    deployed = on_anvil([100] * 6, homes=homes, community={"carbon_pot": Decimal("0.25")}, **market)
    day = deployed.deployment.calendar.day_of(deployed.deployment.first_slot)
    kinds = set()

    @settings(max_examples=5)
    @example([-700, -100, -300, -900, 50, 0])  # One home is short in each zone, and the others have some to spare.
    @given(st.lists(st.integers(-900, 100), min_size=6, max_size=6))
    def check(each_hour_wh):
        with deployed.undone():
            twins = Twins(deployed)
            deployed.contracts.publish_day(deployed.retailer, day.start, [TARIFF] * 24)
            for slot in day:
                twins.settle(slot, TARIFF, [[], []], {home: Metered(wh) for home, wh in enumerate(each_hour_wh, 1)})
                if slot != day[-3]:
                    continue
                ends_at, placed = deployed.deployment.calendar.end(slot) + 600, {}
                for zone in deployed.zones:
                    holdings = {home: twins.market.holdings[home] for home in zone}
                    placed |= allowances.auctions(market["carbon"], holdings, day[-1], ends_at)
                twins.auction(placed)
                for home, line in twins.market.trade_allowances(day[-1]):
                    twins.expected[home].append(line)
            deployed.contracts.carbon.send(deployed.anyone, "closePeriod")
            for home, line in twins.market.close_period(day[-1]):
                twins.expected[home].append(line)
            twins.check()
            assert deployed.contracts.settlement.read("funds", deployed.deployment.carbon) == twins.market.carbon_pot
        kinds.update(line.kind for lines in twins.expected.values() for line in lines)

    check()
    assert kinds == {Kind.SLOT, Kind.ALLOWANCE, Kind.CARBON}
