"""The competition padding auctions of Cui et al. 2024.

In `d-cpa` a phantom buyer outbids everyone for as much as the largest offer. The bids that are still filled
whole then buy at one price, and each seller gets what it would cost to replace. `s-cpa` is its mirror image.
"""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market.book import Fill, Order, sides, welfare
from peerwatt_market.mechanisms.curve import Curve


class Outcome(NamedTuple):
    """`steps` lets the contract price each replacement without a search: the step at which it ends."""

    fills: dict[int, Fill]
    steps: list[int]


def demand_padded(orders: Sequence[Order], slot: int) -> Outcome:
    bids, offers = sides(orders, slot)
    return _padded(bids, offers, 1)


def supply_padded(orders: Sequence[Order], slot: int) -> Outcome:
    bids, offers = sides(orders, slot)
    return _padded(offers, bids, -1)


def better(orders: Sequence[Order], slot: int) -> Outcome:
    """Whichever has the higher welfare, and `d-cpa` on a tie. Unlike either, this choice can be gamed."""
    bids, offers = sides(orders, slot)
    return max(_padded(bids, offers, 1), _padded(offers, bids, -1), key=lambda each: welfare(orders, each.fills))


def _padded(takers: list[Order], givers: list[Order], sign: int) -> Outcome:
    """Written for takers that buy. With a `sign` of -1, energies and prices are negated, so that they sell."""
    supply = Curve([-sign * o.energy_wh for o in givers], [sign * o.limit_price for o in givers])
    padding_wh = max((abs(order.energy_wh) for order in givers), default=0)
    volume_wh = winners = price = 0
    for order in takers:
        reach_wh = padding_wh + volume_wh + sign * order.energy_wh
        if reach_wh > supply.ends[-1] or sign * order.limit_price < (asked := supply.prices[supply.step_of(reach_wh)]):
            price = max(price, sign * order.limit_price)  # Any less, and this bid would come first.
            break
        volume_wh, winners, price = reach_wh - padding_wh, winners + 1, asked
    if not winners:
        return Outcome({}, [])

    fills = {order.seat: Fill(order.energy_wh, sign * order.energy_wh * price) for order in takers[:winners]}
    steps = []
    for place, order in enumerate(givers[: supply.step_of(volume_wh) + 1]):
        sold_wh = min(supply.ends[place + 1], volume_wh) - supply.ends[place]
        # The padding keeps the replacement within the curve, and no dearer than the takers' price.
        start_wh = max(supply.ends[place + 1], volume_wh)
        fills[order.seat] = Fill(-sign * sold_wh, supply.value(start_wh) - supply.value(start_wh + sold_wh))
        steps.append(supply.step_of(start_wh + sold_wh))
    return Outcome(fills, steps)
