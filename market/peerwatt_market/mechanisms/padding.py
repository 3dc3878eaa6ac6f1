"""The competition padding auctions of Cui et al. 2024.

In `d-cpa` a phantom buyer outbids everyone for as much as the largest offer. The bids that are still filled
whole then buy at one price, and each seller gets what it would cost to replace. `s-cpa` is its mirror image.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from peerwatt_market.book import Fill, Order, sides, welfare
from peerwatt_market.mechanisms.curve import Curve


class PaddingResult(NamedTuple):
    """The fills by seat, and hints for the contract.

    `steps` lets the contract price each replacement without a search: the step at which it ends.
    """

    fills: dict[int, Fill]
    steps: list[int]


def demand_padded(orders: Sequence[Order], slot: int) -> PaddingResult:
    """Clears a book under `d-cpa`."""
    bids, offers = sides(orders, slot)
    return _padded(bids, offers, 1)


def supply_padded(orders: Sequence[Order], slot: int) -> PaddingResult:
    """Clears a book under `s-cpa`."""
    bids, offers = sides(orders, slot)
    return _padded(offers, bids, -1)


def better(orders: Sequence[Order], slot: int) -> PaddingResult:
    """Clears a book under `cpa`: whichever of the two has the higher welfare, and `d-cpa` on a tie.

    Unlike either, this choice can be gamed.
    """
    bids, offers = sides(orders, slot)
    return max(_padded(bids, offers, 1), _padded(offers, bids, -1), key=lambda each: welfare(orders, each.fills))


def _padded(takers: list[Order], givers: list[Order], sign: int) -> PaddingResult:
    """Written for takers that buy. With a `sign` of -1, energies and prices are negated, so that they sell."""
    offered_wh = [-sign * order.energy_wh for order in givers]
    supply = Curve(offered_wh, [sign * order.limit_price for order in givers])
    demand = list(accumulate([sign * order.energy_wh for order in takers], initial=max(offered_wh, default=0)))

    def asked(count: int) -> int:
        """The price of the last Wh that the phantom and the first `count` takers need."""
        return supply.prices[supply.step_of(demand[count])]

    def loses(place: int) -> bool:
        return demand[place + 1] > supply.ends[-1] or sign * takers[place].limit_price < asked(place + 1)

    winners = bisect_left(range(len(takers)), True, key=loses)
    if not winners:
        return PaddingResult({}, [])
    volume_wh, price = demand[winners] - demand[0], asked(winners)
    if winners < len(takers):
        price = max(price, sign * takers[winners].limit_price)  # Any less, and this bid would come first.
    fills = {order.seat: Fill(order.energy_wh, sign * order.energy_wh * price) for order in takers[:winners]}

    # A giver is replaced by what lies past both the volume and its own offer. The padding keeps that within the
    # curve, and no dearer than the takers' price.
    volume_value, steps = supply.value(volume_wh), []
    for place, order in enumerate(givers[: supply.step_of(volume_wh) + 1]):
        unsold_wh = max(0, supply.ends[place + 1] - volume_wh)
        start_value = volume_value + unsold_wh * supply.prices[place]
        step, end_value = supply.locate(volume_wh + offered_wh[place])
        fills[order.seat] = Fill(sign * (unsold_wh - offered_wh[place]), start_value - end_value)
        steps.append(step)
    return PaddingResult(fills, steps)
