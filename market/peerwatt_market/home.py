"""What a household declares: its equipment, and the limits within which its gateway may sign."""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta, Struct

from peerwatt_market.signed import MAX_DAY_SLOTS, DayOrders
from peerwatt_market.units import Wh, currency, kwh, per_kwh, to_money, to_price, to_wh

_Power = Annotated[int, Meta(gt=0, le=30_000)]
_Powers = Annotated[tuple[Annotated[int, Meta(ge=-(2**15), lt=2**15)], ...], Meta(max_length=MAX_DAY_SLOTS)]
Celsius = Annotated[float, Meta(ge=-100, le=100)]


class Battery(Struct, frozen=True, forbid_unknown_fields=True):
    capacity_wh: Annotated[int, Meta(gt=0, le=1_000_000)]
    power_w: _Power
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.95  # Each way.


class HeatPump(Struct, frozen=True, forbid_unknown_fields=True):
    """A modulating heat pump, the house that it heats, and the temperatures to keep."""

    power_w: _Power  # Electric.
    cop: Annotated[float, Meta(ge=1, le=10)]
    heat_loss_w_per_k: Annotated[float, Meta(ge=1, le=10_000)]
    heat_capacity_wh_per_k: Annotated[float, Meta(ge=1, le=1_000_000)]
    min_c: Celsius
    max_c: Celsius

    def __post_init__(self) -> None:
        if self.min_c >= self.max_c:
            raise ValueError(f"min_c ({self.min_c}) must be below max_c ({self.max_c})")


class Equipment(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    solar_wp: Annotated[int, Meta(ge=0, le=1_000_000)] = 0
    battery: Battery | None = None
    heat_pump: HeatPump | None = None

    @property
    def controllable(self) -> bool:
        return self.battery is not None or self.heat_pump is not None


class DeviceState(Struct, frozen=True):
    """A home's devices at the end of a slot; None for what is not known. It informs the plan and never moves money."""

    stored_wh: Wh | None = None
    indoor_c: Celsius | None = None
    outdoor_c: Celsius | None = None


class Setpoints(Struct, frozen=True):
    """Electric power for one slot; a battery's is positive when it charges. None leaves a device to itself."""

    battery_w: int | None = None
    heat_pump_w: int | None = None


class Plan(Struct, frozen=True):
    """`Setpoints` for a run of slots. A device with none is left to itself."""

    battery_w: _Powers = ()
    heat_pump_w: _Powers = ()

    def at(self, index: int) -> Setpoints:
        return Setpoints(*(powers[index] if powers else None for powers in (self.battery_w, self.heat_pump_w)))


class Limits(Struct, frozen=True, forbid_unknown_fields=True):
    """In the household's own units: currency per kWh, kWh in one slot, and currency."""

    max_buy_price: Decimal
    min_sell_price: Decimal
    max_order_kwh: Decimal
    max_day_cost: Decimal

    def __post_init__(self) -> None:
        to_price(self.max_buy_price)
        to_price(self.min_sell_price)
        if to_wh(self.max_order_kwh) < 0 or to_money(self.max_day_cost) < 0:
            raise ValueError("max_order_kwh and max_day_cost cannot be negative")

    def breach(self, day: DayOrders) -> str | None:
        """The first limit that these orders go past, in words; None if they keep to all."""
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
