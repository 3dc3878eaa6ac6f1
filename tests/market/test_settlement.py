import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market import auction, settlement
from peerwatt_market.book import Order
from peerwatt_market.settlement import Metered
from peerwatt_market.statement import Line
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule, Terms
from tests.support.cases import WORKED_EXAMPLE, energies, slot_cases, tariffs


def settled(rule, *given):
    return [line for (line,) in settlement.settle(Terms(adjustment=rule), *given).lines]


@pytest.mark.parametrize("rule", [Rule.RETAILER, Rule.POOLED])
def test_the_worked_example(rule):
    tariff = Tariff(300_000, 100_000)
    positions = auction.clear(Terms(), [Order(0, -2000, 100_000), Order(1, 2000, 300_000)], tariff, 7).positions
    lines = settled(rule, 7, tariff, positions, [Metered(-1500), Metered(1800), Metered(300)])
    assert [line.cost for line in lines] == WORKED_EXAMPLE[rule]


@given(slot_cases(6), st.sampled_from(Rule), st.integers(0, 2**32 - 1))
def test_energy_between_neighbours_balances_and_the_retailer_gets_the_rest(case, rule, slot):
    positions = auction.clear(Terms(), case.book, case.tariff, slot).positions
    lines = settled(rule, slot, case.tariff, positions, case.meters)
    assert sum(line.position_wh for line in lines) == sum(line.pooled_wh for line in lines) == 0
    from_grid = [line.metered_wh - line.local_wh for line in lines]
    assert sum(line.cost for line in lines) == sum(map(case.tariff.grid_cost, from_grid))
    assert [Line.unpack(line.pack()) for line in lines] == lines


@given(st.lists(energies, min_size=1, max_size=8), tariffs, st.integers(0, 2**32 - 1))
def test_without_orders_nobody_pays_more_than_with_the_grid_alone(metered_wh, tariff, slot):
    lines = settled(Rule.POOLED, slot, tariff, [], [Metered(wh) for wh in metered_wh])
    assert all(line.cost <= tariff.grid_cost(line.metered_wh) for line in lines)


def test_nothing_is_traded_or_pooled_when_export_pays_as_much_as_import():
    tariff = Tariff(100_000, 100_000)
    positions = auction.clear(Terms(), [Order(0, -2000, 0), Order(1, 2000, 300_000)], tariff, 7).positions
    lines = settled(Rule.POOLED, 7, tariff, positions, [Metered(-1500), Metered(1800)])
    assert [line.local_wh for line in lines] == [0, 0]
