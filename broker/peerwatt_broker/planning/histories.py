"""Turns the readings on record into what the planner needs to know of each home."""

import sqlite3
from collections.abc import Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from peerwatt_broker.planning.imported import Imported
from peerwatt_market.home import DeviceState, Equipment, Plan
from peerwatt_market.protocol.messages import Status
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality
from peerwatt_optimizer import forecast
from peerwatt_optimizer.forecast import Forecaster, History, Weather
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.zone import cycle

_STATE_HOURS = 24  # An older state says less than none.

_state = msgspec.json.Decoder(DeviceState)


class PlannedHome(NamedTuple):
    home: int
    seat: int
    status: Status


def members(db: sqlite3.Connection, zone: int, first_slot: int) -> list[PlannedHome]:
    """The zone's homes that take part in the day and whose gateways have reported."""
    query = """
        SELECT home, seat, status FROM homes JOIN gateways USING (home)
        WHERE zone = ? AND gateway IS NOT NULL AND first_slot <= ? ORDER BY seat
    """
    rows = db.execute(query, (zone, first_slot))
    return [PlannedHome(home, seat, msgspec.json.decode(status, type=Status)) for home, seat, status in rows]


def plan_in_force(db: sqlite3.Connection, home: int, first_slot: int) -> Plan | None:
    """None unless the gateway has agreed to that day."""
    query = """
        SELECT plan FROM plans JOIN proposals USING (first_slot, home)
        WHERE first_slot = ? AND home = ? AND signature IS NOT NULL
    """
    row = db.execute(query, (first_slot, home)).fetchone()
    return msgspec.json.decode(row[0], type=Plan) if row else None


def tasks(
    db: sqlite3.Connection,
    calendar: Calendar,
    homes: list[PlannedHome],
    now_slot: int,
    slots: range,
    weather: Weather | None,
    imported: Mapping[int, Imported],
) -> list[PlanningInput]:
    """For `slots`, from the readings before `now_slot`, and with today's plans followed in between."""
    forecaster, today = Forecaster(calendar, range(now_slot, slots.stop), weather), calendar.day_of(now_slot)
    month = cycle.month_start(calendar, slots.start)
    found = []
    for home, _, status in homes:
        history, state = _history(db, calendar, home, status.equipment, now_slot)
        if home in imported:
            imported[home].fill(history.net_wh, now_slot)
        peak_wh = 0
        if status.equipment.grid.peak_per_kw:
            query = "SELECT max(energy_wh) FROM readings WHERE home = ? AND slot >= ? AND slot < ? AND quality != 2"
            peak_wh = max(db.execute(query, (home, month, now_slot)).fetchone()[0] or 0, 0)
        in_force = (plan_in_force(db, home, today.start) or Plan()).since(now_slot - today.start)
        whole = cycle.task(forecaster, status.equipment, state, history, peak_wh)
        found.append(cycle.skip(whole, slots.start - now_slot, in_force))
    return found


def _history(
    db: sqlite3.Connection, calendar: Calendar, home: int, equipment: Equipment, now_slot: int
) -> tuple[History, DeviceState]:
    first = now_slot - forecast.history_slots(calendar)
    history, latest = History(*np.full((2, now_slot - first), np.nan)), DeviceState()
    query = """
        SELECT slot, quality, energy_wh - devices_wh, devices FROM readings
        WHERE home = ? AND slot >= ? AND slot < ? ORDER BY slot
    """
    for slot, quality, net_wh, devices in db.execute(query, (home, first, now_slot)):
        if quality == Quality.MEASURED and net_wh is not None:
            history.net_wh[slot - first] = net_wh
        if devices and equipment.controllable:
            state = _state.decode(devices)
            if state.outdoor_c is not None:
                history.outdoor_c[slot - first] = state.outdoor_c
            if (now_slot - slot) * calendar.slot_hours <= _STATE_HOURS:
                latest = state
    return history, latest
