"""From one slot's book to positions, as the call auction's contract does it."""

from collections.abc import Sequence

from peerwatt_market import uniform
from peerwatt_market.book import Fill, Order, Position, escrow
from peerwatt_market.tariff import Tariff


def clear(orders: Sequence[Order], tariff: Tariff, slot: int) -> list[Position]:
    """The positions by seat, up to the highest seat that ordered."""
    fills = uniform.clear(orders, slot) if tariff.allows_trade else {}
    positions = [Position()] * (max((order.seat for order in orders), default=-1) + 1)
    for seat, energy_wh, limit_price in orders:
        positions[seat] = Position(*fills.get(seat, Fill(0, 0)), escrow(energy_wh, limit_price))
    return positions
