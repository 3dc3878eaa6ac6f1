"""Traces the carbon of each settled slot. It moves no money, and settlement never waits for it."""

import sqlite3
from typing import NamedTuple

import msgspec
import numpy as np

from peerwatt_broker.grid import generators
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.planning import histories
from peerwatt_chain.deployment import Deployment
from peerwatt_market.home import DeviceState, Equipment
from peerwatt_market.protocol.messages import Status
from peerwatt_market.statement import Line
from peerwatt_optimizer.grid.network import PowerNetwork, Survey
from peerwatt_optimizer.grid.tracing import Batteries, HomeFlows, trace
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError

_PATIENCE_HOURS = 24  # For a file of intensities, which are published after the event.
_SLOTS_AT_ONCE = 48


class Parts(NamedTuple):
    own_used_g: float
    own_sent_g: float
    from_others_g: float


def parts(db: sqlite3.Connection, home: int, slots: range) -> Parts | None:
    """None if none of the slots has been traced."""
    query = """
        SELECT sum(own_used_g), sum(own_sent_g), sum(from_others_g) FROM carbon
        WHERE home = ? AND slot >= ? AND slot < ?
    """
    found = db.execute(query, (home, slots.start, slots.stop)).fetchone()
    return None if found[0] is None else Parts(*found)


def settled_slots(db: sqlite3.Connection) -> range:
    """From the first that any zone settled, to the last that all have."""
    query = """
        SELECT (SELECT min(slot) FROM settled WHERE settled.zone = homes.zone), first_slot,
            (SELECT max(slot) + 1 FROM settled WHERE settled.zone = homes.zone)
        FROM homes WHERE seat = 0
    """
    zones = db.execute(query).fetchall()
    starts = [start for start, _, _ in zones if start is not None]
    return range(min(starts), min(stop or opens for _, opens, stop in zones)) if starts else range(0)


def survey(db: sqlite3.Connection, network: PowerNetwork, slots: range) -> Survey:
    found = Survey()
    for start in range(0, len(slots), _SLOTS_AT_ONCE):
        some = slots[start : start + _SLOTS_AT_ONCE]
        network.flows(some, np.array([_metered_wh(db, network.homes, slot) for slot in some]), found)
    return found


class CarbonTracer:
    def __init__(self, db: sqlite3.Connection, deployment: Deployment, wires: GridFiles) -> None:
        self._db, self._deployment, self._calendar, self._wires = db, deployment, deployment.calendar, wires

    def step(self) -> bool:
        """Traces at most one slot, so that readings are not kept waiting. Returns whether it did."""
        db, network, settled = self._db, self._wires.network, settled_slots(self._db)
        slot = db.execute("SELECT max(slot) + 1 FROM traced").fetchone()[0] or settled.start
        if network is None or slot not in settled:
            return False
        slots, homes = range(slot, slot + 1), network.homes
        if not len(intensity := self._wires.intensity(slots)):
            if (settled.stop - slot) * self._calendar.slot_hours > _PATIENCE_HOURS:
                raise PeerwattError(f"the grid's intensity is not known for {self._calendar.local(slot):%d %B, %H:%M}")
            return False
        grid_g_per_kwh, metered_wh = float(intensity[0]), _metered_wh(db, homes, slot)
        generated_wh, emitted_g, stored_wh, before_wh, before_g = self._devices(homes, slot, metered_wh, grid_g_per_kwh)
        (flow,) = network.flows(slots, metered_wh[None])
        given = HomeFlows(metered_wh, generated_wh, emitted_g, np.nan_to_num(stored_wh))
        found = trace(flow, given, Batteries(before_wh, before_g), grid_g_per_kwh)
        columns = np.array([*found[:3], stored_wh, found.batteries.stored_g]).T.tolist()  # NaN is stored as NULL.
        with db:
            rows = [(home, slot, *row) for home, row in zip(homes, columns, strict=True)]
            db.executemany("INSERT INTO carbon VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            totals = slot, grid_g_per_kwh, float(emitted_g.sum()), found.imported_g, found.exported_g, found.lost_g
            db.execute("INSERT INTO traced VALUES (?, ?, ?, ?, ?, ?)", totals)
        return True

    def _devices(self, homes: list[int], slot: int, metered_wh: Array, grid_g_per_kwh: float) -> Array:
        """By home: what it generated and emitted, its battery's Wh after the slot, and its Wh and grams before."""
        query = """
            SELECT status, devices_wh, solar_wh, devices, stored_wh, stored_g FROM homes LEFT JOIN gateways USING (home)
            LEFT JOIN readings ON readings.home = :home AND readings.slot = :slot
            LEFT JOIN carbon ON carbon.home = :home AND carbon.slot = :slot - 1
            WHERE homes.home = :home
        """
        registered, rows = generators.registered(self._db, self._deployment, slot), []
        for home, wh in zip(homes, metered_wh.tolist(), strict=True):
            row = self._db.execute(query, {"home": home, "slot": slot}).fetchone()
            status, devices_wh, solar_wh, devices, before_wh, before_g = row
            equipment = msgspec.json.decode(status, type=Status).equipment if status else Equipment()
            stored_wh = msgspec.json.decode(devices, type=DeviceState).stored_wh if devices else None
            stored_wh = before_wh if stored_wh is None else max(stored_wh, 0)
            if before_wh is None:  # What a battery holds when it is first seen is taken to have come from the grid.
                before_wh = stored_wh or 0
                before_g = before_wh * grid_g_per_kwh / 1000
            needed_wh = max((stored_wh or 0) - before_wh - wh, 0)
            known = solar_wh is not None
            if not known:  # It is at least what the home would have exported without its devices.
                solar_wh = devices_wh - wh if equipment.solar_wp and devices_wh is not None else 0
            solar_wh = max(solar_wh, 0)
            if generator := equipment.generator:
                burnt_wh = self._planned_wh(home, slot)
                if known or not equipment.solar_wp:
                    burnt_wh = max(burnt_wh, needed_wh - solar_wh)
                generated_wh, emitted_g = solar_wh + burnt_wh, burnt_wh * generator.carbon_g_per_kwh / 1000
            else:
                generated_wh = max(solar_wh, needed_wh)
                emitted_g = generated_wh * registered[home].intensity_g_per_kwh / 1000 if home in registered else 0
            rows.append((generated_wh, emitted_g, stored_wh, before_wh, before_g))
        return np.array(rows, float).T

    def _planned_wh(self, home: int, slot: int) -> float:
        day = self._calendar.day_of(slot)
        plan = histories.plan_in_force(self._db, home, day.start)
        return (plan.at(slot - day.start).generator_w or 0) * self._calendar.slot_hours if plan else 0


def _metered_wh(db: sqlite3.Connection, homes: list[int], slot: int) -> Array:
    """As billed so far."""
    found = dict.fromkeys(homes, 0)
    for home, word in db.execute("SELECT home, word FROM lines WHERE slot = ?", (slot,)):
        if not (line := Line.unpack(word)).kind.is_carbon:
            found[home] += line.metered_wh
    return np.array(list(found.values()), float)
