"""A zone's planning through the day: tomorrow's plans and orders, and new plans for the rest of today.

The aggregator and the studies both plan through here, so from the same readings they get the same plans.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from peerwatt_market.home import DeviceState, Equipment, Limits, Plan
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, Rule, Terms
from peerwatt_market.units import per_kwh
from peerwatt_optimizer.forecast import Forecaster, History
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.home.model import PlanningInput, Prices, ZoneLimit
from peerwatt_optimizer.home.physics import HomePhysics
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array, LinearSolver
from peerwatt_optimizer.zone import community, orders

PLAN_MINUTES = 55  # Before the gate.
REPLAN_MINUTES = 360

# Under the mechanisms of Cui et al. 2024, a home with a battery prices its orders by its state of charge.
_PRICED_BY_CHARGE = Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA, Mechanism.VCG


@dataclass(frozen=True)
class Policy:
    """How a community's zones are planned. Without `coordinate`, each home is planned for its own bill."""

    terms: Terms
    max_slot_wh: int
    coordinate: bool = True


class DayProposal(NamedTuple):
    """A home's schedule for a day, and the orders that go with it."""

    schedule: Schedule
    orders: DayOrders


def planning_input(
    forecaster: Forecaster, equipment: Equipment, state: DeviceState, history: History, peak_wh: int
) -> PlanningInput:
    """What to plan a home from: its reported state, and a forecast from the slot that has just begun."""
    expected = forecaster.forecast(history, equipment.solar_wp)
    start = HomePhysics(equipment).known_state(state)
    return PlanningInput(equipment, start, forecaster.hours, forecaster.minutes, *expected, peak_wh)


def skip(whole: PlanningInput, slots: int, in_force: Plan) -> PlanningInput:
    """What is left to plan once the plan in force has run for the first `slots`."""

    def part(which: slice) -> PlanningInput:
        return replace(
            whole,
            minutes=whole.minutes[which],
            load_wh=whole.load_wh[which],
            solar_wh=whole.solar_wh[which],
            outdoor_c=whole.outdoor_c[which],
        )

    _, state = planner.follow(part(slice(slots)), in_force)
    return replace(part(slice(slots, None)), start=state)


def day_prices(day: Sequence[Tariff], first: int = 0) -> Prices:
    """A day's tariffs as the planner's prices, from its slot `first` on.

    What is needed after the day can probably wait for an hour as cheap as its cheapest.
    """
    retail, export = np.array([(per_kwh(tariff.retail), per_kwh(tariff.export)) for tariff in day]).T
    return Prices(retail[first:], export[first:], float(retail.min()))


def plan_zone(
    homes: Sequence[PlanningInput], prices: Prices, *, coordinate: bool, limit: ZoneLimit | None = None
) -> list[Schedule]:
    """A schedule for each home of a zone that holds no positions yet."""
    if coordinate:
        return community.plan(homes, prices, limit=limit)
    return _each_alone(homes, prices, [np.zeros(len(prices.retail))] * len(homes), limit)


def _each_alone(
    homes: Sequence[PlanningInput], prices: Prices, positions_wh: Sequence[Array], limit: ZoneLimit | None
) -> list[Schedule]:
    solver = LinearSolver()
    planned = [planner.plan(each, prices, held, solver) for each, held in zip(homes, positions_wh, strict=True)]
    return community.keep_within_limit(homes, planned, prices, positions_wh, limit) if limit else planned


def day_ahead(
    homes: Sequence[PlanningInput],
    limits: Mapping[int, Limits],
    first_slot: int,
    day: Sequence[Tariff],
    policy: Policy,
    limit: ZoneLimit | None = None,
) -> list[DayProposal]:
    """Plans a zone's day, and makes each home's orders. `limits` are by home number, in the order of `homes`."""
    proposals = []
    planned = plan_zone(homes, day_prices(day), coordinate=policy.coordinate, limit=limit)
    meters_wh = np.nan_to_num([schedule.metered_wh for schedule in planned])
    for each, schedule, expected_wh, (number, own) in zip(homes, planned, meters_wh, limits.items(), strict=True):
        charge = None
        if policy.terms.mechanism in _PRICED_BY_CHARGE and (battery := each.equipment.battery):
            charge = [wh / battery.capacity_wh for wh in (each.start.stored_wh, *schedule.stored_wh[:-1].tolist())]
        proposed = orders.for_day(expected_wh, day, own, policy.max_slot_wh, charge)
        proposals.append(DayProposal(schedule, DayOrders(number, first_slot, proposed, own.elasticity_hundredths)))
    return proposals


def replan(
    homes: Sequence[PlanningInput],
    positions_wh: Sequence[Array],
    others: Sequence[PlanningInput],
    day: Sequence[Tariff],
    policy: Policy,
    limit: ZoneLimit | None = None,
) -> list[Schedule]:
    """Plans the last slots of a day again. The zone's `others` run by themselves.

    Under the retailer's rule, each home answers for straying from its own position. In a pool only the zone's sum
    reaches the retailer, and its positions add up to zero.
    """
    if not homes:
        return []
    prices = day_prices(day, len(day) - len(homes[0].minutes))
    if policy.coordinate and policy.terms.adjustment is not Rule.RETAILER:
        return community.plan(homes, prices, unplanned_wh(others, len(prices.retail)), limit)
    room = limit.left_by(unplanned_wh(others, len(prices.retail))) if limit else None
    return _each_alone(homes, prices, positions_wh, room)


def unplanned_wh(homes: Sequence[PlanningInput], slots: int) -> Array:
    """What these homes take together when left to themselves."""
    return sum((np.nan_to_num(planner.follow(each, Plan())[0].metered_wh) for each in homes), np.zeros(slots))


def replan_slots(calendar: Calendar, day: range, every_minutes: int) -> range:
    """The slots during which a new plan is made. It holds from the slot after, so that it arrives in time."""
    step = math.ceil(every_minutes / calendar.slot_minutes)
    return day[step:-1:step] if step else range(0)


def month_start(calendar: Calendar, slot: int) -> int:
    """The first slot of the local month in which `slot` lies."""
    return calendar.day(calendar.local(slot).date().replace(day=1)).start
