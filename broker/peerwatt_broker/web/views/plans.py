"""What the aggregator has planned and ordered for one home's day."""

from dataclasses import dataclass

import msgspec

from peerwatt_broker.records.plans import proposed_day
from peerwatt_broker.web.site import View
from peerwatt_market.units import kwh, per_kwh


@dataclass(frozen=True)
class DayPlan:
    """A home's orders and planned power for a day.

    The lists have one entry a slot. `state` is that of the orders, and `note` any reason or warning.
    """

    state: str
    note: str | None
    orders_kwh: list[float]
    limit_prices: list[float]
    devices_w: dict[str, list[int | None]]


def of_day(view: View, home: int, day: range) -> DayPlan | None:
    """What was proposed to a home for a day; None if nothing was."""
    if (proposed := proposed_day(view.db, day.start, home)) is None:
        return None
    orders = proposed.orders.orders if view.deployment.terms.mechanism.takes_orders else ()
    devices = msgspec.structs.asdict(proposed.plan)
    return DayPlan(
        proposed.state,
        proposed.note,
        [kwh(energy_wh) for energy_wh, _ in orders],
        [per_kwh(price) for _, price in orders],
        {name.removesuffix("_w"): list(powers) for name, powers in devices.items() if powers},
    )
