"""A home's lines, summed by the month in which they were posted.

A month ends just before the first line that settles a slot of a later one. Lines are only ever appended, so a
closed month cannot change, and anyone can work it out again from the chain.
"""

from collections import Counter
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from peerwatt_broker.records.connection import transaction
from peerwatt_broker.records.homes import home_record, homes_joined_before
from peerwatt_broker.records.settlement import next_slot_to_settle, settled_in_zone
from peerwatt_broker.records.statements import first_line_settling, posted_lines_in, priced_lines
from peerwatt_broker.records.web.closed_months import (
    HomeMonth,
    Item,
    RunningSums,
    add_closed_month,
    closed_month,
    homes_with_closed_month,
)
from peerwatt_broker.settlement.results import by_slot
from peerwatt_broker.web.site import Site, View
from peerwatt_broker.web.views.flows import WITH_NEIGHBOURS, itemised
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Kind, extend, grid_only_cost

# The rows for a slot of an earlier month that is billed again.
_AS_CORRECTION = {Item.IMPORT: Item.CORRECTION, Item.EXPORT: Item.CORRECTION} | dict.fromkeys(
    WITH_NEIGHBOURS, Item.RESHARED
)


class Month(NamedTuple):
    """A month of the community's local calendar. As text it is such as 2026-04."""

    year: int
    month: int

    @classmethod
    def of(cls, calendar: Calendar, slot: int) -> "Month":
        """The month in which a slot begins."""
        local = calendar.local(slot)
        return cls(local.year, local.month)

    def __str__(self) -> str:
        return f"{self.year}-{self.month:02}"

    @property
    def first_day(self) -> date:
        """The date of its 1st."""
        return date(self.year, self.month, 1)

    @property
    def title(self) -> str:
        """Its name for people, such as April 2026."""
        return f"{self.first_day:%B %Y}"

    def plus(self, months: int) -> "Month":
        """The month that many later, or if negative, earlier."""
        year, index = divmod(self.year * 12 + self.month - 1 + months, 12)
        return Month(year, index + 1)

    def slots(self, calendar: Calendar) -> range:
        """The slots from this month's first midnight to the next one's."""
        return range(calendar.day(self.first_day).start, calendar.day(self.plus(1).first_day).start)


def on_record(view: View, home: int | None = None) -> list[Month]:
    """The months in which a slot has been settled, newest first; for one home, those since it joined."""
    by_zone = [slots for zone in view.zones if (slots := settled_in_zone(view.db, zone))]
    if not by_zone:
        return []
    joined = home_record(view.db, home).first_slot if home else 0
    oldest = Month.of(view.calendar, max(min(slots[0] for slots in by_zone), joined))
    month = Month.of(view.calendar, max(slots[-1] for slots in by_zone))
    recorded = []
    while month >= oldest:
        recorded.append(month)
        month = month.plus(-1)
    return recorded


def homes_in(view: View, month: Month) -> list[int]:
    """The homes that had joined by the end of a month, by number."""
    return homes_joined_before(view.db, month.slots(view.calendar).stop)


def is_closed(view: View, month: Month) -> bool:
    """Whether a month has closed for every home."""
    stop = month.slots(view.calendar).stop
    return all((next_slot_to_settle(view.db, zone) or 0) > stop for zone in view.zones)


def home_month(view: View, home: int, month: Month) -> HomeMonth:
    """A home's sums for a month. Those of a closed month are worked out once, and then stored."""
    if stored := closed_month(view.web_db, str(month), home):
        return stored
    record = home_record(view.db, home)
    slots, opening = month.slots(view.calendar), RunningSums()
    if record.first_slot < slots.start:
        before = home_month(view, home, month.plus(-1))
        if not before.closed:  # The home's zone is behind the others.
            return HomeMonth(False, before.closing, before.closing, {}, {})
        opening = before.closing
    stop = first_line_settling(view.db, home, record.zone, slots.stop)
    sums = _summed(view, home, record.zone, slots.start, opening, stop)
    if sums.closed:
        with transaction(view.web_db):
            add_closed_month(view.web_db, str(month), home, sums)
    return sums


def close_ahead(site: Site, stopped: Callable[[], bool]) -> None:
    """Sums the last closed month before anyone asks for it, which for a large community takes minutes."""
    with site.view() as view:
        month = next((month for month in on_record(view) if is_closed(view, month)), None)
        if month is None:
            return
        done = homes_with_closed_month(view.web_db, str(month))
        waiting = [home for home in homes_in(view, month) if home not in done]
    for home in waiting:
        if stopped():
            return
        with site.view() as view:  # One for each, as a long read keeps the aggregator's log from being cut back.
            home_month(view, home, month)


def _summed(view: View, home: int, zone: int, first_slot: int, opening: RunningSums, stop: int | None) -> HomeMonth:
    """Sums a home's lines from where `opening` ends, up to line `stop`, or if the month is open, to the last.

    `first_slot` is the month's.
    """
    priced = priced_lines(view.db, home, zone, range(opening.lines, 2**32 if stop is None else stop))
    terms, energy_wh, money = view.deployment.terms, Counter[Item](), Counter[Item]()
    without_market, to_retailer = opening.grid_only_cost, opening.to_retailer
    for (slot, tariff), lines in by_slot(priced).items():
        # A difference means something only with the lines that it changes, so the month gets what it adds to those.
        posted = posted_lines_in(view.db, home, range(slot, slot + 1)) if slot < first_slot else []
        earlier = [each.line for each in posted if each.number < opening.lines]
        is_correction = bool(earlier) and any(line.kind is Kind.RESHARE for line in earlier + lines)
        for sign, billed in ((1, earlier + lines), (-1, earlier)):
            for item, wh, amount in itemised(billed, terms.grid_prices(tariff)):
                row = _AS_CORRECTION.get(item, item) if is_correction else item
                energy_wh[row] += sign * wh
                money[row] += sign * amount
            without_market += sign * grid_only_cost(billed, tariff, terms.scope)
        to_retailer += sum(line.adjustment for line in lines)
    digest = extend(opening.digest, (each.word for each in priced))
    closing = RunningSums(
        opening.lines + len(priced), opening.cost + money.total(), without_market, to_retailer, digest
    )
    return HomeMonth(stop is not None, opening, closing, dict(energy_wh), dict(money))
