"""The physics of a home's devices, for the planner and the simulator alike."""

import math
from dataclasses import dataclass

from peerwatt_market.home import Battery, HeatPump


@dataclass(frozen=True)
class State:
    stored_wh: float
    indoor_c: float


def stored_after(battery: Battery, stored_wh: float, power_w: float, hours: float) -> float:
    """Power is at the terminals, positive when charging."""
    return stored_wh + power_w * hours * (battery.efficiency if power_w > 0 else 1 / battery.efficiency)


def battery_power(battery: Battery, stored_wh: float, wanted_w: float, hours: float) -> float:
    """As much of the wanted power as the battery can keep up for `hours`."""
    most = min(battery.power_w, (battery.capacity_wh - stored_wh) / battery.efficiency / hours)
    least = -min(battery.power_w, stored_wh * battery.efficiency / hours)
    return min(max(wanted_w, least), most)


def house_response(pump: HeatPump, hours: float) -> tuple[float, float]:
    """The 1R1C house of Hua et al. 2022, eq. 10.

    Returns the share of its lead over the outdoor temperature that the house keeps after `hours`, and the
    kelvin that it gains for each electric watt.
    """
    kept = math.exp(-hours * pump.heat_loss_w_per_k / pump.heat_capacity_wh_per_k)
    return kept, (1 - kept) * pump.cop / pump.heat_loss_w_per_k


def indoor_after(pump: HeatPump, indoor_c: float, outdoor_c: float, power_w: float, hours: float) -> float:
    kept, k_per_w = house_response(pump, hours)
    return outdoor_c + kept * (indoor_c - outdoor_c) + k_per_w * power_w


def heat_pump_power(pump: HeatPump, indoor_c: float, outdoor_c: float, wanted_w: float, hours: float) -> float:
    """The wanted power, unless the thermostat has to overrule it. Wanting none holds the house at its minimum."""
    unheated_c = indoor_after(pump, indoor_c, outdoor_c, 0, hours)
    _, k_per_w = house_response(pump, hours)
    comfortable_w = min(max(wanted_w, (pump.min_c - unheated_c) / k_per_w), (pump.max_c - unheated_c) / k_per_w)
    return min(max(comfortable_w, 0), pump.power_w)
