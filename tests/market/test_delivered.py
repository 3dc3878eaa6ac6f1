"""The `delivered` adjustment, the scope `shared`, and the bounds that the other rules keep."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market import settlement
from peerwatt_market.addons import stake
from peerwatt_market.book import Order, Position
from peerwatt_market.community import Market
from peerwatt_market.settlement import Metered
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import IncentiveTerms, Mechanism, NetworkTerms, PoolPrice, Rule, Scope, Terms
from tests.support import lies
from tests.support.cases import slot_cases

TARIFF = Tariff(300_000, 100_000)
DELIVERED = Terms(adjustment=Rule.DELIVERED)
ZONES = [[1, 2, 3], [4, 5, 6]]
mechanisms = st.sampled_from(Mechanism)
pool_prices = st.sampled_from([PoolPrice.MIDPOINT, PoolPrice.SDR, -1.0, 0.15])


def at(energy_wh, price):
    return Position(energy_wh, energy_wh * price)


def settled(terms, positions, metered_wh, tariff=TARIFF, **options):
    return settlement.settle(terms, 7, tariff, positions, list(map(Metered, metered_wh)), **options).lines


def costs(by_seat):
    return [sum(line.cost for line in lines) / 10**9 for lines in by_seat]


def run(terms, case):
    """Clears and settles a case in two zones. Returns the positions and the lines, by home."""
    market = Market(terms, ZONES)
    orders = case.book if terms.mechanism.takes_orders else []
    books = [[order._replace(seat=order.seat % 3) for order in orders if order.seat // 3 == zone] for zone in (0, 1)]
    positions = market.clear(books, case.tariff, 7)
    lines = market.settle(7, case.tariff, positions, dict(enumerate(case.meters, 1)))
    held = [position for zone in positions for position in [*zone, *[Position()] * 3][:3]]
    return dict(enumerate(held, 1)), lines


def test_the_worked_example():
    lines = settled(DELIVERED, [at(-2000, 220_000), at(2000, 220_000)], [-1500, 1600, 400])
    assert [(line.local_wh, line.position_wh) for (line,) in lines] == [(-1500, -1200), (1200, 1200), (300, 0)]
    assert costs(lines) == [-0.324, 0.384, 0.09]


def test_sellers_share_the_gap_when_a_cut_leaves_the_cheaper_buyer():
    positions = [at(-1000, 280_000), at(-1000, 120_000), at(1000, 280_000), at(1000, 120_000)]
    lines = settled(DELIVERED, positions, [-1000, -1000, 0, 1000])
    # Each seller delivers half. They claim 0.09 and 0.01 above the export price, and the buyer offers 0.02.
    assert [line.payment / 10**9 for (line,) in lines] == [-0.068, -0.052, 0, 0.12]


def test_buyers_get_back_what_sellers_do_not_claim():
    lines = settled(DELIVERED, [at(-2000, 150_000), at(1000, 250_000), at(1000, 150_000)], [-2000, 1000, 1000])
    assert costs(lines) == [-0.3, 0.175, 0.125]


@given(slot_cases(6), mechanisms, pool_prices, st.booleans())
def test_no_slot_costs_a_home_more_than_the_grid_whatever_is_ordered(case, mechanism, pool_price, linked):
    network = NetworkTerms() if linked else None
    terms = Terms(mechanism=mechanism, adjustment=Rule.DELIVERED, pool_price=pool_price, network=network)
    _, by_home = run(terms, case)
    for lines, meter in zip(by_home.values(), case.meters, strict=True):
        local_wh, cost = sum(line.local_wh for line in lines), sum(line.cost for line in lines)
        assert min(meter.billed_wh, 0) <= local_wh <= max(meter.billed_wh, 0)
        assert cost <= case.tariff.grid_cost(meter.billed_wh)
        # Nor does it gain more than the whole spread on what it shared.
        assert cost >= case.tariff.grid_cost(meter.billed_wh) - abs(local_wh) * (
            case.tariff.retail - case.tariff.export
        )


@given(slot_cases(6), mechanisms.filter(lambda mechanism: mechanism is not Mechanism.STATIC_KEYS))
def test_the_community_pays_only_for_its_net_meter_whatever_is_ordered(case, mechanism):
    _, by_home = run(Terms(mechanism=mechanism, adjustment=Rule.DELIVERED, network=NetworkTerms()), case)
    metered_wh = [meter.billed_wh for meter in case.meters]
    from_grid = [sum(metered_wh)] if case.tariff.allows_trade else metered_wh
    assert sum(line.cost for lines in by_home.values() for line in lines) == sum(map(case.tariff.grid_cost, from_grid))


@given(slot_cases(6), mechanisms)
def test_the_shared_scope_bills_the_same_but_for_what_goes_to_the_grid(case, mechanism):
    terms = {
        scope: Terms(mechanism=mechanism, adjustment=Rule.DELIVERED, scope=scope, network=NetworkTerms())
        for scope in Scope
    }
    (_, whole), (_, shared) = run(terms[Scope.SUPPLY], case), run(terms[Scope.SHARED], case)
    assert sum(line.cost for lines in shared.values() for line in lines) == 0
    for home, lines in shared.items():
        by_supplier = case.tariff.grid_cost(sum(line.metered_wh - line.local_wh for line in lines))
        assert sum(line.cost for line in lines) + by_supplier == sum(line.cost for line in whole[home])


def test_a_barred_home_may_sell_but_buys_nothing():
    terms = Terms(adjustment=Rule.DELIVERED, scope=Scope.SHARED)
    lines = settled(terms, [], [-1000, 1000, 400], barred={0, 1})
    assert [(line.metered_wh, line.local_wh) for (line,) in lines] == [(-1000, -400), (1000, 0), (400, 400)]
    assert costs(lines) == [-0.08, 0, 0.08]


def test_the_shared_scope_refuses_a_rule_that_needs_a_retailer():
    with pytest.raises(ValueError, match='set adjustment = "delivered"'):
        Terms(scope=Scope.SHARED)


def test_compensation_is_only_for_energy_that_the_buyer_used_and_did_not_get():
    terms = Terms(adjustment=Rule.DELIVERED, incentives=IncentiveTerms(Decimal(0)))
    positions = [at(-10_000, 200_000), at(10_000, 200_000)]

    def compensation(used_wh):
        lines = settled(terms, positions, [-2000, used_wh])
        return [sum(line.cost for line in own if line.kind is Kind.SHORTFALL) / 10**9 for own in lines]

    assert compensation(10_000) == [0.16, -0.16]
    assert compensation(3000) == [0.02, -0.02]
    assert compensation(2000) == [0, 0]


@given(slot_cases(6), mechanisms.filter(lambda mechanism: mechanism.takes_orders), st.sampled_from(Rule))
def test_every_price_lies_within_the_tariff(case, mechanism, rule):
    positions, _ = run(Terms(mechanism=mechanism, adjustment=rule), case)
    for position in positions.values():
        low, high = sorted(position.energy_wh * price for price in (case.tariff.export, case.tariff.retail))
        assert low <= position.payment <= high


@given(
    slot_cases(6), mechanisms.filter(lambda each: each.takes_orders), st.sampled_from(Rule), st.booleans(), st.data()
)
def test_escrow_covers_all_that_an_order_costs_a_home_that_meters_nothing(case, mechanism, rule, incentives, data):
    home = data.draw(st.integers(1, 6))
    case.metered_wh[home - 1] = 0
    network = NetworkTerms(True, Decimal("0.01"), Decimal("0.03"))
    fees = IncentiveTerms(Decimal(5)) if incentives else None
    positions, lines = run(Terms(mechanism=mechanism, adjustment=rule, network=network, incentives=fees), case)
    # A shared gap rounds by a billionth or two.
    assert sum(line.cost for line in lines[home]) <= positions[home].escrow + 2


@pytest.mark.parametrize("rule", [Rule.POOLED, Rule.RETAILER])
def test_a_bystander_pays_nothing_for_a_cheap_sale_that_is_not_delivered(rule):
    terms = Terms(adjustment=rule, incentives=IncentiveTerms(Decimal(0)))
    positions = [at(-5000, 100_000), at(5000, 100_000), at(5000, 300_000), at(-5000, 300_000)]
    _, _, bystander, seller = costs(settled(terms, positions, [0, 5000, 5000, -5000]))
    # It loses half of its purchase, gets its own price back, and has half of the compensation.
    assert (bystander, seller) == (1.5 - 0.025, -1.5)


def test_a_bid_above_the_retail_price_counts_at_that_price():
    books = [[Order(0, -100, 1000_000_000), Order(1, 100, 1000_000_000), Order(2, -100, -1000_000_000)]]
    ((unsold, bought, sold),) = Market(Terms(), [[1, 2, 3]]).clear(books, TARIFF, 7)
    assert (unsold.energy_wh, bought.payment, sold.payment) == (0, 100 * 200_000, -100 * 200_000)


@pytest.mark.parametrize(("rule", "pays"), [(Rule.RETAILER, False), (Rule.POOLED, True), (Rule.DELIVERED, True)])
def test_a_padding_auction_is_truthful_only_where_the_loser_has_to_go_to_the_retailer(rule, pays):
    def cost_of_first(limit):
        market = Market(Terms(mechanism=Mechanism.D_CPA, adjustment=rule), [[1, 2, 3]])
        book = [Order(0, 1000, limit), Order(1, -1000, 250_000), Order(2, -1000, 260_000)]
        meters = {order.seat + 1: Metered(order.energy_wh) for order in book}
        return market.settle(7, TARIFF, market.clear([book], TARIFF, 7), meters)[1][0].cost

    assert (cost_of_first(TARIFF.export) < cost_of_first(TARIFF.retail)) is pays


def test_a_stakers_reward_follows_what_was_delivered():
    positions = [at(-4000, 200_000), at(4000, 200_000)]
    rewards = [
        stake.reward(stake.as_delivered(positions, wh, 7), 0, 100, 10**12)[0]
        for wh in ([-4000, 5000], [-1000, 4000], [0, 0])
    ]
    assert rewards == [8_000_000, 2_000_000, 0]


@pytest.mark.shared_data
@pytest.mark.parametrize("mechanism", [Mechanism.UNIFORM, Mechanism.SDR, Mechanism.CPA, Mechanism.SEALED])
def test_on_measured_homes_no_lie_gains_a_twentieth_of_the_saving_or_harms_a_neighbour(mechanism):
    saving, effects = lies.measure(Terms(mechanism=mechanism, adjustment=Rule.DELIVERED))
    assert round(saving) == 1901
    assert 0 < max(effect.gain for effect in effects.values()) <= 0.05 * saving
    assert {effect.below_grid for effect in effects.values()} == {0}
