"""A zone's orders for one day, and what became of them."""

import json
from dataclasses import dataclass

import msgspec

from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import flows
from peerwatt_market.book import Position
from peerwatt_market.protocol.messages import Proposal
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.statement import Kind
from peerwatt_market.units import currency, kwh, per_kwh


@dataclass(frozen=True)
class BookEntry:
    """A bid if `kwh` is positive, else an offer. The last two are null until the outcome is known."""

    home: int
    kwh: float
    limit_price: float
    filled_kwh: float | None
    payment: float | None


@dataclass(frozen=True)
class Book:
    """Best price first."""

    bids: list[BookEntry]
    offers: list[BookEntry]

    @property
    def cleared(self) -> bool:
        return any(entry.filled_kwh is not None for entry in self.bids + self.offers)

    @property
    def traded_kwh(self) -> float:
        return sum(bid.filled_kwh or 0 for bid in self.bids)

    @property
    def price(self) -> float | None:
        """The buyers' mean."""
        return sum(bid.payment or 0 for bid in self.bids) / self.traded_kwh if self.traded_kwh else None


def of_day(view: View, zone: int, day: range) -> dict[int, Book]:
    orders, positions = _orders(view, zone, day), _positions(view, zone, day)
    books = {}
    for slot in day:
        entries = []
        for each in orders:
            energy_wh, price = each.orders[slot - day.start]
            position = positions[slot].get(each.home, Position()) if slot in positions else None
            outcome = (None, None) if position is None else (kwh(position.energy_wh), currency(position.payment))
            entries.append(BookEntry(each.home, kwh(energy_wh), per_kwh(price), *outcome))
        entries.sort(key=lambda entry: -entry.limit_price if entry.kwh > 0 else entry.limit_price)
        books[slot] = Book([e for e in entries if e.kwh > 0], [e for e in entries if e.kwh < 0])
    return books


def _orders(view: View, zone: int, day: range) -> list[DayOrders]:
    mechanism = view.deployment.terms.mechanism
    if mechanism.is_call_auction:
        query = "SELECT home, packed FROM orders WHERE zone = ? AND first_slot = ? ORDER BY home"
        return [DayOrders.unpack(home, day.start, packed) for home, packed in view.db.execute(query, (zone, day.start))]
    if not mechanism.takes_orders:
        return []
    # Sealed bids leave no book on the chain, so these are the orders from which they were made.
    query = """
        SELECT proposal FROM proposals JOIN homes USING (home)
        WHERE zone = ? AND proposals.first_slot = ? AND signature IS NOT NULL ORDER BY home
    """
    return [msgspec.json.decode(row[0], type=Proposal).orders for row in view.db.execute(query, (zone, day.start))]


def _positions(view: View, zone: int, day: range) -> dict[int, dict[int, Position]]:
    """By slot and home."""
    found: dict[int, dict[int, Position]] = {}
    if view.deployment.terms.mechanism.is_call_auction:
        homes = [home for (home,) in view.db.execute("SELECT home FROM homes WHERE zone = ? ORDER BY seat", (zone,))]
        query = "SELECT slot, positions FROM cleared WHERE zone = ? AND slot >= ? AND slot < ?"
        for slot, words in view.db.execute(query, (zone, day.start, day.stop)):
            found[slot] = dict(zip(homes, map(Position.unpack, json.loads(words)), strict=False))
        return found
    for slot, home, lines, _ in flows.settled(view, day, zone=zone):
        main = next(line for line in lines if line.kind is Kind.SLOT)
        found.setdefault(slot, {})[home] = Position(main.position_wh, main.payment)
    return found
