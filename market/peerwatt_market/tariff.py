"""The retailer's prices."""

import re
from dataclasses import dataclass
from decimal import Decimal

from msgspec import Struct

from peerwatt_market.slots import Calendar
from peerwatt_market.units import to_price


@dataclass(frozen=True)
class Tariff:
    """What the retailer charges for import and pays for export in one slot. Either may be negative."""

    retail: int
    export: int

    @property
    def allows_trade(self) -> bool:
        """Neighbours gain from each other only while the retailer sells dearer than it buys."""
        return self.export < self.retail

    @property
    def midpoint(self) -> int:
        """Rounded down, so half a millionth goes to the buyers."""
        return (self.retail + self.export) // 2

    def grid_cost(self, energy_wh: int) -> int:
        return energy_wh * (self.retail if energy_wh > 0 else self.export)


class Period(Struct, frozen=True, forbid_unknown_fields=True):
    """Prices per kWh from a local time of day until the next period starts."""

    start: str
    retail: Decimal
    export: Decimal

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", self.start):
            raise ValueError(f"the start {self.start!r} is not a time of day like '07:30'")
        self.tariff()

    def tariff(self) -> Tariff:
        return Tariff(to_price(self.retail), to_price(self.export))


def time_of_use(periods: list[Period], calendar: Calendar, slots: range) -> list[Tariff]:
    """Each slot takes the period in force at its start. The day's last period runs on past midnight."""
    latest_first = sorted(periods, key=lambda period: period.start, reverse=True)
    times = (f"{calendar.local(slot):%H:%M}" for slot in slots)
    return [next((p for p in latest_first if p.start <= time), latest_first[0]).tariff() for time in times]
