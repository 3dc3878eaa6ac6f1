"""A home's lines, summed by the month in which they were posted.

A month ends just before the first line that settles a slot of a later one. Lines are only ever appended, so a
closed month cannot change, and anyone can work it out again from the chain.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import msgspec
from msgspec import Struct

from peerwatt_broker.settlement.settler import next_slot
from peerwatt_broker.web.site import Site, View
from peerwatt_broker.web.views.flows import Item, itemised
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import EMPTY_DIGEST, Line, extend
from peerwatt_market.tariff import Tariff


class Month(NamedTuple):
    year: int
    month: int

    @classmethod
    def of(cls, calendar: Calendar, slot: int) -> "Month":
        local = calendar.local(slot)
        return cls(local.year, local.month)

    def __str__(self) -> str:
        return f"{self.year}-{self.month:02}"

    @property
    def first_day(self) -> date:
        return date(self.year, self.month, 1)

    @property
    def title(self) -> str:
        return f"{self.first_day:%B %Y}"

    def plus(self, months: int) -> "Month":
        year, index = divmod(self.year * 12 + self.month - 1 + months, 12)
        return Month(year, index + 1)

    def slots(self, calendar: Calendar) -> range:
        return range(calendar.day(self.first_day).start, calendar.day(self.plus(1).first_day).start)


class RunningSums(Struct, frozen=True):
    """Sums since a home's first line, and the chain's digest of those lines."""

    lines: int = 0
    cost: int = 0
    grid_only_cost: int = 0
    to_retailer: int = 0
    digest: bytes = EMPTY_DIGEST


class HomeMonth(Struct, frozen=True):
    """One home's month, exactly."""

    closed: bool
    opening: RunningSums
    closing: RunningSums
    energy_wh: dict[Item, int]
    money: dict[Item, int]

    @property
    def cost(self) -> int:
        return self.closing.cost - self.opening.cost

    @property
    def grid_only_cost(self) -> int:
        return self.closing.grid_only_cost - self.opening.grid_only_cost


def on_record(view: View, home: int | None = None) -> list[Month]:
    """The months in which a slot has been settled, newest first; for one home, those since it joined."""
    query = "SELECT (SELECT min(slot) FROM settled WHERE zone = ?1), (SELECT max(slot) FROM settled WHERE zone = ?1)"
    ends = [slot for zone in view.zones for slot in view.db.execute(query, (zone,)).fetchone() if slot is not None]
    if not ends:
        return []
    first = Month.of(view.calendar, max(min(ends), _seat(view, home)[1] if home else 0))
    found = [Month.of(view.calendar, max(ends))]
    while found[-1] >= first:
        found.append(found[-1].plus(-1))
    return found[:-1]


def homes_in(view: View, month: Month) -> list[int]:
    query = "SELECT home FROM homes WHERE first_slot < ? ORDER BY home"
    return [home for (home,) in view.db.execute(query, (month.slots(view.calendar).stop,))]


def is_closed(view: View, month: Month) -> bool:
    """For every home."""
    stop = month.slots(view.calendar).stop
    return all((next_slot(view.db, zone) or 0) > stop for zone in view.zones)


def sheet(view: View, home: int, month: Month) -> HomeMonth:
    query = "SELECT sheet FROM closed WHERE month = ? AND home = ?"
    if row := view.own.execute(query, (str(month), home)).fetchone():
        return msgspec.json.decode(row[0], type=HomeMonth)
    zone, first_slot = _seat(view, home)
    slots, opening = month.slots(view.calendar), RunningSums()
    if first_slot < slots.start:
        before = sheet(view, home, month.plus(-1))
        if not before.closed:  # The home's zone is behind the others.
            return HomeMonth(False, before.closing, before.closing, {}, {})
        opening = before.closing
    stop = _first_line(view, home, zone, slots.stop)
    made = _summed(view, home, zone, opening, stop)
    if made.closed:
        with view.own:
            row = str(month), home, msgspec.json.encode(made)
            view.own.execute("INSERT OR IGNORE INTO closed VALUES (?, ?, ?)", row)
    return made


def close_ahead(site: Site, stopped: Callable[[], bool]) -> None:
    """Sums the last closed month before anyone asks for it, which for a large community takes minutes."""
    with site.view() as view:
        month = next((month for month in on_record(view) if is_closed(view, month)), None)
        if month is None:
            return
        done = {home for (home,) in view.own.execute("SELECT home FROM closed WHERE month = ?", (str(month),))}
        waiting = [home for home in homes_in(view, month) if home not in done]
    for home in waiting:
        if stopped():
            return
        with site.view() as view:  # One for each, as a long read keeps the aggregator's log from being cut back.
            sheet(view, home, month)


def _seat(view: View, home: int) -> tuple[int, int]:
    row: tuple[int, int] = view.db.execute("SELECT zone, first_slot FROM homes WHERE home = ?", (home,)).fetchone()
    return row


def _first_line(view: View, home: int, zone: int, slot: int) -> int | None:
    """Of those that settle `slot` or a later one. Allowances are traded ahead of their slot, so they do not count."""
    query = """
        SELECT number, word FROM lines INDEXED BY lines_by_slot
        WHERE home = ? AND slot = (SELECT min(slot) FROM settled WHERE zone = ? AND slot >= ?) ORDER BY number
    """
    rows = view.db.execute(query, (home, zone, slot)).fetchall()
    return next((number for number, word in rows if not Line.unpack(word).kind.is_carbon), None)


def _summed(view: View, home: int, zone: int, opening: RunningSums, stop: int | None) -> HomeMonth:
    query = """
        SELECT word, coalesce(retail, 0), coalesce(export, 0) FROM lines
        LEFT JOIN settled ON zone = ? AND settled.slot = lines.slot
        WHERE home = ? AND number >= ? AND number < ? ORDER BY number
    """
    rows = view.db.execute(query, (zone, home, opening.lines, 2**32 if stop is None else stop)).fetchall()
    by_slot: dict[tuple[int, Tariff], list[Line]] = defaultdict(list)
    for word, retail, export in rows:
        line = Line.unpack(word)
        by_slot[line.slot, Tariff(retail, export)].append(line)
    energy_wh, money = Counter[Item](), Counter[Item]()
    grid_only_cost, to_retailer = opening.grid_only_cost, opening.to_retailer
    for (_, tariff), lines in by_slot.items():
        for item, wh, amount in itemised(lines, tariff):
            energy_wh[item] += wh
            money[item] += amount
        grid_only_cost += sum(line.grid_only_cost(tariff) for line in lines)
        to_retailer += sum(line.adjustment for line in lines)
    digest = extend(opening.digest, (row[0] for row in rows))
    closing = RunningSums(opening.lines + len(rows), opening.cost + money.total(), grid_only_cost, to_retailer, digest)
    return HomeMonth(stop is not None, opening, closing, dict(energy_wh), dict(money))
