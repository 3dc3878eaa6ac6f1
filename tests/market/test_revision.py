from collections import Counter
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from peerwatt_market import revision
from peerwatt_market.book import Order, Position
from peerwatt_market.community import Market
from peerwatt_market.revision import ReadingChange, SeatEntry
from peerwatt_market.settlement import SILENT, Metered
from peerwatt_market.statement import Kind
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import IncentiveTerms, Mechanism, NetworkTerms, Rule, Scope, Terms
from tests.support.cases import energies, slot_cases

TARIFF = Tariff(300_000, 100_000)
ADD_ONS = {"incentives": IncentiveTerms(), "network": NetworkTerms(False, Decimal("0.01"))}
TERMS = [
    *(Terms(mechanism=Mechanism.NEGOTIATION, adjustment=rule, **ADD_ONS) for rule in Rule),
    Terms(mechanism=Mechanism.CPA, adjustment=Rule.DELIVERED, scope=Scope.SHARED, **ADD_ONS),
]


def totals(lines):
    sums = Counter()
    for line in lines:
        for field in ("position_wh", "metered_wh", "pooled_wh", "payment", "adjustment"):
            sums[field] += getattr(line, field)
    return sums


def revised(terms, tariff, before, metered_wh):
    """Each seat's lines, when a slot is billed and then amended to `metered_wh`, and when that came on time."""
    after = [entry._replace(meter=Metered(wh)) for entry, wh in zip(before, metered_wh, strict=True)]
    grid = terms.grid_prices(tariff)
    first = revision.bill_entries(terms, 7, tariff, before).by_seat()
    own = [
        revision.review(7, grid, Kind.AMENDMENT, entry.meter.billed_wh, wh)
        for entry, wh in zip(before, metered_wh, strict=True)
    ]
    rest = revision.reshare(terms, 7, tariff, before, after).by_seat()
    late = [[*lines, line, *more] for lines, line, more in zip(first, own, rest, strict=True)]
    return late, revision.bill_entries(terms, 7, tariff, after).by_seat()


@given(slot_cases(5), st.lists(energies, min_size=5, max_size=5), st.sampled_from(TERMS))
def test_an_amended_slot_leaves_every_home_as_if_the_readings_had_been_on_time(case, metered_wh, terms):
    (positions,) = Market(terms, [[1, 2, 3, 4, 5]]).clear([case.book], case.tariff, 7)
    positions += [Position()] * 5
    before = [SeatEntry(seat + 1, positions[seat], meter, 1, 5) for seat, meter in enumerate(case.meters)]
    late, on_time = revised(terms, case.tariff, before, metered_wh)
    assert list(map(totals, late)) == list(map(totals, on_time))
    assert [SeatEntry.unpack(entry.pack()) for entry in before] == before


def test_a_false_export_keeps_nothing_once_it_is_amended():
    before = [SeatEntry(home, meter=Metered(wh)) for home, wh in enumerate([-10_000, 5000, 5000], 1)]
    late, _ = revised(Terms(), TARIFF, before, [0, 5000, 5000])
    assert [sum(line.cost for line in lines) / 10**9 for lines in late] == [0, 1.5, 1.5]


def test_an_honest_late_reading_keeps_its_trade():
    terms = Terms(adjustment=Rule.DELIVERED)
    (positions,) = Market(terms, [[1, 2]]).clear([[Order(0, -2000, 100_000), Order(1, 2000, 300_000)]], TARIFF, 7)
    late, _ = revised(
        terms, TARIFF, [SeatEntry(home, at, SILENT) for home, at in enumerate(positions, 1)], [-2000, 2000]
    )
    assert [sum(line.cost for line in lines) / 10**9 for lines in late] == [-0.4, 0.4]
    assert [line.kind for line in late[0]] == [Kind.SLOT, Kind.AMENDMENT, Kind.RESHARE]


@given(st.builds(ReadingChange, st.integers(0, 511), st.integers(1, 2**32 - 1), energies, energies, st.booleans()))
def test_a_change_survives_packing(change):
    assert ReadingChange.unpack(change.pack()) == change
