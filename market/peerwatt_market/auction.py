"""From one slot's book to positions, under any mechanism that takes orders."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market.book import Fill, Order, Position, ranking
from peerwatt_market.collateral import Collateral
from peerwatt_market.mechanisms import negotiation, padding, ratio, sealed, uniform, vcg
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Terms

_PADDED = {
    Mechanism.D_CPA: padding.demand_padded,
    Mechanism.S_CPA: padding.supply_padded,
    Mechanism.CPA: padding.better,
}
_RANKED = Mechanism.UNIFORM, Mechanism.SDR, *_PADDED  # Their hints begin with the book's ranking.
_NO_FILL = Fill(0, 0)


class Cleared(NamedTuple):
    """A slot's positions by seat, and the hints with which the contract reaches them.

    `hints` is the sorting and searching that a submitter does, so that the contract needs linear time.
    """

    positions: list[Position]
    hints: list[int]


def clear(terms: Terms, orders: Sequence[Order], tariff: Tariff, slot: int, homes: Sequence[int] = ()) -> Cleared:
    """The positions of `positions`, with the hints that the contract needs to reach them."""
    fills, hints = _fills(terms, orders, tariff, slot, homes)
    if tariff.allows_trade and terms.mechanism in _RANKED:
        hints = ranking(orders, slot) + hints
    return Cleared(_positions(terms, orders, tariff, fills), hints)


def positions(
    terms: Terms, orders: Sequence[Order], tariff: Tariff, slot: int, homes: Sequence[int] = ()
) -> list[Position]:
    """The positions by seat, up to the highest seat that ordered. Only `sealed` needs the `homes` by seat."""
    fills, _ = _fills(terms, orders, tariff, slot, homes)
    return _positions(terms, orders, tariff, fills)


def fills_of_book(mechanism: Mechanism, orders: Sequence[Order]) -> dict[int, Fill]:
    """The fills under an auction that needs nothing but a book: `uniform`, `vcg` or a padding auction."""
    if mechanism in _PADDED:
        return _PADDED[mechanism](orders, 0).fills
    return {Mechanism.UNIFORM: uniform.clear, Mechanism.VCG: vcg.clear}[mechanism](orders, 0)


def _positions(terms: Terms, orders: Sequence[Order], tariff: Tariff, fills: dict[int, Fill]) -> list[Position]:
    by_seat = [Position()] * (max((order.seat for order in orders), default=-1) + 1)
    is_call_auction = terms.mechanism.is_call_auction
    collateral = Collateral.for_energy(terms, tariff)
    for order in orders:
        fill = fills.get(order.seat, _NO_FILL)
        if is_call_auction:
            held = collateral.escrow(order.energy_wh, order.limit_price)
        else:  # Bilateral auctions hand back the escrow of whatever does not trade.
            held = collateral.escrow_of_fill(fill.energy_wh, fill.payment)
        by_seat[order.seat] = Position(fill.energy_wh, fill.payment, held)
    return by_seat


def _fills(
    terms: Terms, orders: Sequence[Order], tariff: Tariff, slot: int, homes: Sequence[int]
) -> tuple[dict[int, Fill], list[int]]:
    """The fills by seat, and the hints that follow any ranking."""
    if not tariff.allows_trade:
        return {}, []
    match terms.mechanism:
        case Mechanism.UNIFORM:
            return uniform.clear(orders, slot), []
        case Mechanism.D_CPA | Mechanism.S_CPA | Mechanism.CPA:
            fills, steps = _PADDED[terms.mechanism](orders, slot)
            return fills, steps
        case Mechanism.SDR:
            return ratio.clear(orders, tariff, slot, terms.quarters), []
        case Mechanism.NEGOTIATION:
            fills, _, rankings = negotiation.clear(orders, tariff, slot)
            return fills, rankings
        case Mechanism.SEALED:
            return sealed.clear(orders, homes, slot), []
        case Mechanism.VCG:
            return vcg.clear(orders, slot), []
    raise ValueError(f"{terms.mechanism} takes no orders")
