from collections import Counter
from itertools import combinations

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from peerwatt_market import auction
from peerwatt_market.book import Fill, Order, welfare
from peerwatt_market.mechanisms import cover, lots, negotiation, padding, ratio, ratio_welfare, vcg
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Terms
from tests.support.cases import books, prices, tariffs

WITH_ORDERS = [mechanism for mechanism in Mechanism if mechanism.takes_orders]
TARIFF = Tariff(300_000, 100_000)
slots = st.integers(0, 2**32 - 1)


def clear(mechanism, book, tariff=TARIFF, slot=7):
    return auction.clear(Terms(mechanism=mechanism), book, tariff, slot, range(1, 100)).positions


@pytest.mark.parametrize("mechanism", WITH_ORDERS)
@given(books, tariffs, slots, st.randoms())
def test_limits_hold_energy_balances_and_the_order_of_submission_is_nothing(mechanism, book, tariff, slot, random):
    positions = clear(mechanism, book, tariff, slot)
    for order in book:
        energy_wh, payment, escrow, _ = positions[order.seat]
        assert 0 <= energy_wh / order.energy_wh <= 1
        assert payment <= min(energy_wh * order.limit_price, escrow)
    assert sum(position.energy_wh for position in positions) == 0
    assert sum(position.payment for position in positions) >= 0 or mechanism is Mechanism.VCG
    assert clear(mechanism, random.sample(book, len(book)), tariff, slot) == positions


@pytest.mark.parametrize("mechanism", WITH_ORDERS)
@pytest.mark.parametrize("energies_wh", [[], [500, 700], [-500, -700]], ids=["empty", "bids", "offers"])
def test_a_book_without_two_sides_trades_nothing(mechanism, energies_wh):
    positions = clear(mechanism, [Order(seat, wh, 200_000) for seat, wh in enumerate(energies_wh)])
    assert [position[:2] for position in positions] == [(0, 0)] * len(energies_wh)


@pytest.mark.parametrize("mechanism", WITH_ORDERS)
def test_at_negative_prices_buyers_are_paid(mechanism):
    book = [Order(seat, 1000, -20_000) for seat in range(4)] + [Order(seat, -1000, -90_000) for seat in range(4, 8)]
    bought = [position for position in clear(mechanism, book, Tariff(-20_000, -90_000)) if position.energy_wh > 0]
    assert bought
    assert all(position.payment < 0 for position in bought)


@pytest.mark.parametrize("mechanism", WITH_ORDERS)
def test_when_all_bid_the_grids_prices_no_home_is_favoured(mechanism):
    book = [Order(seat, 1000, 300_000) for seat in range(6)] + [Order(seat, -1000, 100_000) for seat in range(6, 9)]
    bought = Counter()
    for slot in range(986_784, 986_784 + 48 * 14):
        bought.update({seat: p.energy_wh for seat, p in enumerate(clear(mechanism, book, slot=slot)[:6])})
    assert 0 < 0.8 * max(bought.values()) < min(bought.values())


@pytest.mark.parametrize("mechanism", [Mechanism.UNIFORM, Mechanism.D_CPA, Mechanism.NEGOTIATION, Mechanism.SEALED])
def test_a_reliable_member_wins_a_tie(mechanism):
    book = [Order(seat, 1000, 300_000, tier=seat == 2) for seat in range(4)] + [Order(4, -1000, 100_000)]
    book += [Order(5, -1000, 100_000)] * (mechanism is Mechanism.D_CPA)
    assert all(clear(mechanism, book, slot=slot)[2].energy_wh == 1000 for slot in range(20))


@pytest.mark.parametrize("mechanism", [Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.VCG])
@settings(max_examples=400)
@given(books.filter(bool), st.integers(0, 9), prices, slots)
def test_nobody_gains_by_misreporting_a_price(mechanism, book, who, lie, slot):
    true = book[who % len(book)]

    def gain(reported):
        position = clear(mechanism, [reported if order is true else order for order in book], slot=slot)[true.seat]
        return position.energy_wh * true.limit_price - position.payment

    rivals = [order.limit_price + step for order in book for step in (-1, 0, 1)]
    assert all(gain(true._replace(limit_price=price)) <= gain(true) for price in [lie, *rivals])


def test_choosing_the_better_padding_can_be_gamed():
    def gain(asked):
        book = [(8390, 97_510), (8300, 95_800), (3190, 115_880), (-9780, 105_180), (-2790, asked)]
        book += [(-800, 58_260), (-1180, 118_060), (-6250, 122_580)]
        fill = padding.better([Order(seat, *order) for seat, order in enumerate(book)], 0).fills[4]
        return round((fill.energy_wh * 82_640 - fill.payment) / 10**9, 6)

    assert (gain(82_640), gain(100_000)) == (0.036716, 0.053871)


