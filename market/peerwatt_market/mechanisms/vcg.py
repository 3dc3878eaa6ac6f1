"""The Vickrey-Clarke-Groves auction. It is truthful and efficient, but runs a deficit, so no chain runs it."""

from collections.abc import Sequence

from peerwatt_market.book import Fill, Order, sides
from peerwatt_market.mechanisms.curve import Curve
from peerwatt_market.mechanisms.uniform import cross


def clear(orders: Sequence[Order], slot: int) -> dict[int, Fill]:
    """The fills by seat: all the trade that the limits allow, each home paying what it costs the others."""
    bids, offers = sides(orders, slot)
    volume_wh, _, _ = cross(bids, offers)
    bought, sold = _in_turn(bids, volume_wh), _in_turn(offers, volume_wh)
    return _charge(bids, bought, offers, sold, 1) | _charge(offers, sold, bids, bought, -1)


def _in_turn(side: list[Order], volume_wh: int) -> list[int]:
    filled = []
    for order in side:
        filled.append(min(abs(order.energy_wh), volume_wh))
        volume_wh -= filled[-1]
    return filled


def _charge(own: list[Order], own_wh: list[int], other: list[Order], other_wh: list[int], sign: int) -> dict[int, Fill]:
    """A buyer pays what its energy would be worth without it: to buyers left out, or to sellers who keep it."""
    uses = [(sign * o.limit_price, abs(o.energy_wh) - wh, o.seat) for o, wh in zip(own, own_wh, strict=True)]
    uses += [(sign * o.limit_price, wh, o.seat) for o, wh in zip(other, other_wh, strict=True)]
    uses = sorted((use for use in uses if use[1]), reverse=True)

    def curve(without: int | None) -> Curve:
        kept = [use for use in uses if use[2] != without]
        return Curve([wh for _, wh, _ in kept], [price for price, _, _ in kept])

    whole = curve(None)
    # Only the one order that is filled in part would otherwise count its own rest.
    return {
        order.seat: Fill(sign * wh, (whole if wh == abs(order.energy_wh) else curve(order.seat)).value(wh))
        for order, wh in zip(own, own_wh, strict=True)
        if wh
    }
