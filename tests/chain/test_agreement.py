"""The contracts against `peerwatt_market`, to the last unit. AGREEMENT_EXAMPLES sets the number of random days."""

import os
from decimal import Decimal

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from peerwatt_chain.client.wallet import Wallet
from peerwatt_chain.deploying.settings import GeneratorSettings, StakeSettings
from peerwatt_market.addons import allowances, stake
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.statement import Kind
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, Mechanism, NetworkTerms, PoolPrice, Rule, Scope
from tests.support.cases import WORKED_EXAMPLE, SlotCase, energies, slot_cases
from tests.support.community import DAY, TARIFF, book_of
from tests.support.twins import Twins

EXAMPLES = int(os.environ.get("AGREEMENT_EXAMPLES", "2"))
DEPOSITS = (*[1000] * 7, 0)  # The last home orders nothing, and runs into arrears.
SLOTS = 4
NETWORK = {"network": NetworkTerms(True, Decimal("0.01"), Decimal("0.025"))}
INCENTIVES = {"incentives": IncentiveTerms()}
RULES = {
    **{rule.value: {"adjustment": rule} for rule in Rule},
    "shared": {"adjustment": Rule.DELIVERED, "scope": Scope.SHARED, "credit_limit": Decimal("0.01")},
}
MECHANISMS = {
    **{each.value: {"mechanism": each} for each in Mechanism if each.takes_orders and each is not Mechanism.VCG},
    "sdr": {"mechanism": Mechanism.SDR, "pool_price": PoolPrice.SDR, "exponent": Decimal("1.75")},
    "negotiation, incentives": {"mechanism": Mechanism.NEGOTIATION, **INCENTIVES},
    "zones": NETWORK,
    "zones, sealed, incentives": {"mechanism": Mechanism.SEALED, **NETWORK, **INCENTIVES},
}
KEYS = {
    "static-keys": {"mechanism": Mechanism.STATIC_KEYS, "pool_price": 0.17},
    "zones, pro-rata-keys": {"mechanism": Mechanism.PRO_RATA_KEYS, "pool_price": 0.17, **NETWORK},
}
TERMS = {
    **{f"{name}, {rule}": terms | RULES[rule] for name, terms in MECHANISMS.items() for rule in RULES},
    **{f"{name}, {rule}": terms | RULES[rule] for name, terms in KEYS.items() for rule in RULES if rule != "retailer"},
    "zones, incentives, pooled": NETWORK | INCENTIVES,
}


@pytest.mark.parametrize("rule", [Rule.RETAILER, Rule.POOLED])
def test_the_worked_example(on_anvil, rule):
    deployed = on_anvil(adjustment=rule)
    deployed.publish()
    signed = deployed.orders(1, [(-2000, 100_000)]), deployed.orders(2, [(2000, 300_000)])
    deployed.submit(*signed)
    deployed.close_gate()
    deployed.settle(DAY.start, deployed.clear(DAY.start, book_of(signed, DAY.start)), [-1500, 1800, 300])
    assert [100 * 10**9 - balance for balance in deployed.balances()] == WORKED_EXAMPLE[rule]


@pytest.mark.parametrize(("scope", "costs"), [("supply", [-324, 384, 90]), ("shared", [-324, 264, 60])])
def test_the_worked_example_of_delivered(on_anvil, scope, costs):
    deployed = on_anvil(adjustment=Rule.DELIVERED, scope=Scope(scope))
    deployed.publish()
    signed = deployed.orders(1, [(-2000, 220_000)]), deployed.orders(2, [(2000, 220_000)])
    deployed.submit(*signed)
    deployed.close_gate()
    lines = deployed.settle(DAY.start, deployed.clear(DAY.start, book_of(signed, DAY.start)), [-1500, 1600, 400])
    assert [(line.local_wh, line.position_wh) for line in lines] == [(-1500, -1200), (1200, 1200), (300, 0)]
    assert [100 * 10**9 - balance for balance in deployed.balances()] == [cost * 10**6 for cost in costs]


def busy_slot(silent=None):
    """Trades under every mechanism, leaves some for other zones, and has a seller that falls short."""
    orders = [(-1000, 110_000), (900, 290_000), (800, 280_000), (700, 270_000)]
    orders += [(-600, 120_000), (-900, 130_000), (600, 260_000), (0, 0)]
    metered_wh = [-500, 950, 800, 600, -1600, -950, 600, 400]
    return SlotCase(TARIFF, orders, [None if home == silent else wh for home, wh in enumerate(metered_wh, 1)])