@given(books, slots)
def test_vcg_charges_each_home_what_it_costs_the_others(book, slot):
    fills = vcg.clear(book, slot)
    for order in book:
        others = [other for other in book if other is not order]
        harm = welfare(others, vcg.clear(others, slot)) - welfare(others, fills)
        assert fills.get(order.seat, Fill(0, 0)).payment == harm


@pytest.mark.parametrize(
    ("quarters", "limits"),
    [(4, [55.8414, 51.5662, 39.2861, 28.0011, 23.7621]), (8, [56.6111, 55.3611, 47.3727, 33.1477, 25.4964])],
)
def test_the_ratio_price_reaches_the_limits_of_yangs_iteration(quarters, limits):
    tariff = Tariff(56_700_000, 22_000_000)
    found = [ratio.price(tariff, supply_wh, 100, quarters) / 10**6 for supply_wh in (0, 10, 25, 50, 75, 90, 100, 150)]
    assert found == pytest.approx([56.7, *limits, 22, 22], abs=0.00006)


@given(tariffs, st.integers(0, 10**6), st.integers(0, 10**6), st.integers(1, 32))
def test_the_ratio_price_stays_between_the_retailers_and_falls_with_supply(tariff, supply_wh, demand_wh, quarters):
    assume(tariff.allows_trade)
    more, less = (ratio.price(tariff, wh, demand_wh, quarters) for wh in (supply_wh * 2, supply_wh))
    assert tariff.export <= more <= less <= tariff.retail


def test_the_exponent_moves_welfare_between_the_groups_and_the_best_one_splits_the_gain():
    day = [ratio_welfare.Slot(TARIFF, [600, 400], 500, loss_wh=10, generation_cost=7, reward=5_000_000)]
    low, high = (ratio_welfare.welfare(day, quarters, 1000) for quarters in (2, 12))
    assert low.consumers > high.consumers
    assert low.stakers > high.stakers
    assert low.total == high.total == 1000 * (600**2 - 300**2 + 400**2 - 200**2) - 7 + 5_000_000
    gaps = {q: abs(ratio.price(TARIFF, 500, 1000, q) - TARIFF.midpoint) for q in range(1, 33)}
    assert gaps[ratio_welfare.best_exponent(day, 1000)] == min(gaps.values())


def test_a_negotiation_keeps_its_trace_and_the_more_elastic_home_concedes_less():
    outcome = negotiation.clear(
        [Order(0, 1500, 300_000, elasticity=800), Order(1, -1000, 100_000, elasticity=200)], TARIFF, 0
    )
    assert outcome.trace == [(100_000, 300_000, 1500, 1000), (125_000, 200_000, 1500, 1000), (150_000, 100_000, 500, 0)]
    assert outcome.fills[0] == Fill(1000, 1000 * 150_000)


@given(books, tariffs, slots, st.integers(0, 2**16 - 1))
def test_a_negotiation_ends_with_no_possible_trade_left(book, tariff, slot, elasticity):
    assume(tariff.allows_trade)
    fills = negotiation.clear([order._replace(elasticity=elasticity) for order in book], tariff, slot).fills
    left = [order for order in book if fills.get(order.seat, Fill(0, 0)).energy_wh != order.energy_wh]
    bids = [min(order.limit_price, tariff.retail) for order in left if order.energy_wh > 0]
    offers = [max(order.limit_price, tariff.export) for order in left if order.energy_wh < 0]
    assert not any(bid >= offer for bid in bids for offer in offers)


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(-2, 9)), max_size=7), st.integers(1, 120))
def test_the_cover_is_the_cheapest_set_that_meets_the_demand(offers, demand):
    def totals(chosen):
        return sum(offers[i][0] for i in chosen), sum(offers[i][0] * offers[i][1] for i in chosen)

    sets = [totals(chosen) for size in range(len(offers) + 1) for chosen in combinations(range(len(offers)), size)]
    needed = min(demand, sets[-1][0])
    quantity, cost = totals(cover.cheapest(offers, demand))
    assert quantity >= needed
    assert cost == min(cost for quantity, cost in sets if quantity >= needed)


def test_a_quotation_goes_to_the_highest_total_and_then_the_larger_quantity():
    lot = Lot(1, 0, 0, Commodity.ENERGY, True, -1000, 100)
    bids = [Bid(2, 100, 900), Bid(3, 400, 300), Bid(4, 800, 150), Bid(5, 1001, 900), Bid(6, 1000, 99)]
    assert lots.award(lot, bids) == [Bid(4, 800, 150), Bid(3, 200, 300)]
