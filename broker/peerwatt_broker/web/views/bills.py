"""Monthly statements as people read them: in cents that add up, with the exact figures beside them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from typing import Annotated

from pydantic import PlainSerializer

from peerwatt_broker.records.web.closed_months import Item
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import months
from peerwatt_broker.web.views.months import Month
from peerwatt_market.protocol.crypto import tohex
from peerwatt_market.terms import Rule, Scope


def _without_exponent(amount: Decimal) -> str:
    """Writes every digit, where `str` would write a zero as 0E-9."""
    return f"{amount:f}"


# Pydantic reads its callbacks' signatures, and those of builtins vary between Pythons: give it only our functions.
Exact = Annotated[Decimal, PlainSerializer(_without_exponent, return_type=str)]

_WORDS = {
    Item.BOUGHT: ("Neighbours", "Bought from neighbours"),
    Item.SOLD: ("Neighbours", "Sold to neighbours"),
    Item.IMPORT: ("Grid", "Bought from the retailer"),
    Item.EXPORT: ("Grid", "Sold to the retailer"),
    Item.POOLED_IN: ("Adjustments", "Taken from neighbours' surplus"),
    Item.POOLED_OUT: ("Adjustments", "Surplus taken by neighbours"),
    Item.SHORTFALL: ("Adjustments", "Undelivered energy and compensation"),
    Item.SERVICE_FEE: ("Fees", "Service fees"),
    Item.GRID_FEE: ("Fees", "Grid fees"),
    Item.CARBON: ("Carbon", "Allowances, buyouts and rewards"),
    Item.CORRECTION: ("Corrections", "Late and reviewed readings"),
    Item.RESHARED: ("Corrections", "Energy with neighbours in earlier months"),
}
# Under `delivered` the pool corrects no position: it is the rest of what neighbours shared.
_AS_DELIVERED = {
    Item.BOUGHT: _WORDS[Item.BOUGHT],
    Item.SOLD: _WORDS[Item.SOLD],
    Item.POOLED_IN: ("Neighbours", "Bought beyond your orders"),
    Item.POOLED_OUT: ("Neighbours", "Sold beyond your orders"),
}
_WITHOUT_RETAILER = {
    Item.IMPORT: ("Billed by your own supplier", "Bought from the grid"),
    Item.EXPORT: ("Billed by your own supplier", "Sent to the grid"),
    Item.CORRECTION: ("Corrections", "Late and reviewed readings, left to your own supplier"),
}
_RETAILER_WORDS = {
    Item.IMPORT: ("Grid", "Supplied to homes"),
    Item.EXPORT: ("Grid", "Taken from homes"),
    Item.CORRECTION: _WORDS[Item.CORRECTION],
}
_ALWAYS = Item.BOUGHT, Item.SOLD, Item.IMPORT, Item.EXPORT
# Where nothing is ordered, sharing is the trade and not an adjustment to one.
_SHARED = {Item.POOLED_IN: Item.BOUGHT, Item.POOLED_OUT: Item.SOLD}


@dataclass(frozen=True)
class Row:
    """One item of a statement. `amount` is to the cent, and `exact` as the chain has it. Homes pay what is positive."""

    item: str
    section: str
    label: str
    kwh: Decimal | None
    amount: Decimal
    exact: Exact


@dataclass(frozen=True)
class Bill:
    """A month's statement.

    The rows' amounts add up to `total`, and the totals of all months to `exact_to_date`, rounded.
    """

    month: str
    closed: bool
    rows: list[Row]
    total: Decimal
    exact: Exact
    exact_to_date: Exact


@dataclass(frozen=True)
class HomeBill(Bill):
    """A home's statement for a month.

    It covers `lines` lines from number `first_line`. After them, the home's account on chain had `digest`.
    """

    home: int
    grid_only_cost: Decimal
    first_line: int
    lines: int
    digest: str


def cents(money: int) -> Decimal:
    """The market's integer money in whole currency, rounded half up to the cent."""
    return exactly(money).quantize(Decimal("0.01"), ROUND_HALF_UP) + 0  # Adding drops the sign of a zero.


def exactly(money: int) -> Decimal:
    """The market's integer money in whole currency, with every digit."""
    return Decimal(money).scaleb(-9)


def exact_kwh(energy_wh: int) -> Decimal:
    """Wh as kWh, with every digit."""
    return Decimal(energy_wh).scaleb(-3)


def of_home(view: View, home: int, month: Month) -> HomeBill:
    """A home's statement for a month, closed or so far."""
    summed = months.home_month(view, home, month)
    energy_wh, money = Counter(summed.energy_wh), Counter(summed.money)
    if not view.deployment.terms.mechanism.takes_orders:
        for pooled, traded in _SHARED.items():
            for sums in (energy_wh, money):
                sums[traded] += sums.pop(pooled, 0)
    opening, closing = summed.opening, summed.closing
    words = dict(_AS_DELIVERED) if view.deployment.terms.adjustment is Rule.DELIVERED else {}
    words |= {item: said for item, said in _WORDS.items() if item not in words}
    if view.scope is Scope.SHARED:
        words |= _WITHOUT_RETAILER
    bill = _bill(month, summed.closed, _rows(words, energy_wh, money), opening.cost, closing.cost)
    return HomeBill(
        **vars(bill),
        home=home,
        grid_only_cost=cents(summed.grid_only_cost),
        first_line=opening.lines,
        lines=closing.lines - opening.lines,
        digest=tohex(closing.digest),
    )


def of_retailer(view: View, month: Month) -> Bill:
    """The retailer's statement for a month, over the homes that this aggregator serves."""
    energy_wh, money = Counter[Item](), Counter[Item]()
    before, after, closed = 0, 0, True
    for home in months.homes_in(view, month):
        summed = months.home_month(view, home, month)
        energy_wh.update(summed.energy_wh)
        money.update(summed.money)
        before, after = before + summed.opening.to_retailer, after + summed.closing.to_retailer
        closed &= summed.closed
    rows = _rows(_RETAILER_WORDS, energy_wh, money)
    # What zones pay each other passes through the retailer's balance, and the other half may be in another
    # month, or with another aggregator.
    if passing := after - before - sum(money[item] for item in _RETAILER_WORDS):
        rows.append(Row("passing", "Adjustments", "Passing between zones", None, cents(passing), exactly(passing)))
    return _bill(month, closed, rows, before, after)


def _rows(words: Mapping[Item, tuple[str, str]], energy_wh: Counter[Item], money: Counter[Item]) -> list[Row]:
    rows = []
    for item, (section, label) in words.items():
        energy = exact_kwh(energy_wh[item]) if energy_wh[item] or item in _ALWAYS else None
        if energy is not None or money[item]:
            rows.append(Row(item.value, section, label, energy, cents(money[item]), exactly(money[item])))
    return rows


def _bill(month: Month, closed: bool, rows: list[Row], before: int, after: int) -> Bill:
    """Totals the rows. Rounding the running sum, and not the month, keeps the error under half a cent for ever."""
    total = cents(after) - cents(before)
    if rounding := total - sum(row.amount for row in rows):
        rows = [*rows, Row("rounding", "Rounding", "Rounding", None, rounding, exactly(0))]
    return Bill(str(month), closed, rows, total, exactly(after - before), exactly(after))