# By slot, the true energy of some homes. The reading comes late if the home was silent, and is amended if not.
truths = st.lists(st.dictionaries(st.integers(1, 7), energies, max_size=4), min_size=SLOTS, max_size=SLOTS)


@pytest.mark.parametrize("name", TERMS)
def test_lines_balances_and_digests_agree_also_after_late_and_amended_readings(on_anvil, name):
    homes = [{"share": home % 3, "zone": home % 3 + 1 if "zones" in name else 1} for home in range(len(DEPOSITS))]
    deployed = on_anvil(DEPOSITS, homes=homes, deadline_minutes=1, **TERMS[name])
    traded, barred = set(), set()
    days = st.lists(slot_cases(len(DEPOSITS)), min_size=SLOTS, max_size=SLOTS)

    @settings(max_examples=EXAMPLES)
    @example([*map(busy_slot, (None, None, 5, 2))], range(1, 8), [{}, {}, {5: -700}, {1: -990, 2: 800, 6: 10}])
    @given(days, st.permutations(range(1, 8)), truths)
    def check(cases, submission_order, true_wh):
        if "incentives" in name:  # Later slots' fees stand, so only the last slot can end as if on time.
            true_wh = [*[{}] * (SLOTS - 1), true_wh[-1]]
        signed = [
            deployed.orders(h, [case.orders[h - 1] for case in cases], elasticity=h * 130) for h in submission_order
        ]
        with deployed.undone():
            twins = Twins(deployed)
            positions = twins.trade(signed, [case.tariff for case in cases])
            for slot, case, held, true in zip(DAY, cases, positions, true_wh, strict=False):
                meters = dict(enumerate(case.meters, 1))
                twins.settle(slot, case.tariff, held, meters, meters | {h: Metered(wh) for h, wh in true.items()})
            for slot, case, true in zip(DAY, cases, true_wh, strict=False):
                late_wh = {home: wh for home, wh in true.items() if case.meters[home - 1] == SILENT}
                twins.revise(slot, case.tariff, late_wh, {home: true[home] for home in true.keys() - late_wh})
            twins.check()
            for home, record in twins.on_time.records.items() if "incentives" in name else ():
                assert deployed.contracts.incentives.read("recordOf", home)[0] == record[0]
        lines = [line for lines in twins.expected.values() for line in lines]
        traded.update(line.kind for line in lines if not line.is_empty)
        barred.update(twins.ever_barred)

    check()
    terms = deployed.deployment.terms
    wanted = {
        Kind.RESHARE: terms.adjustment is not Rule.RETAILER,
        Kind.BETWEEN_ZONES: terms.clears_zones_together or terms.pools_between_zones,
        Kind.SHORTFALL: terms.incentives,
    }
    reached = {Kind.SLOT, Kind.CORRECTION, Kind.AMENDMENT, *filter(wanted.get, wanted)} <= traded
    assert (reached, bool(barred)) == (True, "shared" in name), "the cases never reached what they are meant to test"


