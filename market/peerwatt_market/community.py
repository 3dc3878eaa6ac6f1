"""A whole community's market, slot after slot, as its contracts run it. Studies use it in place of a chain."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from peerwatt_market import auction, settlement
from peerwatt_market.addons import allowances, trader
from peerwatt_market.addons.allowances import Holding, RegisteredGenerator
from peerwatt_market.addons.incentives import Performance
from peerwatt_market.book import Order, Position
from peerwatt_market.collateral import within_tariff
from peerwatt_market.mechanisms import lots
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.settlement import Metered
from peerwatt_market.statement import Line
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms

Positions = list[list[Position]]
"""One slot's, by zone and seat."""

_NO_RECORD = Performance()


@dataclass
class Market:
    """Clears and settles a community's slots, and keeps what carries over between them.

    `zones` lists each zone's homes by seat. A home left out of `shares` has a static key of 1.
    """

    terms: Terms
    zones: Sequence[Sequence[int]]
    shares: Mapping[int, int] = field(default_factory=dict)
    generators: Mapping[int, RegisteredGenerator] = field(default_factory=dict)
    carbon_pot: int = 0
    records: dict[int, Performance] = field(default_factory=dict)
    holdings: dict[int, Holding] = field(init=False)

    def __post_init__(self) -> None:
        self._issue()

    def clear_day(self, days: Sequence[DayOrders], first_slot: int, tariffs: Sequence[Tariff]) -> list[Positions]:
        """Each slot's positions. Call it when the orders would be submitted, as a home's tier counts from then."""
        by_home = {day.home: day for day in days} if self.terms.mechanism.takes_orders else {}
        ordering = [
            [
                (seat, by_home[home], self.records.get(home, _NO_RECORD).tier)
                for seat, home in enumerate(zone)
                if home in by_home
            ]
            for zone in self.zones
        ]
        return [
            self.clear(
                [
                    [Order(seat, *day.orders[i], day.elasticity, tier) for seat, day, tier in zone if day.orders[i][0]]
                    for zone in ordering
                ],
                tariff,
                first_slot + i,
            )
            for i, tariff in enumerate(tariffs)
        ]

    def clear(self, books: Sequence[Sequence[Order]], tariff: Tariff, slot: int) -> Positions:
        """One slot's positions, from each zone's book. A limit beyond the tariff counts as the tariff's price."""
        books = [[within_tariff(order, tariff) for order in book] for book in books]
        positions = [
            auction.positions(self.terms, book, tariff, slot, homes) if book else []
            for book, homes in zip(books, self.zones, strict=True)
        ]
        if self.terms.clears_zones_together:
            return trader.ahead(books, positions, tariff, slot)
        return positions

    def settle(
        self,
        slot: int,
        tariff: Tariff,
        positions: Positions,
        meters: Mapping[int, Metered],
        barred: Collection[int] = (),
    ) -> dict[int, list[Line]]:
        """Each home's lines for the slot, in the order of its statement. Homes in `barred` buy from no neighbour."""
        terms, grid_wh = self.terms, []
        lines: dict[int, list[Line]] = {}
        for homes, held in zip(self.zones, positions, strict=True):
            shares = [self.shares.get(home, 1) for home in homes]
            records = [self.records.get(home, _NO_RECORD) for home in homes]
            barred_seats = {seat for seat, home in enumerate(homes) if home in barred} if barred else ()
            metered = [meters[home] for home in homes]
            settled = settlement.settle(terms, slot, tariff, held, metered, shares, records, barred_seats)
            lines |= dict(zip(homes, settled.lines, strict=True))
            self.records |= dict(zip(homes, settled.records, strict=True))
            grid_wh.append(settled.grid_wh)
        if terms.network and terms.pools_between_zones and tariff.allows_trade:
            grid = terms.grid_prices(tariff)
            for homes, pooled in zip(self.zones, trader.between(grid_wh, slot), strict=True):
                for home, wh in zip(homes, pooled, strict=True):
                    lines[home] += [trader.pooled_line(terms.network, slot, tariff, grid, wh)] if wh else []
        for home, (held_g, emitted_mg) in self.holdings.items():
            self.holdings[home] = Holding(held_g, emitted_mg + self.generators[home].emitted_mg(meters[home].billed_wh))
        return lines

    def trade_allowances(self, last_slot: int) -> list[tuple[int, Line]]:
        """Runs each zone's allowance auctions for the period that ends with `last_slot`, on its emissions so far."""
        if not self.terms.carbon:
            return []
        lines = []
        for homes in self.zones:
            holdings = {home: self.holdings[home] for home in homes if home in self.holdings}
            for lot, bids in allowances.auctions(self.terms.carbon, holdings, last_slot, 0).items():
                if winner := lots.leader(lot, bids):
                    for home, grams in ((winner.home, winner.quantity), (lot.home, -winner.quantity)):
                        self.holdings[home] = self.holdings[home]._replace(held_g=self.holdings[home].held_g + grams)
                        lines.append((home, allowances.trade_line(last_slot, grams, winner.price)))
        return lines

    def close_period(self, last_slot: int) -> list[tuple[int, Line]]:
        """Retires the period's allowances, and issues those of the next."""
        if not self.terms.carbon:
            return []
        lines = allowances.close(self.terms.carbon, last_slot, list(self.holdings.values()), self.carbon_pot)
        self.carbon_pot += sum(line.payment for line in lines)
        closed = [(home, line) for home, line in zip(self.holdings, lines, strict=True) if not line.is_empty]
        self._issue()
        return closed

    def _issue(self) -> None:
        carbon = self.terms.carbon
        self.holdings = {home: Holding(g.issued_g(carbon), 0) for home, g in self.generators.items()} if carbon else {}
