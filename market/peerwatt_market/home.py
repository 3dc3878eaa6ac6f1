"""What a household declares: its equipment, and the limits within which its gateway may sign."""

import re
from decimal import Decimal
from functools import cache
from typing import Annotated, ClassVar

from msgspec import Meta, Struct
from msgspec.structs import asdict, astuple

from peerwatt_market.protocol.signed import MAX_DAY_SLOTS, DayOrders
from peerwatt_market.units import Wh, currency, kwh, per_kwh, to_money, to_price, to_wh

DAY_MINUTES = 1440

_Power = Annotated[int, Meta(gt=0, le=30_000)]
_Energy = Annotated[int, Meta(gt=0, le=1_000_000)]
_Limit = Annotated[int, Meta(ge=0, le=1_000_000)]
_Cost = Annotated[float, Meta(ge=0, le=2000)]  # In whole currency. It steers plans, and is never settled.
_Loss = Annotated[float, Meta(ge=0, le=0.9)]  # The share of what is stored that a day takes.
_Minutes = Annotated[int, Meta(ge=0, le=240)]
_Powers = Annotated[
    tuple[Annotated[int, Meta(ge=-1_000_000, le=1_000_000)] | None, ...], Meta(max_length=MAX_DAY_SLOTS)
]
Celsius = Annotated[float, Meta(ge=-100, le=100)]
Ranges = dict[str, tuple[int, int]]  # The least and the most W, by the name of a setpoint.


@cache
def minute_of(time_of_day: str) -> int:
    """The minute of the day at a time like '07:30'. Raises ValueError for anything else."""
    if not re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", time_of_day):
        raise ValueError(f"{time_of_day!r} is not a time of day like '07:30'")
    return int(time_of_day[:2]) * 60 + int(time_of_day[3:])


