"""Homes to plan, and a replay of a plan that shares no code with the optimiser."""

import math
import random

import numpy as np

from peerwatt_market.home import Battery, Equipment, Fee, Generator, GridTerms, HeatPump, Shiftable, ThermalStore
from peerwatt_optimizer.devices.interface import PhysicalState
from peerwatt_optimizer.home.model import PlanningInput, Prices

PUMP = HeatPump(3000, 3.5, 200, 10_000, 19, 22)
AT_THE_MINIMUM = PhysicalState(indoor_c=19)
CAR = Shiftable(10_000, 7000, "18:00", "07:00")


def prices(retail, export=0.05, slots=48):
    retail = np.broadcast_to(retail, slots).astype(float)
    return Prices(retail, np.broadcast_to(export, slots).astype(float), retail.min())


CHEAP_THEN_DEAR = prices([0.1] * 24 + [0.4] * 24)


def planning_input(start=AT_THE_MINIMUM, load_wh=300, outdoor_c=5, slots=48, hours=0.5, peak_wh=0, **equipment):
    minutes = np.arange(slots) * hours * 60 % 1440
    solar_wh = equipment.get("solar_wp", 0) * hours * 0.8 * np.maximum(0, np.sin(np.pi * (minutes / 60 - 7) / 11))
    load_wh, outdoor_c = (np.broadcast_to(values, slots).astype(float) for values in (load_wh, outdoor_c))
    return PlanningInput(Equipment(**equipment), start, hours, minutes, load_wh, solar_wh, outdoor_c, peak_wh)


def random_input(seed, slots=48, hours=0.5, on_off=None):
    """Any mix of devices, with limits that can be kept."""
    draw = random.Random(seed)

    def maybe(part):
        return part if draw.random() < 0.6 else None

    store = maybe(ThermalStore(7000, 6000, draw.choice([0, 0.2])))
    pump = HeatPump(
        3000, 3.5, draw.uniform(120, 240), draw.uniform(6e3, 12e3), 19, 22, draw.choice([0, 0.08]), on_off, store
    )
    battery = Battery(draw.randrange(4000, 12_000), 3000, 0.95, 0.9, draw.choice([0, 0.05]), draw.choice([0, 0.02]))
    return planning_input(
        PhysicalState(draw.uniform(0, 4000), draw.uniform(19, 22), draw.uniform(0, 7000) if store else 0, maybe(4000)),
        [draw.uniform(200, 1500) * hours for _ in range(slots)],
        draw.uniform(0, 10) + 3 * np.sin(np.arange(slots) / slots * 2 * np.pi),
        slots,
        hours,
        solar_wp=maybe(6000) or 0,
        curtailable=True,
        battery=maybe(battery),
        heat_pump=pump if on_off else maybe(pump),
        shiftable=maybe(CAR),
        generator=maybe(Generator(2000, 0.3)),
        grid=GridTerms(
            maybe(6000), maybe(1500), maybe((Fee("07:00", 0.08), Fee("21:00", 0.02))) or (), maybe(0.5) or 0
        ),
    )


def random_prices(seed, slots=48):
    """Some are negative, and in some slots export pays more than import costs."""
    draw = np.random.default_rng(seed)
    return prices(draw.uniform(-0.15, 0.45, slots), draw.uniform(-0.1, 0.1, slots), slots)


def replay(given, plan):
    """Runs the setpoints as they stand, with no thermostat to save them, and asserts every limit.

    Returns the meter's Wh and the indoor temperatures. The margins are those of rounding to whole watts.
    """
    e, h = given.equipment, given.hours
    stored, indoor, heat, due = given.start.stored_wh, given.start.indoor_c, given.start.heat_wh, given.start.due_wh
    assert plan.breach(e, len(given.minutes)) is None
    metered, temperatures = [], []
    for i, (minute, outdoor) in enumerate(zip(given.minutes, given.outdoor_c, strict=True)):
        s, solar = plan.at(i), given.solar_wh[i] / h
        watts = given.load_wh[i] / h - (solar if s.solar_limit_w is None else min(solar, s.solar_limit_w))
        watts += (s.heat_pump_w or 0) + (s.shiftable_w or 0) - (s.generator_w or 0)
        if p := e.heat_pump:
            house = s.heat_pump_w * max(1, p.cop + p.cop_per_k * (outdoor - 7)) - (s.store_w or 0)
            settled = outdoor + house / p.heat_loss_w_per_k
            indoor = settled + (indoor - settled) * math.exp(-h * p.heat_loss_w_per_k / p.heat_capacity_wh_per_k)
            assert house > -3
            assert p.min_c - 0.01 < indoor < p.max_c + 0.01
            if p.store:
                heat = heat * (1 - p.store.loss_per_day) ** (h / 24) + s.store_w * h
                assert -8 < heat < p.store.capacity_wh + 8
        if e.shiftable:
            if 7 * 60 <= minute < 18 * 60:
                assert s.shiftable_w == 0
                assert abs(due or 0) < 5
                due = None
            else:
                due = (e.shiftable.energy_wh if due is None else due) - s.shiftable_w * h
                assert due > -5
        if b := e.battery:
            stored *= (1 - b.loss_per_day) ** (h / 24)
            out = b.discharge_efficiency or b.efficiency
            alone = np.clip(-watts, -stored * out / h, (b.capacity_wh - stored) / b.efficiency / h)
            power = np.clip(alone, -b.power_w, b.power_w) if s.battery_w is None else s.battery_w
            stored += power * h * (b.efficiency if power > 0 else 1 / out)
            assert -8 < stored < b.capacity_wh + 8
            watts += power
        assert e.grid.import_limit_w is None or watts < e.grid.import_limit_w + 15
        assert e.grid.export_limit_w is None or watts > -e.grid.export_limit_w - 15
        metered.append(watts * h)
        temperatures.append(indoor)
    return np.array(metered), np.array(temperatures)
