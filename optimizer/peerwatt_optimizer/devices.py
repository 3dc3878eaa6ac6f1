"""The physics of a home's devices, for the planner and the simulator alike.

A step holds every power constant. `decide` is what a home's own controls make of the setpoints, and `after` is
where that leaves the devices.
"""

import math
from typing import NamedTuple

from peerwatt_market.home import (
    Battery,
    DeviceState,
    Equipment,
    GridTerms,
    HeatPump,
    Setpoints,
    Shiftable,
    ThermalStore,
    minute_of,
)

DAY_MINUTES = 1440
_RATED_OUTDOOR_C = 7
_SWITCHING_MARGIN_K = 0.05  # A thermostat does not overrule an on/off heat pump for less.


class PhysicalState(NamedTuple):
    """As `DeviceState`, with nothing unknown."""

    stored_wh: float = 0.0
    indoor_c: float = 20.0
    heat_wh: float = 0.0
    due_wh: float | None = None
    pump_minutes: float = -DAY_MINUTES


class Conditions(NamedTuple):
    """What a home does not control."""

    load_w: float
    solar_w: float
    outdoor_c: float
    minute: int  # Of the local day.


class Flows(NamedTuple):
    meter_w: float
    battery_w: float
    heat_pump_w: float
    store_w: float
    shiftable_w: float
    generator_w: float
    curtailed_w: float
    due_wh: float | None  # As the step begins.


def state_of(equipment: Equipment, known: DeviceState) -> PhysicalState:
    """What is not known is taken at its least favourable, and a store holds no more than it can."""
    battery, pump, shiftable = equipment.battery, equipment.heat_pump, equipment.shiftable
    return PhysicalState(
        _clip(known.stored_wh or 0, 0, battery.capacity_wh if battery else 0),
        (pump.min_c if pump else 20) if known.indoor_c is None else known.indoor_c,
        _clip(known.heat_wh or 0, 0, pump.store.capacity_wh if pump and pump.store else 0),
        _clip(known.due_wh, 0, shiftable.energy_wh) if shiftable and known.due_wh is not None else None,
        known.pump_minutes or -DAY_MINUTES,
    )


def retained(store: Battery | ThermalStore, hours: float) -> float:
    """The share of its energy that a store keeps when left alone."""
    return math.pow(1 - store.loss_per_day, hours / 24)


def efficiencies(battery: Battery) -> tuple[float, float]:
    return battery.efficiency, battery.discharge_efficiency or battery.efficiency


def cop(pump: HeatPump, outdoor_c: float) -> float:
    return max(1.0, pump.cop + pump.cop_per_k * (outdoor_c - _RATED_OUTDOOR_C))


def house_response(pump: HeatPump, hours: float) -> tuple[float, float]:
    """The 1R1C house of Hua et al. 2022, eq. 10.

    Returns the share of its lead over the outdoor temperature that the house keeps after `hours`, and the
    kelvin that it gains for each watt of heat.
    """
    kept = math.exp(-hours * pump.heat_loss_w_per_k / pump.heat_capacity_wh_per_k)
    return kept, (1 - kept) / pump.heat_loss_w_per_k


def steps_left(shiftable: Shiftable, minute: int, hours: float) -> int:
    """The whole steps from this minute to the deadline; none outside the load's times."""
    deadline = minute_of(shiftable.deadline)
    left, window = (deadline - minute) % DAY_MINUTES, (deadline - minute_of(shiftable.start)) % DAY_MINUTES
    return left // round(hours * 60) if left <= window else 0


def fee_per_kwh(grid: GridTerms, minute: int) -> float:
    """The day's last fee runs on past midnight."""
    return min(grid.fees, key=lambda fee: (minute - minute_of(fee.start)) % DAY_MINUTES).per_kwh if grid.fees else 0.0


