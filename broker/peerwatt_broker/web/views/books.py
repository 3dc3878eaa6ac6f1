"""A zone's orders for one day, and what became of them."""

from dataclasses import dataclass

from peerwatt_broker.records.homes import homes_by_seat
from peerwatt_broker.records.plans import signed_orders
from peerwatt_broker.records.trading.day_ahead import accepted_orders, cleared_positions
from peerwatt_broker.web.site import View
from peerwatt_broker.web.views import flows
from peerwatt_market.book import Position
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
    """One slot's bids and offers, each with the best price first."""

    bids: list[BookEntry]
    offers: list[BookEntry]

    @property
    def cleared(self) -> bool:
        """Whether the orders' outcome is known."""
        return any(entry.filled_kwh is not None for entry in self.bids + self.offers)

    @property
    def traded_kwh(self) -> float:
        """The energy that the bids got."""
        return sum(bid.filled_kwh or 0 for bid in self.bids)

    @property
    def price(self) -> float | None:
        """The mean that buyers paid for a kWh; None if nothing was traded."""
        return sum(bid.payment or 0 for bid in self.bids) / self.traded_kwh if self.traded_kwh else None


def of_day(view: View, zone: int, day: range) -> dict[int, Book]:
    """A zone's book for each slot of a day."""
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
        return sorted((each.day for each in accepted_orders(view.db, zone, day.start)), key=lambda each: each.home)
    if not mechanism.takes_orders:
        return []
    # Sealed bids leave no book on the chain, so these are the orders from which they were made.
    return signed_orders(view.db, zone, day.start)


def _positions(view: View, zone: int, day: range) -> dict[int, dict[int, Position]]:
    """The day's known positions, by slot and home."""
    found: dict[int, dict[int, Position]] = {}
    if view.deployment.terms.mechanism.is_call_auction:
        for slot, by_seat in cleared_positions(view.db, zone, day).items():
            found[slot] = dict(zip(homes_by_seat(view.db, zone, slot), by_seat, strict=False))
        return found
    for slot, home, lines, _ in flows.settled(view, day, zone=zone):
        main = next(line for line in flows.netted(lines) if line.kind is Kind.SLOT)
        found.setdefault(slot, {})[home] = Position(main.position_wh, main.payment)
    return found
