"""Incentives, sharing keys, zones and allowances, on the Python rules."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market.addons import allowances, stake
from peerwatt_market.addons.allowances import Holding
from peerwatt_market.addons.incentives import Performance
from peerwatt_market.book import Order, Position
from peerwatt_market.community import Market
from peerwatt_market.settlement import Metered
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import CarbonTerms, IncentiveTerms, Mechanism, NetworkTerms, Rule, Terms
from tests.support.cases import energies, slot_cases, tariffs

TARIFF = Tariff(300_000, 100_000)


def run(market, books, metered_wh, tariff=TARIFF):
    positions = market.clear(books, tariff, 7)
    return market.settle(7, tariff, positions, {home: Metered(wh) for home, wh in enumerate(metered_wh, 1)})


def trade(market, delivered_wh):
    """Home 1 sells home 2 ten kWh at 0.20. Returns what each pays, by kind of line."""
    lines = run(market, [[Order(0, -10_000, 100_000), Order(1, 10_000, 300_000)]], [-delivered_wh, 10_000])
    return [{line.kind: line.cost / 10**9 for line in lines[home]} for home in (1, 2)]


@pytest.fixture
def with_incentives():
    return Market(Terms(adjustment=Rule.RETAILER, incentives=IncentiveTerms()), [[1, 2]])


def test_within_five_percent_a_seller_is_paid_what_it_delivered_and_the_buyers_fee_is_waived(with_incentives):
    assert trade(with_incentives, 9500) == [
        {Kind.SLOT: -2, Kind.SHORTFALL: 0.1, Kind.SERVICE_FEE: 0.04},
        {Kind.SLOT: 2.15, Kind.SHORTFALL: -0.1},
    ]
    assert Kind.SERVICE_FEE not in trade(with_incentives, 10_000)[1]
    assert trade(with_incentives, 10_000)[1][Kind.SERVICE_FEE] == 0.04


def test_below_the_tolerance_a_seller_also_pays_a_tenth_of_the_shortfalls_value(with_incentives):
    seller, buyer = trade(with_incentives, 8000)
    assert (seller[Kind.SHORTFALL], buyer[Kind.SHORTFALL]) == (0.44, -0.44)
    assert with_incentives.records == {1: Performance(0, False), 2: Performance(1, True)}


def test_good_performances_take_a_fifth_off_the_fee_at_five_and_at_each_doubling(with_incentives):
    fees = [trade(with_incentives, 10_000)[0].get(Kind.SERVICE_FEE, 0) for _ in range(81)]
    assert [fees[done] for done in (4, 5, 9, 10, 20, 40, 79, 80)] == [0.04, 0.032, 0.032, 0.024, 0.016, 0.008, 0.008, 0]


@pytest.mark.parametrize(
    ("mechanism", "pooled_wh"),
    [(Mechanism.STATIC_KEYS, [-700, 200, 500]), (Mechanism.PRO_RATA_KEYS, [-1000, 100, 900])],
)
def test_keys_share_metered_surplus_at_the_communitys_price(mechanism, pooled_wh):
    lines = run(Market(Terms(mechanism=mechanism, pool_price=0.15), [[1, 2, 3]], {1: 0}), [[]], [-1000, 200, 1800])
    assert [line.pooled_wh for (line,) in lines.values()] == pooled_wh
    assert lines[3][0].cost == pooled_wh[2] * 150_000 + (1800 - pooled_wh[2]) * 300_000


@pytest.mark.parametrize("mechanism", [Mechanism.STATIC_KEYS, Mechanism.PRO_RATA_KEYS])
@given(st.lists(energies, min_size=4, max_size=4), tariffs, st.sampled_from([-1.0, 0.15, 2.0]))
def test_nobody_loses_by_sharing_whatever_the_communitys_price(mechanism, metered_wh, tariff, price):
    lines = run(Market(Terms(mechanism=mechanism, pool_price=price), [[1, 2, 3, 4]], {1: 5}), [[]], metered_wh, tariff)
    assert all(line.cost <= tariff.grid_cost(line.metered_wh) for (line,) in lines.values())


@given(slot_cases(6), st.sampled_from(Rule), st.booleans())
def test_energy_and_money_balance_across_the_tiers(case, rule, incentives):
    network = NetworkTerms(True, Decimal("0.01"), Decimal("0.03"))
    market = Market(
        Terms(adjustment=rule, network=network, incentives=IncentiveTerms() if incentives else None),
        [[1, 2], [3, 4], [5, 6]],
    )
    books = [
        [order._replace(seat=order.seat % 2) for order in case.book if order.seat // 2 == zone] for zone in range(3)
    ]
    metered_wh = [meter.energy_wh for meter in case.meters]
    by_home = run(market, books, metered_wh, case.tariff)
    lines = [line for its in by_home.values() for line in its]
    for zone in market.zones:
        assert sum(line.local_wh for home in zone for line in by_home[home] if line.kind is not Kind.BETWEEN_ZONES) == 0
    assert sum(line.local_wh for line in lines) == 0
    from_grid = [sum(line.metered_wh - line.local_wh for line in its) for its in by_home.values()]
    fees = sum(line.payment for line in lines if line.kind in (Kind.GRID_FEE, Kind.BETWEEN_ZONES, Kind.SERVICE_FEE))
    assert sum(line.cost for line in lines) == sum(map(case.tariff.grid_cost, from_grid)) + fees
    if rule is not Rule.RETAILER and case.tariff.allows_trade:
        assert sum(map(abs, from_grid)) == abs(sum(metered_wh))


def test_what_a_zone_cannot_match_goes_to_another_and_returns_pro_rata():
    market = Market(Terms(network=NetworkTerms(True, Decimal(0), Decimal("0.02"))), [[1, 2], [3]])
    books = [[Order(0, 3000, 300_000), Order(1, 1000, 300_000)], [Order(0, -2000, 100_000)]]
    between = [its[1] for its in run(market, books, [3000, 1000, -2000]).values()]
    assert [(line.position_wh, line.cost) for line in between] == [
        (1500, 330_000_000),
        (500, 110_000_000),
        (-2000, -400_000_000),
    ]


@given(
    st.lists(st.builds(Holding, st.integers(0, 50_000), st.integers(0, 50_000_000)), max_size=8), st.integers(0, 10**10)
)
def test_closing_a_period_makes_no_allowance_and_never_overdraws_the_pot(holdings, pot):
    lines = allowances.close(CarbonTerms(), 7, holdings, pot)
    assert sum(line.pooled_wh for line in lines) == 0
    assert all(line.position_wh + line.pooled_wh >= min(line.metered_wh, line.position_wh) for line in lines)
    assert pot + sum(line.payment for line in lines) >= 0


def test_a_shortage_is_bought_and_what_stays_spare_earns_the_incentive():
    spare, short = allowances.close(CarbonTerms(), 7, [Holding(5000, 1_000_000), Holding(1000, 2_000_000)], 10**9)
    assert (short.pooled_wh, short.cost) == (1000, 50_000_000)
    assert spare.cost == -50_000_000 - (4**2 - 1**2) * 10_000_000
    assert allowances.close(CarbonTerms(), 7, [Holding(1000, 2_000_001)], 0)[0].cost == 1001 * 100_000


def test_turns_follow_the_stakes_within_a_day():
    turns = [stake.chosen([10, 0, 30, 60], 1, slot) for slot in range(986_784, 986_784 + 48)]
    assert [turns.count(place) for place in range(4)] == pytest.approx([4.8, 0, 14.4, 28.8], abs=1.5)


@given(
    st.integers(1, 50_000),
    st.integers(-500_000, 500_000),
    st.integers(0, 10**9),
    st.integers(0, 10_000),
    st.integers(0, 10**11),
)
def test_a_reward_covers_the_losses_and_stays_below_the_stake_and_the_energys_value(
    wh, price, coefficient, share, staked
):
    reward, compensation = stake.reward(
        [Position(wh, wh * price), Position(-wh, -wh * price)], coefficient, share, staked
    )
    bound = min(staked, abs(wh * price))
    assert 0 <= compensation < reward < bound if bound > 1 else (reward, compensation) == (0, 0)