def decide(equipment: Equipment, state: PhysicalState, given: Conditions, wanted: Setpoints, hours: float) -> Flows:
    """The setpoints, unless comfort, a deadline, a full or empty store or a grid limit overrules them.

    Left alone, a heat pump keeps the minimum, a shiftable load runs at once, and a battery serves its own home.
    Under an import limit, heating comes first and charging the battery last.
    """
    battery, grid = equipment.battery, equipment.grid
    most_w = math.inf if grid.import_limit_w is None else grid.import_limit_w
    least_w = -math.inf if grid.export_limit_w is None else -grid.export_limit_w
    solar_w = given.solar_w
    if equipment.curtailable and wanted.solar_limit_w is not None:
        solar_w = _clip(wanted.solar_limit_w, 0, solar_w)
    generator_w = _clip(wanted.generator_w or 0, 0, equipment.generator.power_w) if equipment.generator else 0.0
    meter_w = given.load_w - solar_w - generator_w
    out_w, in_w = _battery_range(battery, state.stored_wh, hours) if battery else (0.0, 0.0)

    battery_w = heat_pump_w = store_w = shiftable_w = 0.0
    due_wh = None
    if pump := equipment.heat_pump:
        heat_pump_w, store_w = _heating(pump, state, given.outdoor_c, wanted, most_w - meter_w - out_w, hours)
        meter_w += heat_pump_w
    if (shiftable := equipment.shiftable) and (steps := steps_left(shiftable, given.minute, hours)):
        due_wh = shiftable.energy_wh if state.due_wh is None else state.due_wh
        urgent_w = due_wh / hours - (steps - 1) * shiftable.power_w
        asked_w = shiftable.power_w if wanted.shiftable_w is None else max(wanted.shiftable_w, urgent_w)
        shiftable_w = max(0.0, min(asked_w, shiftable.power_w, due_wh / hours, most_w - meter_w - out_w))
        meter_w += shiftable_w
    if battery:
        asked_w = -meter_w if wanted.battery_w is None else wanted.battery_w
        battery_w = _clip(_clip(asked_w, least_w - meter_w, most_w - meter_w), out_w, in_w)
        meter_w += battery_w
    if meter_w < least_w:
        throttled_w = min(generator_w, least_w - meter_w)
        shed_w = min(solar_w, least_w - meter_w - throttled_w) if equipment.curtailable else 0.0
        generator_w, solar_w, meter_w = generator_w - throttled_w, solar_w - shed_w, meter_w + throttled_w + shed_w
    return Flows(meter_w, battery_w, heat_pump_w, store_w, shiftable_w, generator_w, given.solar_w - solar_w, due_wh)


def after(equipment: Equipment, state: PhysicalState, flows: Flows, outdoor_c: float, hours: float) -> PhysicalState:
    stored_wh, indoor_c, heat_wh, _, pump_minutes = state
    if battery := equipment.battery:
        charging, discharging = efficiencies(battery)
        gain_w = flows.battery_w * (charging if flows.battery_w > 0 else 1 / discharging)
        stored_wh = stored_wh * retained(battery, hours) + gain_w * hours
    if pump := equipment.heat_pump:
        kept, k_per_w = house_response(pump, hours)
        house_w = flows.heat_pump_w * cop(pump, outdoor_c) - flows.store_w
        indoor_c = outdoor_c + kept * (indoor_c - outdoor_c) + k_per_w * house_w
        if pump.store:
            heat_wh = heat_wh * retained(pump.store, hours) + flows.store_w * hours
        if pump.on_off:
            sign = 1 if flows.heat_pump_w else -1
            pump_minutes = sign * min(max(sign * pump_minutes, 0) + hours * 60, DAY_MINUTES)
    due_wh = None if flows.due_wh is None else flows.due_wh - flows.shiftable_w * hours
    return PhysicalState(stored_wh, indoor_c, heat_wh, due_wh, pump_minutes)


def _battery_range(battery: Battery, stored_wh: float, hours: float) -> tuple[float, float]:
    """The least and the most power at the terminals that the battery can keep up."""
    charging, discharging = efficiencies(battery)
    left_wh = stored_wh * retained(battery, hours)
    return (
        -min(battery.power_w, left_wh * discharging / hours),
        min(battery.power_w, (battery.capacity_wh - left_wh) / charging / hours),
    )


def _heating(
    pump: HeatPump, state: PhysicalState, outdoor_c: float, wanted: Setpoints, available_w: float, hours: float
) -> tuple[float, float]:
    """The heat pump's electric power, and the heat that goes into the store."""
    kept, k_per_w = house_response(pump, hours)
    unheated_c, ratio = outdoor_c + kept * (state.indoor_c - outdoor_c), cop(pump, outdoor_c)
    least_w, most_w = max(0.0, (pump.min_c - unheated_c) / k_per_w), max(0.0, (pump.max_c - unheated_c) / k_per_w)
    out_w = in_w = 0.0
    if store := pump.store:
        left_wh = state.heat_wh * retained(store, hours)
        out_w, in_w = -min(store.power_w, left_wh / hours), min(store.power_w, (store.capacity_wh - left_wh) / hours)
    store_w = _clip(wanted.store_w or 0, out_w, in_w)
    house_w = _clip((wanted.heat_pump_w or 0) * ratio - store_w, least_w, most_w)

    if switching := pump.on_off:
        margin_w = _SWITCHING_MARGIN_K / k_per_w
        asked = bool(wanted.heat_pump_w) and pump.power_w * ratio - in_w <= most_w + margin_w
        needed = least_w + out_w > (0 if wanted.heat_pump_w is None else margin_w)
        running = 0 < state.pump_minutes < switching.min_run_minutes
        resting = 0 < -state.pump_minutes < switching.min_rest_minutes
        on = (running or asked or needed) and not resting and pump.power_w <= available_w + 1
        power_w = float(pump.power_w if on else 0)
    else:
        power_w = max(0.0, min((house_w + store_w) / ratio, pump.power_w, available_w))
    return power_w, _clip(power_w * ratio - house_w, out_w, in_w)


def _clip(value: float, least: float, most: float) -> float:
    return least if value < least else most if value > most else value
