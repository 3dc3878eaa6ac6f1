"""Traces the carbon of each settled slot. It moves no money, and settlement never waits for it."""

from typing import NamedTuple

import numpy as np

from peerwatt_broker.grid import generators
from peerwatt_broker.grid.model import GridFiles
from peerwatt_broker.records.carbon import (
    BatteryCarbon,
    CarbonParts,
    TracedHome,
    TracedSlot,
    add_traced_slot,
    battery_carbon,
    next_slot_to_trace,
)
from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.gateways import DeviceReading, device_reading, status_of
from peerwatt_broker.records.plans import plan_in_force
from peerwatt_broker.records.settlement import settled_slots as settled_slots  # `peerwatt feeder` finds it here.
from peerwatt_broker.records.statements import lines_of_slot
from peerwatt_chain.deployment import Deployment
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.home import Equipment
from peerwatt_optimizer.grid.network import PowerNetwork, Survey
from peerwatt_optimizer.grid.tracing import Batteries, HomeFlows, trace
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError

_PATIENCE_HOURS = 24  # For a file of intensities, which are published after the event.
_SLOTS_AT_ONCE = 48


class _Devices(NamedTuple):
    """What one home's devices did in a slot."""

    generated_wh: float
    emitted_g: float
    stored_wh: float | None  # In its battery after the slot; None until that has reported.
    stored_before_wh: float
    stored_before_g: float


def survey(db: Database, network: PowerNetwork, slots: range) -> Survey:
    """Runs the billed energy of `slots` through the network, for its losses, voltages and loading."""
    found = Survey()
    for start in range(0, len(slots), _SLOTS_AT_ONCE):
        some = slots[start : start + _SLOTS_AT_ONCE]
        network.flows(some, np.array([_metered_wh(db, network.homes, slot) for slot in some]), found)
    return found


class CarbonTracer:
    """Follows settlement slot by slot, and stores whose carbon each home used."""

    def __init__(self, db: Database, deployment: Deployment, grid: GridFiles) -> None:
        self._db, self._deployment, self._calendar, self._grid = db, deployment, deployment.calendar, grid

    def step(self) -> bool:
        """Traces at most one slot, so that readings are not kept waiting. Returns whether it did."""
        db, network, settled = self._db, self._grid.network, settled_slots(self._db)
        slot = next_slot_to_trace(db) or settled.start
        if network is None or slot not in settled:
            return False
        slots, homes = range(slot, slot + 1), network.homes
        if not len(intensity := self._grid.intensity(slots)):
            if (settled.stop - slot) * self._calendar.slot_hours > _PATIENCE_HOURS:
                raise PeerwattError(f"the grid's intensity is not known for {self._calendar.local(slot):%d %B, %H:%M}")
            return False
        grid_g_per_kwh, metered_wh = float(intensity[0]), _metered_wh(db, homes, slot)
        registered = generators.registered(db, self._deployment, slot)
        devices = [
            self._devices(home, slot, wh, registered.get(home), grid_g_per_kwh)
            for home, wh in zip(homes, metered_wh.tolist(), strict=True)
        ]
        generated_wh, emitted_g, stored_wh, before_wh, before_g = np.array(devices, float).T
        (flow,) = network.flows(slots, metered_wh[None])
        given = HomeFlows(metered_wh, generated_wh, emitted_g, np.nan_to_num(stored_wh))
        found = trace(flow, given, Batteries(before_wh, before_g), grid_g_per_kwh)
        parts = np.array([found.own_used_g, found.own_sent_g, found.from_others_g]).T.tolist()
        traced_homes = [
            TracedHome(home, CarbonParts(*its_parts), BatteryCarbon(its_devices.stored_wh, stored_g))
            for home, its_parts, its_devices, stored_g in zip(
                homes, parts, devices, found.batteries.stored_g.tolist(), strict=True
            )
        ]
        totals = TracedSlot(
            slot, grid_g_per_kwh, float(emitted_g.sum()), found.imported_g, found.exported_g, found.lost_g
        )
        with transaction(db):
            add_traced_slot(db, totals, traced_homes)
        return True

    def _devices(
        self, home: int, slot: int, metered_wh: float, registered: RegisteredGenerator | None, grid_g_per_kwh: float
    ) -> _Devices:
        """Works out what a home generated and stored, from its meter and what its gateway said of its devices."""
        status, reading = status_of(self._db, home), device_reading(self._db, home, slot)
        equipment = status.equipment if status else Equipment()
        before_wh, before_g = battery_carbon(self._db, home, slot - 1)
        reported_wh = reading.state.stored_wh if reading.state else None
        stored_wh = before_wh if reported_wh is None else max(reported_wh, 0)
        if before_wh is None:  # What a battery holds when it is first seen is taken to have come from the grid.
            before_wh = stored_wh or 0
            before_g = before_wh * grid_g_per_kwh / 1000

        # It generated at least what it stored or exported and did not import.
        least_wh = max((stored_wh or 0) - before_wh - metered_wh, 0)
        solar_wh = _solar_wh(reading, equipment, metered_wh)
        if equipment.generator:
            burnt_wh = self._planned_wh(home, slot)
            if reading.solar_wh is not None or not equipment.solar_wp:
                burnt_wh = max(burnt_wh, least_wh - solar_wh)
            generated_wh, emitted_g = solar_wh + burnt_wh, burnt_wh * equipment.generator.carbon_g_per_kwh / 1000
        else:
            generated_wh = max(solar_wh, least_wh)
            emitted_g = generated_wh * registered.intensity_g_per_kwh / 1000 if registered else 0
        return _Devices(generated_wh, emitted_g, stored_wh, before_wh, before_g)

    def _planned_wh(self, home: int, slot: int) -> float:
        day = self._calendar.day_of(slot)
        plan = plan_in_force(self._db, day.start, home)
        return (plan.at(slot - day.start).generator_w or 0) * self._calendar.slot_hours if plan else 0


def _solar_wh(reading: DeviceReading, equipment: Equipment, metered_wh: float) -> float:
    """What a home's roof gave: as measured, or else what the home would have exported without its devices."""
    if reading.solar_wh is not None:
        return max(reading.solar_wh, 0)
    if equipment.solar_wp and reading.devices_wh is not None:
        return max(reading.devices_wh - metered_wh, 0)
    return 0


def _metered_wh(db: Database, homes: list[int], slot: int) -> Array:
    """Each home's energy in a slot, as billed so far."""
    billed_wh = dict.fromkeys(homes, 0)
    for home, lines in lines_of_slot(db, slot).items():
        for line in lines:
            if not line.kind.is_carbon:
                billed_wh[home] += line.metered_wh
    return np.array(list(billed_wh.values()), float)
