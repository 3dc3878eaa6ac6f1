"""One home's day as a linear program, in kWh for each slot and whole currency.

This is the only statement of it. Planning alone, coordination and the retailer's game differ in the prices that
they put on `bought` and `sold`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerwatt_market.home import Battery, Equipment, GridTerms, HeatPump, OnOff, Shiftable
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices import PhysicalState
from peerwatt_optimizer.home.carbon import EmissionCost
from peerwatt_optimizer.linear import Array, Mask, Program, Term

# Limits are soft, so that there is always a plan. Each of these is a multiple of the dearest price, or of 1.
_PENALTY_PER_KELVIN_HOUR = 20
_PENALTY_PER_UNMET_KWH = 10
_PENALTY_PER_KWH_OVER_LIMIT = 1000
_PENALTY_PER_KWH_OVER_ZONE_LIMIT = 3  # Below comfort and deadlines, which a home keeps whatever its plan says.
_TIE_BREAK = 1e-6  # For each kWh and slot of delay: of equal plans, the one that acts early copes best with surprises.
_LEFT_OVER_WORTH = 0.9  # Of what it would cost to replace, so that nothing is bought only to be left over.
# A zone pays the same whoever imports. These two keep a battery from serving neighbours now and leaving its own home
# to buy later, which only its owner would pay for.
_OWN_NIGHT_HOURS, _OWN_NIGHT_WORTH = 6, 0.99
_SHARING_FRICTION = 0.02  # On what the home exports, as a share of the later price.


@dataclass(frozen=True)
class PlanningInput:
    """A home, its state as the first slot begins, and what is expected of each slot."""

    equipment: Equipment
    start: PhysicalState
    hours: float
    minutes: Array  # Of the local day, as each slot starts.
    load_wh: Array
    solar_wh: Array
    outdoor_c: Array
    peak_wh: float = 0.0  # The month's highest import in a slot so far.
    allowance: EmissionCost | None = None


class ZoneLimit(NamedTuple):
    """The most that a zone's homes may take and give together, by slot. It is infinite where there is no limit."""

    import_wh: Array
    export_wh: Array

    def excess_wh(self, net_wh: Array) -> Array:
        """Positive past the import limit, negative past the export limit."""
        excess: Array = net_wh - np.clip(net_wh, -self.export_wh, self.import_wh)
        return excess

    def left_by(self, others_wh: Array) -> "ZoneLimit":
        return ZoneLimit(self.import_wh - others_wh, self.export_wh + others_wh)


@dataclass(frozen=True)
class Prices:
    """The retailer's, per kWh."""

    retail: Array
    export: Array
    later: float  # What energy is taken to cost after the last slot.

    @property
    def tradable(self) -> Mask:
        return self.export < self.retail

    @property
    def dearest(self) -> float:
        return max(1.0, float(np.abs(self.retail).max()))

    @property
    def past_zone_limit(self) -> float:
        return _PENALTY_PER_KWH_OVER_ZONE_LIMIT * self.dearest

    def cost(self, energy_kwh: Array) -> Array:
        return energy_kwh * np.where(energy_kwh > 0, self.retail, self.export)


