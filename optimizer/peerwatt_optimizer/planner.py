"""The cheapest way to run one home's battery and heat pump for a day, as a linear program."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np

from peerwatt_market.home import Battery, Equipment, HeatPump, Plan
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import per_kwh
from peerwatt_optimizer import devices
from peerwatt_optimizer.devices import State

_WEAR_PER_KWH = 0.02
_DISCOMFORT_PER_KELVIN = 10.0  # For each slot: dearer than any energy, but a cold house still gets a plan.
_RESERVE = 0.2  # Of a battery's capacity, left for the next day.

# A home that lacks a device is planned with one that can do nothing.
_NO_BATTERY = Battery(capacity_wh=0, power_w=0)
_NO_HEAT_PUMP = HeatPump(0, cop=1, heat_loss_w_per_k=1, heat_capacity_wh_per_k=1, min_c=-100, max_c=100)


@dataclass(frozen=True)
class Outlook:
    """What is expected of each slot. `net_load_wh` is load minus solar, without the devices."""

    slot_hours: float
    net_load_wh: Sequence[float]
    outdoor_c: Sequence[float]
    tariffs: Sequence[Tariff]


def plan(equipment: Equipment, start: State, outlook: Outlook) -> Plan:
    """An empty plan, under which devices run as they would alone, if there is nothing to control or solve."""
    if not equipment.controllable:
        return Plan()
    program = _program(len(outlook.tariffs))
    if not program.solve(equipment.battery or _NO_BATTERY, equipment.heat_pump or _NO_HEAT_PUMP, start, outlook):
        return Plan()

    def watts(energy_kwh: cp.Expression) -> tuple[int, ...]:
        return tuple(round(value * 1000 / outlook.slot_hours) for value in np.asarray(energy_kwh.value))

    return Plan(
        battery_w=watts(program.charge - program.discharge) if equipment.battery else (),
        heat_pump_w=watts(program.heat) if equipment.heat_pump else (),
    )


def follow(equipment: Equipment, start: State, outlook: Outlook, wanted: Plan) -> tuple[list[float], State]:
    """What the meter will read in each slot under a plan, and the state that it leaves."""
    hours, stored_wh, indoor_c = outlook.slot_hours, start.stored_wh, start.indoor_c
    metered_wh = []
    for i, (load_wh, outdoor_c) in enumerate(zip(outlook.net_load_wh, outlook.outdoor_c, strict=True)):
        net_w = load_wh / hours
        if pump := equipment.heat_pump:
            wanted_w = wanted.heat_pump_w[i] if wanted.heat_pump_w else 0
            power_w = devices.heat_pump_power(pump, indoor_c, outdoor_c, wanted_w, hours)
            indoor_c = devices.indoor_after(pump, indoor_c, outdoor_c, power_w, hours)
            net_w += power_w
        if battery := equipment.battery:
            power_w = devices.battery_power(
                battery, stored_wh, wanted.battery_w[i] if wanted.battery_w else -net_w, hours
            )
            stored_wh = devices.stored_after(battery, stored_wh, power_w, hours)
            net_w += power_w
        metered_wh.append(net_w * hours)
    return metered_wh, State(stored_wh, indoor_c)


class _Program:
    """In kWh for each slot. Everything that differs between homes is a parameter, so it compiles once."""

    def __init__(self, slots: int) -> None:
        vectors = "load", "retail", "export", "drift"
        scalars = "capacity", "battery_max", "eff_in", "eff_out", "stored", "reserve"
        scalars_of_house = "heat_max", "kept", "k_per_kwh", "indoor", "min_c", "max_c"
        self._given = p = {name: cp.Parameter(slots) for name in vectors}
        p |= {name: cp.Parameter() for name in scalars + scalars_of_house}
        self.charge, self.discharge, self.heat, bought, sold, discomfort = (
            cp.Variable(slots, nonneg=True) for _ in range(6)
        )
        stored, indoor = cp.Variable(slots + 1, nonneg=True), cp.Variable(slots + 1)
        constraints = [
            bought - sold == p["load"] + self.charge - self.discharge + self.heat,
            self.charge + self.discharge <= p["battery_max"],
            stored[0] == p["stored"],
            stored[1:] == stored[:-1] + p["eff_in"] * self.charge - p["eff_out"] * self.discharge,
            stored <= p["capacity"],
            stored[-1] >= p["reserve"],
            self.heat <= p["heat_max"],
            indoor[0] == p["indoor"],
            indoor[1:] == p["kept"] * indoor[:-1] + p["drift"] + p["k_per_kwh"] * self.heat,
            indoor[1:] >= p["min_c"] - discomfort,
            indoor[1:] <= p["max_c"] + discomfort,
        ]
        cost = p["retail"] @ bought - p["export"] @ sold
        cost += _WEAR_PER_KWH * self.discharge.sum() + _DISCOMFORT_PER_KELVIN * discomfort.sum()
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, battery: Battery, pump: HeatPump, start: State, outlook: Outlook) -> bool:
        hours = outlook.slot_hours
        kept, k_per_w = devices.house_response(pump, hours)
        stored_wh = min(max(start.stored_wh, 0), battery.capacity_wh)
        values = {
            "load": np.array(outlook.net_load_wh) / 1000,
            "retail": np.array([per_kwh(t.retail) for t in outlook.tariffs]),
            # A meter cannot import and export at once, which a dearer export would reward without bound.
            "export": np.array([per_kwh(min(t.export, t.retail)) for t in outlook.tariffs]),
            "drift": (1 - kept) * np.array(outlook.outdoor_c),
            "capacity": battery.capacity_wh / 1000,
            "battery_max": battery.power_w * hours / 1000,
            "eff_in": battery.efficiency,
            "eff_out": 1 / battery.efficiency,
            "stored": stored_wh / 1000,
            "reserve": min(stored_wh, _RESERVE * battery.capacity_wh) / 1000,
            "heat_max": pump.power_w * hours / 1000,
            "kept": kept,
            "k_per_kwh": k_per_w * 1000 / hours,
            "indoor": start.indoor_c,
            "min_c": pump.min_c,
            "max_c": pump.max_c,
        }
        for name, value in values.items():
            self._given[name].value = value
        try:
            # A warm start would make a home's plan depend on the home before it.
            self._problem.solve(solver=cp.HIGHS, warm_start=False)
        except cp.SolverError:
            return False
        return bool(self._problem.status == cp.OPTIMAL)


@cache
def _program(slots: int) -> _Program:
    return _Program(slots)