class _Table(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A table under `[equipment]`. A misspelt key is an error, and a default is not sent."""


class DeviceTable(_Table, frozen=True):
    """A table under `[equipment]` that describes a device which follows the plan."""

    can_export: ClassVar[bool] = False  # Whether it can make the meter run backwards.

    def ranges_w(self) -> Ranges:
        """The setpoints that this device takes, with their bounds."""
        raise NotImplementedError


class Battery(DeviceTable, frozen=True):
    """A home battery. Its power is that at its terminals, and the same each way."""

    can_export: ClassVar[bool] = True

    capacity_wh: _Energy
    power_w: _Power
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.95  # Of charging, and of discharging unless that is given.
    discharge_efficiency: Annotated[float, Meta(ge=0.5, le=1)] | None = None
    loss_per_day: _Loss = 0.0
    wear_per_kwh: _Cost = 0.02  # Discharged.

    def ranges_w(self) -> Ranges:
        """It charges and discharges at up to its rating."""
        return {"battery_w": (-self.power_w, self.power_w)}


class ThermalStore(_Table, frozen=True):
    """A tank between the heat pump and the house. Both figures are of heat."""

    capacity_wh: _Energy
    power_w: _Power
    loss_per_day: _Loss = 0.0


class OnOff(_Table, frozen=True):
    """The least times for which a heat pump that cannot modulate runs and rests."""

    min_run_minutes: _Minutes = 0
    min_rest_minutes: _Minutes = 0


class HeatPump(DeviceTable, frozen=True):
    """A heat pump, the house that it heats, and the temperatures to keep."""

    power_w: _Power  # Electric.
    cop: Annotated[float, Meta(ge=1, le=10)]  # At 7 C outdoors.
    heat_loss_w_per_k: Annotated[float, Meta(ge=1, le=10_000)]
    heat_capacity_wh_per_k: Annotated[float, Meta(ge=1, le=1_000_000)]
    min_c: Celsius
    max_c: Celsius
    cop_per_k: Annotated[float, Meta(ge=0, le=0.5)] = 0.0  # What each kelvin outdoors adds.
    on_off: OnOff | None = None  # Left out, it modulates.
    store: ThermalStore | None = None

    def __post_init__(self) -> None:
        if self.min_c > self.max_c:
            raise ValueError(f"min_c ({self.min_c}) cannot be above max_c ({self.max_c})")

    def ranges_w(self) -> Ranges:
        """The pump takes up to its rating, and its store takes or gives heat."""
        ranges = {"heat_pump_w": (0, self.power_w)}
        if self.store:
            ranges["store_w"] = -self.store.power_w, self.store.power_w
        return ranges


class Shiftable(DeviceTable, frozen=True):
    """A load, such as a car, that needs this energy every day between two local times."""

    energy_wh: _Energy
    power_w: _Power
    start: str
    deadline: str

    def __post_init__(self) -> None:
        minutes = (minute_of(self.deadline) - minute_of(self.start)) % DAY_MINUTES
        if self.power_w * minutes < self.energy_wh * 60:
            raise ValueError(f"{self.power_w} W cannot give {self.energy_wh} Wh from {self.start} to {self.deadline}")

    def ranges_w(self) -> Ranges:
        """It takes up to its rating."""
        return {"shiftable_w": (0, self.power_w)}


class Generator(DeviceTable, frozen=True):
    """A generator that runs on request, and what its fuel costs and emits."""

    can_export: ClassVar[bool] = True

    power_w: _Power
    cost_per_kwh: _Cost
    carbon_g_per_kwh: Annotated[float, Meta(ge=0, le=5000)] = 0.0

    def ranges_w(self) -> Ranges:
        """It gives up to its rating."""
        return {"generator_w": (0, self.power_w)}


class Fee(_Table, frozen=True):
    """A grid fee on each imported kWh, from a local time of day until the next fee starts."""

    start: str
    per_kwh: _Cost

    def __post_init__(self) -> None:
        minute_of(self.start)


class GridTerms(_Table, frozen=True):
    """The grid operator's limits and charges. It bills them itself, whoever sold the energy."""

    import_limit_w: _Limit | None = None
    export_limit_w: _Limit | None = None
    fees: Annotated[tuple[Fee, ...], Meta(max_length=96)] = ()
    peak_per_kw: _Cost = 0.0  # On the calendar month's highest import in one slot.

    def fee_per_kwh(self, minute: int) -> float:
        """The fee at a minute of the local day. The day's last fee runs on past midnight."""
        if not self.fees:
            return 0.0
        return min(self.fees, key=lambda fee: (minute - minute_of(fee.start)) % DAY_MINUTES).per_kwh


class Equipment(_Table, frozen=True, kw_only=True):
    """What a home has behind its meter, and the terms of its grid connection."""

    solar_wp: _Limit = 0
    curtailable: bool = False  # The inverter takes a limit on its output.
    battery: Battery | None = None
    heat_pump: HeatPump | None = None
    shiftable: Shiftable | None = None
    generator: Generator | None = None
    grid: GridTerms = GridTerms()

    def __post_init__(self) -> None:
        limit_w = self.grid.export_limit_w
        if limit_w is not None and limit_w < self.solar_wp and not self.curtailable:
            raise ValueError("an export limit below solar_wp needs `curtailable = true`")

    @property
    def controllable(self) -> bool:
        """Whether any device follows a plan."""
        return bool(self.ranges_w())

    @property
    def can_export_in_the_dark(self) -> bool:
        """Whether anything but the sun can make the meter show export."""
        return any(table.can_export for table in astuple(self) if isinstance(table, DeviceTable))

    def ranges_w(self) -> Ranges:
        """The least and the most of each of the `Setpoints` that this home takes."""
        ranges: Ranges = {}
        for table in astuple(self):
            if isinstance(table, DeviceTable):
                ranges |= table.ranges_w()
        if self.curtailable and self.solar_wp:
            ranges["solar_limit_w"] = 0, self.solar_wp
        return ranges


class DeviceState(Struct, frozen=True, omit_defaults=True):
    """A home's devices at the end of a slot; None for what is not known. It informs the plan and never moves money."""

    stored_wh: Wh | None = None
    indoor_c: Celsius | None = None
    outdoor_c: Celsius | None = None
    heat_wh: Wh | None = None  # In the thermal store.
    due_wh: Wh | None = None  # What the shiftable load still needs, between its two times.
    # Since the heat pump started; if negative, since it stopped.
    pump_minutes: Annotated[int, Meta(ge=-DAY_MINUTES, le=DAY_MINUTES)] | None = None


class Setpoints(Struct, frozen=True):
    """Power for one slot, positive into a battery or a store. None leaves a device to itself."""

    battery_w: int | None = None
    heat_pump_w: int | None = None
    store_w: int | None = None  # Heat.
    shiftable_w: int | None = None
    generator_w: int | None = None
    solar_limit_w: int | None = None


class Plan(Struct, frozen=True, omit_defaults=True):
    """`Setpoints` for a run of slots, with the same fields in the same order. A device with none is left to itself."""

    battery_w: _Powers = ()
    heat_pump_w: _Powers = ()
    store_w: _Powers = ()
    shiftable_w: _Powers = ()
    generator_w: _Powers = ()
    solar_limit_w: _Powers = ()

    def at(self, index: int) -> Setpoints:
        """The setpoints of one slot, counted from the plan's first."""
        return Setpoints(*[powers[index] if index < len(powers) else None for powers in astuple(self)])

    def since(self, index: int) -> "Plan":
        """The rest of this plan, from `index` on."""
        return Plan(*(powers[index:] for powers in astuple(self)))

    def spliced(self, index: int, rest: "Plan") -> "Plan":
        """This plan up to `index`, and `rest` from there on."""

        def join(old: _Powers, new: _Powers) -> _Powers:
            if not old and not new:
                return ()
            return (old[:index] or (None,) * index) + (new or (None,) * (len(old) - index))

        return Plan(*map(join, astuple(self), astuple(rest)))

    def breach(self, equipment: Equipment, slots: int) -> str | None:
        """The first way in which the plan does not fit the equipment, in words; None if it fits."""
        ranges = equipment.ranges_w()
        for name, powers in asdict(self).items():
            least, most = ranges.get(name, (0, 0))
            if powers and name not in ranges:
                return f"the plan gives {name} for a device that the home does not have"
            if powers and (len(powers) != slots or any(w is not None and not least <= w <= most for w in powers)):
                return f"the plan's {name} must give each of {slots} slots between {least} and {most} W"
        return None


class Limits(Struct, frozen=True, forbid_unknown_fields=True):
    """What a gateway may sign for its household.

    The units are the household's own: currency per kWh, kWh in one slot, and currency.
    """

    max_buy_price: Decimal
    min_sell_price: Decimal
    max_order_kwh: Decimal
    max_day_cost: Decimal
    elasticity: Decimal = Decimal(4)  # The higher, the more slowly the home gives way in a negotiation.

    @property
    def elasticity_hundredths(self) -> int:
        """The elasticity as signed orders carry it."""
        return int(self.elasticity * 100)

    def __post_init__(self) -> None:
        in_range = self.elasticity.is_finite() and 1 <= self.elasticity <= 100
        if not in_range or self.elasticity_hundredths != self.elasticity * 100:
            raise ValueError("elasticity must be from 1 to 100, with at most two decimal places")
        to_price(self.max_buy_price)
        to_price(self.min_sell_price)
        if to_wh(self.max_order_kwh) < 0 or to_money(self.max_day_cost) < 0:
            raise ValueError("max_order_kwh and max_day_cost cannot be negative")

    def breach(self, day: DayOrders) -> str | None:
        """The first limit that these orders go past, in words; None if they keep to all."""
        if day.elasticity != self.elasticity_hundredths:
            return f"the orders have an elasticity of {day.elasticity / 100}; the household's is {self.elasticity}"
        for slot, (energy_wh, price) in enumerate(day.orders, day.first_slot):
            if abs(energy_wh) > to_wh(self.max_order_kwh):
                return f"slot {slot} orders {kwh(abs(energy_wh))} kWh; the limit is {self.max_order_kwh}"
            if energy_wh > 0 and price > to_price(self.max_buy_price):
                return f"slot {slot} bids {per_kwh(price)}; the limit is {self.max_buy_price}"
            if energy_wh < 0 and price < to_price(self.min_sell_price):
                return f"slot {slot} offers at {per_kwh(price)}; the limit is {self.min_sell_price}"
        if day.escrow > to_money(self.max_day_cost):
            return f"the day could cost {currency(day.escrow):.2f}; the limit is {self.max_day_cost}"
        return None