class HomeModel:
    """The meter reads the position plus `bought` minus `sold`."""

    def __init__(self, task: PlanningInput, prices: Prices, *, sharing: bool = False) -> None:
        self.task, self.program = task, Program(len(task.minutes))
        program, equipment = self.program, task.equipment
        self._later = max(prices.later, 0.0)
        self._dearest, self._past_zone_limit = prices.dearest, prices.past_zone_limit
        self._delay = _TIE_BREAK * np.arange(1, program.slots + 1)
        self._base_kwh = (task.load_wh - task.solar_wh) / 1000
        self._uses: list[Term] = []  # What the devices add to the meter.
        if equipment.battery:
            self._battery(equipment.battery)
        if equipment.heat_pump:
            self._heating(equipment.heat_pump)
        if equipment.shiftable:
            self._shiftable(equipment.shiftable)
        if generator := equipment.generator:
            program.variable("generated", high=self._kwh(generator.power_w), cost=generator.cost_per_kwh)
            self._uses.append(Term("generated", -1))
        if equipment.curtailable and equipment.solar_wp:
            program.variable("curtailed", high=task.solar_wh / 1000, cost=100 * _TIE_BREAK)
            self._uses.append(Term("curtailed", 1))
        self._grid(equipment.grid)
        self.friction = _SHARING_FRICTION * self._later if sharing and equipment.battery else 0.0
        if self.friction or task.allowance:
            program.variable("exported", cost=self.friction)
            program.constrain(-self._base_kwh, [*self._uses, Term("exported", 1)], np.inf)
        if task.allowance:
            self._carbon(task.allowance)
        self._room: int | None = None
        program.variable("bought")
        program.variable("sold")
        self._balance = program.equate([*self._uses, Term("bought", -1), Term("sold", 1)], -self._base_kwh)

    def face(self, buy: Array, sell: Array, position_kwh: Array | float = 0.0) -> None:
        """Sets the prices of taking more and less than the position. `sell` may nowhere be above `buy`."""
        program = self.program
        program.cost[program.index["bought"]], program.cost[program.index["sold"]] = buy, -sell
        program.row_low[self._balance] = program.row_high[self._balance] = position_kwh - self._base_kwh

    def confine(self, room: ZoneLimit) -> None:
        """Keeps the meter to what the rest of the zone leaves of its limit, as far as the devices can."""
        program = self.program
        if self._room is None:
            program.variable("above_room", cost=self._past_zone_limit)
            program.variable("below_room", cost=self._past_zone_limit)
            self._room = program.constrain(0, [*self._uses, Term("above_room", -1), Term("below_room", 1)], 0)
            program.basis = None
        program.row_low[self._room] = -room.export_wh / 1000 - self._base_kwh
        program.row_high[self._room] = room.import_wh / 1000 - self._base_kwh

    def _kwh(self, power_w: float) -> float:
        return power_w * self.task.hours / 1000

    def _at(self, slot: int, value: float) -> Array:
        values = np.zeros(self.program.slots)
        values[slot] = value
        return values

    def _battery(self, battery: Battery) -> None:
        program, most = self.program, self._kwh(battery.power_w)
        charging, discharging = devices.efficiencies(battery)
        kept = devices.retained(battery, self.task.hours)
        worth = self._at(-1, max(0.0, self._later - battery.wear_per_kwh) * discharging)
        night_wh = _OWN_NIGHT_HOURS * self.task.load_wh.mean() / self.task.hours
        night = self._at(-1, min(max(night_wh, 0), battery.capacity_wh) / 1000)
        program.variable("charge", high=most, cost=self._delay)
        program.variable("discharge", high=most, cost=battery.wear_per_kwh + self._delay)
        program.variable("stored", high=battery.capacity_wh / 1000 - night, cost=-_LEFT_OVER_WORTH * worth)
        program.variable("reserved", high=night, cost=-_OWN_NIGHT_WORTH * worth)  # Stored too, after the last slot.
        program.equate(
            [
                Term("stored", 1),
                Term("reserved", 1),
                Term("stored", -kept, 1),
                Term("charge", -charging),
                Term("discharge", 1 / discharging),
            ],
            self._at(0, kept * self.task.start.stored_wh / 1000),
        )
        self._uses += [Term("charge", 1), Term("discharge", -1)]

    def _heating(self, pump: HeatPump) -> None:
        """`pump` is the share of full power. The house is at `comfortable`, plus `warm`, minus `cold`."""
        program, task, full_kwh = self.program, self.task, self._kwh(pump.power_w)
        cops = np.array([devices.cop(pump, c) for c in task.outdoor_c.tolist()]) if pump.cop_per_k else pump.cop
        program.variable("pump", high=1)
        self._uses.append(Term("pump", full_kwh))
        heat = [Term("pump", cops * full_kwh)]
        if store := pump.store:
            kept, most = devices.retained(store, task.hours), self._kwh(store.power_w)
            worth = _LEFT_OVER_WORTH * self._later / float(np.max(cops))
            program.variable("to_store", -most, most)
            program.variable("heat", high=store.capacity_wh / 1000, cost=self._at(-1, -worth))
            program.equate(
                [Term("heat", 1), Term("heat", -kept, 1), Term("to_store", -1)],
                self._at(0, kept * task.start.heat_wh / 1000),
            )
            heat.append(Term("to_store", -1))
            program.constrain(0, heat, np.inf)  # The house cannot heat the store.

        kept, k_per_w = devices.house_response(pump, task.hours)
        penalty = _PENALTY_PER_KELVIN_HOUR * task.hours * self._dearest
        program.variable("comfortable", pump.min_c, pump.max_c)
        program.variable("warm", cost=penalty)
        program.variable("cold", cost=penalty)
        terms = [Term(name, factor * (-k_per_w * 1000 / task.hours)) for name, factor, _ in heat]
        for name, sign in (("comfortable", 1), ("warm", 1), ("cold", -1)):
            terms += [Term(name, sign), Term(name, -sign * kept, 1)]
        program.equate(terms, (1 - kept) * task.outdoor_c + self._at(0, kept * task.start.indoor_c))
        if pump.on_off:
            self._switching(pump.on_off)

    def _switching(self, on_off: OnOff) -> None:
        """A start within the least run time means on, and a stop within the least rest means off."""
        program, minutes, slot_minutes = self.program, self.task.start.pump_minutes, self.task.hours * 60
        program.variable("started", high=1)
        program.variable("stopped", high=1)
        program.equate(
            [Term("pump", 1), Term("pump", -1, 1), Term("started", -1), Term("stopped", 1)], self._at(0, minutes > 0)
        )
        run, rest = (max(1, math.ceil(m / slot_minutes)) for m in (on_off.min_run_minutes, on_off.min_rest_minutes))
        program.constrain(0, [Term("pump", 1), *(Term("started", -1, lag) for lag in range(run))], np.inf)
        program.constrain(-np.inf, [Term("pump", 1), *(Term("stopped", 1, lag) for lag in range(rest))], 1)
        owed = on_off.min_run_minutes - minutes if minutes > 0 else on_off.min_rest_minutes + minutes
        held, pump = max(0, math.ceil(owed / slot_minutes)), program.index["pump"]
        program.low[pump, :held] = program.high[pump, :held] = minutes > 0

    def _shiftable(self, load: Shiftable) -> None:
        """`due` is what is still needed after each slot. What can wait until after the last one is priced there."""
        program, task, most = self.program, self.task, self._kwh(load.power_w)
        left = np.array([devices.steps_left(load, int(minute), task.hours) for minute in task.minutes])
        present = left > 0
        arriving = present & ~np.concatenate(([False], present[:-1]))
        needed = arriving * load.energy_wh / 1000
        if present[0] and task.start.due_wh is not None:
            needed[0] = task.start.due_wh / 1000
        may_wait = np.where(np.concatenate((present[1:], [False])), np.inf, 0)
        may_wait[-1] = max(left[-1] - 1, 0) * most
        program.variable("shifted", high=present * most, cost=self._delay)
        program.variable("due", high=may_wait, cost=self._at(-1, self._later / _LEFT_OVER_WORTH))
        program.variable("unmet", cost=_PENALTY_PER_UNMET_KWH * self._dearest)
        program.equate([Term("due", 1), Term("due", -1, 1), Term("shifted", 1), Term("unmet", 1)], needed)
        self._uses.append(Term("shifted", 1))

    def _carbon(self, allowance: EmissionCost) -> None:
        """`covered` has a tranche of the allowance for each slot, in rising price. `owed` must end at nothing."""
        program, slots = self.program, self.program.slots
        tranches = np.interp(np.arange(slots) + 0.5, (0, slots), (allowance.first_price, allowance.last_price))
        program.variable("covered", high=allowance.left_kg / slots, cost=tranches)
        program.variable("bought_out", high=self._at(-1, np.inf), cost=allowance.buyout_price)
        program.variable("owed", -np.inf, np.where(np.arange(slots) < slots - 1, np.inf, 0))
        paid = [Term("covered", 1), Term("bought_out", 1)]
        program.equate([Term("owed", 1), Term("owed", -1, 1), Term("exported", -allowance.kg_per_kwh), *paid], 0)

    def _grid(self, grid: GridTerms) -> None:
        program, base = self.program, self._base_kwh
        for name, limit_w, sign in (("over_import", grid.import_limit_w, 1), ("over_export", grid.export_limit_w, -1)):
            if limit_w is not None:
                program.variable(name, cost=_PENALTY_PER_KWH_OVER_LIMIT * self._dearest)
                uses = [Term(variable, sign * factor) for variable, factor, _ in self._uses]
                program.constrain(-np.inf, [*uses, Term(name, -1)], self._kwh(limit_w) - sign * base)
        if grid.fees:
            program.variable("imported", cost=np.array([devices.fee_per_kwh(grid, int(m)) for m in self.task.minutes]))
            program.constrain(-np.inf, [*self._uses, Term("imported", -1)], -base)
        if grid.peak_per_kw:
            # How far the month's peak has been raised, by each slot.
            program.variable("raised", cost=self._at(-1, grid.peak_per_kw / self.task.hours))
            program.constrain(0, [Term("raised", 1), Term("raised", -1, 1)], np.inf)
            program.constrain(-np.inf, [*self._uses, Term("raised", -1)], self.task.peak_wh / 1000 - base)
