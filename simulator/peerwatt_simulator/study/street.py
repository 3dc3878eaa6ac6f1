"""Simulated homes, each with the readings that its gateway would have sent."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_edge.devices.controller import decode
from peerwatt_market.home import DeviceState, Equipment, Plan
from peerwatt_market.slots import Calendar
from peerwatt_optimizer import forecast
from peerwatt_optimizer.devices.interface import Conditions, PhysicalState
from peerwatt_optimizer.forecast import Forecaster, History
from peerwatt_optimizer.home.model import PlanningInput
from peerwatt_optimizer.home.physics import HomePhysics
from peerwatt_optimizer.zone import cycle
from peerwatt_simulator.homes.home import TICK_SECONDS, LifetimeTotals, SimulatedHome
from peerwatt_simulator.modbus import controller


@dataclass(frozen=True)
class Recording:
    """A home's surroundings, tick by tick."""

    first_tick: int
    load_w: list[float]
    solar_w: list[float]
    outdoor_c: list[float]
    minute: list[int]

    def at(self, tick: int, zone: ZoneInfo, solar_wp: int) -> Conditions:
        """The recorded conditions of one tick. Time zone and roof are already in them."""
        i = tick - self.first_tick
        return Conditions(self.load_w[i], self.solar_w[i], self.outdoor_c[i], self.minute[i])


class MeteredHome:
    """A simulated home in a study, with its plans and the history of its readings.

    It is read through its meter's counters and its controller's registers, so with their rounding.
    """

    def __init__(self, equipment: Equipment, recording: Recording, calendar: Calendar, slots: range) -> None:
        self.equipment, self._recording, self._calendar = equipment, recording, calendar
        self.home = SimulatedHome(equipment, recording, calendar.timezone, calendar.start(slots.start))
        self.controllable = equipment.controllable
        self.plans: dict[int, Plan] = {}  # By the first slot of their day.
        self._history_slots = forecast.history_slots(calendar)
        self._first = slots.start - self._history_slots
        self._metered_wh = np.zeros(slots.stop - self._first, np.int32)
        self._history = History(*np.full((2, len(self._metered_wh)), np.nan))
        self._net_wh = self._devices_wh = 0
        self._state = DeviceState()

    @property
    def totals(self) -> LifetimeTotals:
        """Its energy and discomfort in the slots that have been run."""
        return self.home.totals

    @property
    def state(self) -> PhysicalState:
        """Its devices' true state, which its readings give only roughly."""
        return self.home.state

    def run(self, slot: int, day: range) -> int:
        """Follows the day's plan through a slot, and returns its reading."""
        home, i = self.home, slot - self._first
        devices_wh = 0
        if self.controllable and day.start in self.plans:
            home.command(self.plans[day.start].at(slot - day.start), 2 * self._calendar.slot_seconds)
        home.advance(self._calendar.end(slot))
        if self.controllable:
            devices_wh, self._state = decode(controller.telemetry(home))
            self._history.outdoor_c[i] = self._state.outdoor_c
        net_wh = home.import_wh - home.export_wh
        self._metered_wh[i] = reading_wh = net_wh - self._net_wh
        self._history.net_wh[i] = reading_wh - (devices_wh - self._devices_wh)
        self._net_wh, self._devices_wh = net_wh, devices_wh
        return reading_wh

    def expected(self, forecaster: Forecaster, slots: range, today: range) -> PlanningInput:
        """What the aggregator would plan `slots` from: the readings so far, with today's plan followed until then."""
        now = forecaster.slots.start
        past = slice(now - self._first - self._history_slots, now - self._first)
        history = History(self._history.net_wh[past], self._history.outdoor_c[past])
        whole = cycle.planning_input(forecaster, self.equipment, self._state, history, self._peak_wh(slots, now))
        return cycle.skip(whole, slots.start - now, self.plans.get(today.start, Plan()).since(now - today.start))

    def foreseen(self, slots: range) -> PlanningInput:
        """What to plan from with perfect foresight: what will really happen in the slots that begin now."""
        recording, hours = self._recording, self._calendar.slot_hours
        per_slot = self._calendar.slot_seconds // TICK_SECONDS
        ticks = slice(slots.start * per_slot - recording.first_tick, slots.stop * per_slot - recording.first_tick)
        load_w, solar_w, outdoor_c = (
            np.reshape(series[ticks], (-1, per_slot)).mean(axis=1)
            for series in (recording.load_w, recording.solar_w, recording.outdoor_c)
        )
        state = HomePhysics(self.equipment).known_state(self._state)
        minutes = np.array(recording.minute[ticks][::per_slot])
        peak_wh = self._peak_wh(slots, slots.start)
        return PlanningInput(self.equipment, state, hours, minutes, load_w * hours, solar_w * hours, outdoor_c, peak_wh)

    def _peak_wh(self, slots: range, now: int) -> int:
        if not self.equipment.grid.peak_per_kw:
            return 0
        month = max(cycle.month_start(self._calendar, slots.start) - self._first, 0)
        return int(self._metered_wh[month : now - self._first].max(initial=0))
