"""The retailer's prices."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Literal, get_args

from msgspec import Struct

from peerwatt_market.slots import Calendar
from peerwatt_market.units import to_price

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_MONTHS = range(1, 13)


@dataclass(frozen=True)
class Tariff:
    """What the retailer charges for import and pays for export in one slot. Either may be negative."""

    retail: int
    export: int

    @property
    def allows_trade(self) -> bool:
        """Whether the retailer sells dearer than it buys. Only then do neighbours gain from each other."""
        return self.export < self.retail

    @property
    def midpoint(self) -> int:
        """The price halfway between the two. It is rounded down, so half a millionth goes to the buyers."""
        return (self.retail + self.export) // 2

    def grid_cost(self, energy_wh: int) -> int:
        """What a home pays the retailer for this energy."""
        return energy_wh * (self.retail if energy_wh > 0 else self.export)


class Period(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Prices per kWh from a local time of day until the next period starts, on all days or only on some."""

    start: str
    retail: Decimal
    export: Decimal
    days: tuple[Weekday, ...] = ()
    months: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", self.start):
            raise ValueError(f"the start {self.start!r} is not a time of day like '07:30'")
        if not set(self.months) <= set(_MONTHS):
            raise ValueError("months are numbered from 1 to 12")
        self.tariff()

    def tariff(self) -> Tariff:
        """Its prices in the market's units."""
        return Tariff(to_price(self.retail), to_price(self.export))

    def applies(self, day: Weekday, month: int) -> bool:
        """Whether it holds on this weekday in this month."""
        return day in (self.days or _WEEKDAYS) and month in (self.months or _MONTHS)

    @property
    def rank(self) -> tuple[str, int]:
        """Its place among a day's periods. Of two with one start, one that names days or months comes later."""
        return self.start, bool(self.days) + bool(self.months)


def check_periods(periods: list[Period]) -> None:
    """Raises ValueError unless the periods give exactly one price at every time of the year."""
    for month in _MONTHS:
        for day in _WEEKDAYS:
            ranks = Counter(period.rank for period in periods if period.applies(day, month))
            if not ranks:
                raise ValueError(f"no period applies on {day} in month {month}")
            for start, narrowness in dict(sorted(ranks)).items():
                if (uses := ranks[start, narrowness]) > 1:
                    raise ValueError(f"{uses} periods start at {start} on {day} in month {month}")


def time_of_use(periods: list[Period], calendar: Calendar, slots: range) -> list[Tariff]:
    """Each slot takes the period in force at its start. Before a day's first period, that day's last one holds."""
    latest_first = sorted(periods, key=lambda period: period.rank, reverse=True)

    def in_force(local: datetime) -> Period:
        today = [period for period in latest_first if period.applies(_WEEKDAYS[local.weekday()], local.month)]
        time = f"{local:%H:%M}"
        return next((period for period in today if period.start <= time), today[0])

    return [in_force(calendar.local(slot)).tariff() for slot in slots]
