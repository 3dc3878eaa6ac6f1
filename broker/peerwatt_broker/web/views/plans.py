"""What the aggregator has planned and ordered for one home's day."""

from dataclasses import dataclass

import msgspec

from peerwatt_broker.web.site import View
from peerwatt_market.home import Plan
from peerwatt_market.protocol.messages import Proposal
from peerwatt_market.units import kwh, per_kwh


@dataclass(frozen=True)
class DayPlan:
    """The lists have one entry a slot. `state` is that of the orders, and `note` any reason or warning."""

    state: str
    note: str | None
    orders_kwh: list[float]
    limit_prices: list[float]
    devices_w: dict[str, list[int | None]]


def of_day(view: View, home: int, day: range) -> DayPlan | None:
    query = """
        SELECT state, coalesce(reason, warning), proposal, plan FROM proposals JOIN plans USING (first_slot, home)
        WHERE first_slot = ? AND home = ?
    """
    if (row := view.db.execute(query, (day.start, home)).fetchone()) is None:
        return None
    state, note, proposal, plan = row
    orders = msgspec.json.decode(proposal, type=Proposal).orders.orders
    if not view.deployment.terms.mechanism.takes_orders:
        orders = ()
    devices = msgspec.structs.asdict(msgspec.json.decode(plan, type=Plan))
    return DayPlan(
        state,
        note,
        [kwh(energy_wh) for energy_wh, _ in orders],
        [per_kwh(price) for _, price in orders],
        {name.removesuffix("_w"): list(powers) for name, powers in devices.items() if powers},
    )
