"""A zone's planning through the day: tomorrow's plans and orders, and new plans for the rest of today.

The aggregator and the studies both plan through here, so from the same readings they get the same plans.
"""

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
from peerwatt_optimizer import devices
from peerwatt_optimizer.forecast import Forecaster, History
from peerwatt_optimizer.home import planner
from peerwatt_optimizer.home.model import PlanningInput, Prices, ZoneLimit
from peerwatt_optimizer.home.planner import Schedule
from peerwatt_optimizer.linear import Array, LinearSolver
from peerwatt_optimizer.zone import community, orders

PLAN_MINUTES = 55  # Before the gate.
REPLAN_MINUTES = 360

# Under the mechanisms of Cui et al. 2024, a home with a battery prices its orders by its state of charge.
_PRICED_BY_CHARGE = Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA, Mechanism.VCG


@dataclass(frozen=True)
class Policy:
    terms: Terms
    max_slot_wh: int
    coordinate: bool = True


class Offer(NamedTuple):
    schedule: Schedule
    orders: DayOrders


def task(
    forecaster: Forecaster, equipment: Equipment, state: DeviceState, history: History, peak_wh: int
) -> PlanningInput:
    """From the slot that has just begun."""
    expected = forecaster.forecast(history, equipment.solar_wp)
    return PlanningInput(
        equipment, devices.state_of(equipment, state), forecaster.hours, forecaster.minutes, *expected, peak_wh
    )


def skip(whole: PlanningInput, slots: int, in_force: Plan) -> PlanningInput:
    """What is left of a task once the plan in force has run for its first slots."""

    def part(which: slice) -> PlanningInput:
        series = whole.minutes, whole.load_wh, whole.solar_wh, whole.outdoor_c
        minutes, load_wh, solar_wh, outdoor_c = (values[which] for values in series)
        return replace(whole, minutes=minutes, load_wh=load_wh, solar_wh=solar_wh, outdoor_c=outdoor_c)

    return replace(part(slice(slots, None)), start=planner.follow(part(slice(slots)), in_force)[1])


def prices(day: Sequence[Tariff], first: int = 0) -> Prices:
    """From slot `first` of a day. What is needed after it can probably wait for an hour as cheap as its cheapest."""
    retail, export = np.array([(per_kwh(tariff.retail), per_kwh(tariff.export)) for tariff in day]).T
    return Prices(retail[first:], export[first:], float(retail.min()))


def schedules(
    tasks: Sequence[PlanningInput], given: Prices, *, coordinate: bool, limit: ZoneLimit | None = None
) -> list[Schedule]:
    if coordinate:
        return community.plan(tasks, given, limit=limit)
    return _each_alone(tasks, given, [np.zeros(len(given.retail))] * len(tasks), limit)


def _each_alone(
    tasks: Sequence[PlanningInput], given: Prices, positions_wh: Sequence[Array], limit: ZoneLimit | None
) -> list[Schedule]:
    solver = LinearSolver()
    planned = [planner.plan(each, given, held, solver) for each, held in zip(tasks, positions_wh, strict=True)]
    return community.confine(tasks, planned, given, positions_wh, limit) if limit else planned


def day_ahead(
    tasks: Sequence[PlanningInput],
    limits: Mapping[int, Limits],
    first_slot: int,
    day: Sequence[Tariff],
    policy: Policy,
    limit: ZoneLimit | None = None,
) -> list[Offer]:
    """`limits` are by home, in the order of the tasks."""
    offers = []
    planned = schedules(tasks, prices(day), coordinate=policy.coordinate, limit=limit)
    for each, schedule, (home, own) in zip(tasks, planned, limits.items(), strict=True):
        charge = None
        if policy.terms.mechanism in _PRICED_BY_CHARGE and (battery := each.equipment.battery):
            charge = [wh / battery.capacity_wh for wh in (each.start.stored_wh, *schedule.stored_wh[:-1].tolist())]
        expected_wh = np.nan_to_num(schedule.metered_wh).tolist()
        proposed = orders.for_day(expected_wh, day, own, policy.max_slot_wh, charge)
        offers.append(Offer(schedule, DayOrders(home, first_slot, proposed, own.hundredths)))
    return offers


def replan(
    tasks: Sequence[PlanningInput],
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
    if not tasks:
        return []
    given = prices(day, len(day) - len(tasks[0].minutes))
    if policy.coordinate and policy.terms.adjustment is Rule.POOLED:
        return community.plan(tasks, given, unplanned_wh(others, len(given.retail)), limit)
    return _each_alone(tasks, given, positions_wh, limit and limit.left_by(unplanned_wh(others, len(given.retail))))


def unplanned_wh(tasks: Sequence[PlanningInput], slots: int) -> Array:
    """What these homes take together when left to themselves."""
    return sum((np.nan_to_num(planner.follow(each, Plan())[0].metered_wh) for each in tasks), np.zeros(slots))


def replan_slots(calendar: Calendar, day: range, every_minutes: int) -> range:
    """The slots during which a new plan is made. It holds from the slot after, so that it arrives in time."""
    step = -(-every_minutes // calendar.slot_minutes)
    return day[step:-1:step] if step else range(0)


def month_start(calendar: Calendar, slot: int) -> int:
    return calendar.day(calendar.local(slot).date().replace(day=1)).start
