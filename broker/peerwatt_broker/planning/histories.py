"""Turns the readings on record into what the planner needs to know of each home."""

from collections.abc import Mapping

import numpy as np

from peerwatt_broker.planning.imported import ImportedHistory
from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import PlannedHome, peak_import_wh, reading_history
from peerwatt_broker.records.plans import plan_in_force
from peerwatt_market.home import DeviceState, Equipment, Plan
from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, History, Weather
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.zone import cycle

_STATE_HOURS = 24  # An older state says less than none.


def planning_inputs(
    db: Database,
    calendar: Calendar,
    homes: list[PlannedHome],
    now_slot: int,
    slots: range,
    weather: Weather | None,
    imported: Mapping[int, ImportedHistory],
) -> list[PlanningInput]:
    """Each home's forecast and starting state for `slots`.

    They come from the readings before `now_slot`, with today's plans followed from then until `slots` begin.
    """
    forecaster, today = Forecaster(calendar, range(now_slot, slots.stop), weather), calendar.day_of(now_slot)
    month = cycle.month_start(calendar, slots.start)
    inputs = []
    for home, _, status in homes:
        history, state = _history(db, calendar, home, status.equipment, now_slot)
        if home in imported:
            imported[home].fill(history.net_wh, now_slot)
        peak_wh = 0
        if status.equipment.grid.peak_per_kw:
            peak_wh = peak_import_wh(db, home, range(month, now_slot))
        in_force = (plan_in_force(db, today.start, home) or Plan()).since(now_slot - today.start)
        whole = cycle.planning_input(forecaster, status.equipment, state, history, peak_wh)
        inputs.append(cycle.skip(whole, slots.start - now_slot, in_force))
    return inputs


def _history(
    db: Database, calendar: Calendar, home: int, equipment: Equipment, now_slot: int
) -> tuple[History, DeviceState]:
    """A home's past up to `now_slot`, NaN where it is not known, and its devices' latest state."""
    first = now_slot - forecast.history_slots(calendar)
    readings = reading_history(db, home, range(first, now_slot), with_states=equipment.controllable)
    history, latest = History(*np.full((2, now_slot - first), np.nan)), DeviceState()
    history.net_wh[[slot - first for slot in readings.net_wh]] = list(readings.net_wh.values())
    for slot, state in readings.states.items():
        if state.outdoor_c is not None:
            history.outdoor_c[slot - first] = state.outdoor_c
        if (now_slot - slot) * calendar.slot_hours <= _STATE_HOURS:
            latest = state
    return history, latest
