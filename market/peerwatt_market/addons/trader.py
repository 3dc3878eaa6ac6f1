"""The microgrid traders of Hua et al. 2020: what a zone cannot match goes to the other zones first.

Zones trade at the midpoint of the tariff, and each result returns to the zone's homes pro rata.
"""

from collections.abc import Sequence

from peerwatt_market import prorata
from peerwatt_market.book import Order, Position
from peerwatt_market.statement import Kind, Line
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import NetworkTerms
from peerwatt_market.units import to_price


def between(amounts_wh: Sequence[Sequence[int]], slot: int) -> list[list[int]]:
    """Of each home's amount, by zone, the part that the other zones cancel. A trader brings only its zone's net."""
    traded_wh = prorata.match([sum(zone) for zone in amounts_wh], slot)
    return [
        prorata.share_out(zone, max(wh, 0), max(-wh, 0), slot) for zone, wh in zip(amounts_wh, traded_wh, strict=True)
    ]


def ahead(
    books: Sequence[Sequence[Order]], positions: Sequence[Sequence[Position]], tariff: Tariff, slot: int
) -> list[list[Position]]:
    """Adds to each zone's positions what the traders make of its unfilled orders."""
    unfilled = [[0] * len(zone) for zone in positions]
    for book, held, left in zip(books, positions, unfilled, strict=True):
        for order in book:
            if tariff.allows_trade and order.energy_wh * (order.limit_price - tariff.midpoint) >= 0:
                left[order.seat] = order.energy_wh - held[order.seat].energy_wh
    return [
        [position._replace(between_wh=wh) for position, wh in zip(held, traded, strict=True)]
        for held, traded in zip(positions, between(unfilled, slot), strict=True)
    ]


def ahead_line(terms: NetworkTerms, slot: int, tariff: Tariff, energy_wh: int) -> Line:
    """The line for energy that was traded with other zones a day ahead."""
    fee = max(energy_wh, 0) * to_price(terms.between_zones_fee)
    return Line(
        slot, kind=Kind.BETWEEN_ZONES, position_wh=energy_wh, payment=fee, adjustment=energy_wh * tariff.midpoint
    )


def pooled_line(terms: NetworkTerms, slot: int, tariff: Tariff, grid: Tariff, energy_wh: int) -> Line:
    """The line that moves energy from the prices of `grid` to the midpoint, once other zones have taken it."""
    fee = max(energy_wh, 0) * to_price(terms.between_zones_fee)
    change = energy_wh * tariff.midpoint - grid.grid_cost(energy_wh)
    return Line(slot, kind=Kind.BETWEEN_ZONES, pooled_wh=energy_wh, payment=fee, adjustment=change)


def zone_fee_line(terms: NetworkTerms, slot: int, energy_wh: int) -> Line:
    """The line for the grid's fee on energy bought from neighbours in the zone."""
    return Line(slot, kind=Kind.GRID_FEE, payment=max(energy_wh, 0) * to_price(terms.zone_fee))