@pytest.mark.parametrize("rule", ["pooled", "shared"])
def test_allowances_are_issued_traded_and_retired_alike_also_after_a_late_export(on_anvil, rule):
    generators = [GeneratorSettings(400, 20), GeneratorSettings(41, 9.5), GeneratorSettings(900, 3)] * 2
    homes = [{"zone": i // 3 + 1, "generator": generator} for i, generator in enumerate(generators)]
    market = {"slot_minutes": 60, "deadline_minutes": 1, "mechanism": Mechanism.PRO_RATA_KEYS, "carbon": CarbonTerms()}
    deployed = on_anvil([100] * 6, homes=homes, community={"carbon_pot": Decimal("0.25")}, **market, **RULES[rule])
    contracts, day = deployed.contracts, deployed.deployment.calendar.day_of(deployed.deployment.first_slot)
    kinds = set()

    @settings(max_examples=EXAMPLES)
    @example([-700, -100, -300, -900, 50, 0], -4000, 0)  # One home is short in each zone, and the others have spare.
    @given(st.lists(st.integers(-900, 100), min_size=6, max_size=6), *[st.integers(-9000, 100)] * 2)
    def check(each_hour_wh, late_wh, amended_wh):
        meters = {home: Metered(wh) for home, wh in enumerate(each_hour_wh, 1)}
        with deployed.undone():
            twins = Twins(deployed)
            contracts.publish_day(deployed.retailer, day.start, [TARIFF] * 24)
            for slot in day[:-2]:
                twins.settle(slot, TARIFF, [[], []], meters)
            ends_at, placed = deployed.deployment.calendar.end(day[-3]) + 600, {}
            for zone in deployed.zones:
                holdings = {home: twins.market.holdings[home] for home in zone}
                placed |= allowances.auctions(market["carbon"], holdings, day[-1], ends_at)
            twins.auction(placed)
            for twin, lines in ((twins.market, twins.expected), (twins.on_time, twins.on_time_lines)):
                for home, line in twin.trade_allowances(day[-1]):
                    lines[home].append(line)
            twins.settle(day[-2], TARIFF, [[], []], meters)
            true_meters = meters | {1: Metered(late_wh), 4: Metered(amended_wh)}
            twins.settle(day[-1], TARIFF, [[], []], meters | {1: SILENT}, true_meters)
            contracts.carbon.send(deployed.anyone, "closePeriod")
            closed = dict(twins.market.close_period(day[-1]))
            for home, line in closed.items():
                twins.expected[home].append(line)
            assert contracts.settlement.read("funds", deployed.deployment.carbon) == twins.market.carbon_pot

            twins.revise(day[-1], TARIFF, {1: late_wh}, {4: amended_wh})
            if contracts.events("PeriodChanged"):
                contracts.carbon.send(deployed.anyone, "closeAgain", 0, contracts.events("Retired")[-1].values["lines"])
            for home, line in twins.on_time.close_period(day[-1]):
                twins.on_time_lines[home].append(line)
                twins.expected[home] += [] if line == closed[home] else [line.minus(closed[home])]
            twins.check()
            assert contracts.settlement.read("funds", deployed.deployment.carbon) == twins.on_time.carbon_pot
        kinds.update(line.kind for lines in twins.expected.values() for line in lines)

    check()
    assert kinds >= {Kind.SLOT, Kind.ALLOWANCE, Kind.CARBON, Kind.CORRECTION, Kind.AMENDMENT}


@pytest.mark.parametrize("rule", ["pooled", "delivered"])
def test_a_stakers_reward_follows_the_true_readings(on_anvil, rule):
    community = {"stake": StakeSettings(loss_coefficients=(2.0,))}
    deployed = on_anvil(DEPOSITS, community=community, deadline_minutes=1, mechanism=Mechanism.CPA, **RULES[rule])
    contracts, staker, payee = deployed.contracts, deployed.members[1], deployed.network_operator.address
    Wallet(contracts, deployed.operator).issue_credit(staker.address, 50 * 10**9)
    Wallet(contracts, staker).stake(50 * 10**9, deployed.anyone.address)
    clawed_back = []

    def had(account):
        return contracts.credit.read("balanceOf", account) // 10**9 - contracts.staking.read("overpaid", account)

    def due(positions, meters):
        delivered = stake.as_delivered(positions, [meters[home].billed_wh for home in meters][: len(positions)], slot)
        reward, compensation = stake.reward(delivered, 2 * 10**6, 100, 50 * 10**9)
        return reward - compensation, compensation

    slot = DAY.start

    @settings(max_examples=4 * EXAMPLES)
    @example(busy_slot(), {1: 0, 5: -1, 6: -20})
    @example(busy_slot(5), {5: -600})
    @given(slot_cases(len(DEPOSITS)), st.dictionaries(st.integers(1, 7), energies, max_size=4))
    def check(case, true_wh):
        meters = dict(enumerate(case.meters, 1))
        true_meters = meters | {home: Metered(wh) for home, wh in true_wh.items()}
        with deployed.undone():
            twins = Twins(deployed)
            (held,) = twins.trade([deployed.orders(h, [case.orders[h - 1]]) for h in range(1, 8)], [case.tariff])
            twins.settle(slot, case.tariff, held, meters, true_meters)
            assert (had(staker.address), had(payee)) == due(held[0], meters)
            late_wh = {home: wh for home, wh in true_wh.items() if meters[home] == SILENT}
            twins.revise(slot, case.tariff, late_wh, {home: true_wh[home] for home in true_wh.keys() - late_wh})
            assert (had(staker.address), had(payee)) == due(held[0], true_meters)
            clawed_back.append(contracts.staking.read("overpaid", staker.address))

    check()
    assert any(clawed_back)
