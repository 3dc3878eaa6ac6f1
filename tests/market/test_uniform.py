from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market import prorata
from peerwatt_market.book import Fill, Order
from peerwatt_market.mechanisms import uniform
from tests.support.cases import books


def test_all_trade_at_the_midpoint_of_the_marginal_pair():
    book = [Order(0, 1000, 300), Order(1, 1000, 200), Order(2, 1000, 100), Order(3, -1500, 50), Order(4, -900, 250)]
    assert uniform.clear(book, 0) == {0: Fill(1000, 125_000), 1: Fill(500, 62_500), 3: Fill(-1500, -187_500)}


def test_tied_orders_share_pro_rata():
    fills = uniform.clear([Order(0, 3000, 300), Order(1, 1000, 300), Order(2, -2000, 100)], 0)
    assert [fills[seat].energy_wh for seat in range(3)] == [1500, 500, -2000]


def test_at_a_negative_price_the_seller_pays():
    assert uniform.clear([Order(0, 10, -20), Order(1, -10, -60)], 0) == {0: Fill(10, -400), 1: Fill(-10, 400)}


@given(books, st.integers(0, 2**32 - 1))
def test_no_order_passes_its_limits_and_no_possible_trade_is_left(book, slot):
    fills = uniform.clear(book, slot)
    left = []
    for order in book:
        fill = fills.get(order.seat, Fill(0, 0))
        energy_wh, payment = fill.energy_wh, fill.payment
        assert 0 <= energy_wh / order.energy_wh <= 1
        assert payment <= energy_wh * order.limit_price
        if energy_wh != order.energy_wh:
            left.append(order)
    assert not any(b.energy_wh > 0 > o.energy_wh and b.limit_price >= o.limit_price for b in left for o in left)


@given(st.lists(st.integers(0, 10**6), min_size=1).filter(sum), st.integers(0, 10**6), st.integers(0, 2**32 - 1))
def test_shares_add_up_and_are_within_a_unit_of_exact(weights, amount, slot):
    shares = prorata.split(amount, weights, slot)
    assert sum(shares) == amount
    assert all(abs(s * sum(weights) - w * amount) < sum(weights) for s, w in zip(shares, weights, strict=True))


def test_the_odd_unit_goes_round():
    winners = Counter(prorata.split(1, [1, 1, 1], slot).index(1) for slot in range(986_784, 986_784 + 48))
    assert all(14 <= winners[seat] <= 18 for seat in range(3))
