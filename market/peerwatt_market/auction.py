"""From one slot's book to positions, under any mechanism that takes orders."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market.book import Fill, Order, Position, escrow, ranking
from peerwatt_market.mechanisms import negotiation, padding, ratio, sealed, uniform, vcg
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Terms

_PADDED = {
    Mechanism.D_CPA: padding.demand_padded,
    Mechanism.S_CPA: padding.supply_padded,
    Mechanism.CPA: padding.better,
}


class Cleared(NamedTuple):
    """`hints` is the sorting and searching that a submitter does, so that the contract needs linear time."""

    positions: list[Position]
    hints: list[int]


def clear(terms: Terms, orders: Sequence[Order], tariff: Tariff, slot: int, homes: Sequence[int] = ()) -> Cleared:
    """The positions by seat, up to the highest seat that ordered. Only `sealed` needs the `homes` by seat."""
    fills, hints = _fills(terms, orders, tariff, slot, homes) if tariff.allows_trade else ({}, [])
    positions = [Position()] * (max((order.seat for order in orders), default=-1) + 1)
    for order in orders:
        fill = fills.get(order.seat, Fill(0, 0))
        # Bilateral auctions hand back the escrow of whatever does not trade.
        held = escrow(order.energy_wh, order.limit_price) if terms.mechanism.is_call_auction else max(fill.payment, 0)
        positions[order.seat] = Position(fill.energy_wh, fill.payment, held)
    return Cleared(positions, hints)


def fills_of_book(mechanism: Mechanism, orders: Sequence[Order]) -> dict[int, Fill]:
    """Under one of the auctions that need nothing but a book: `uniform`, `vcg` and the padding auctions."""
    if mechanism in _PADDED:
        return _PADDED[mechanism](orders, 0).fills
    return {Mechanism.UNIFORM: uniform.clear, Mechanism.VCG: vcg.clear}[mechanism](orders, 0)


def _fills(
    terms: Terms, orders: Sequence[Order], tariff: Tariff, slot: int, homes: Sequence[int]
) -> tuple[dict[int, Fill], list[int]]:
    match terms.mechanism:
        case Mechanism.UNIFORM:
            return uniform.clear(orders, slot), ranking(orders, slot)
        case Mechanism.D_CPA | Mechanism.S_CPA | Mechanism.CPA:
            fills, steps = _PADDED[terms.mechanism](orders, slot)
            return fills, ranking(orders, slot) + steps
        case Mechanism.SDR:
            return ratio.clear(orders, tariff, slot, terms.quarters), ranking(orders, slot)
        case Mechanism.NEGOTIATION:
            fills, _, rankings = negotiation.clear(orders, tariff, slot)
            return fills, rankings
        case Mechanism.SEALED:
            return sealed.clear(orders, homes, slot), []
        case Mechanism.VCG:
            return vcg.clear(orders, slot), []
    raise ValueError(f"{terms.mechanism} takes no orders")
