"""The integer units of the market, and conversions for people.

Energy is in Wh, positive for import. Prices are in millionths of the currency per kWh. Money is in
billionths, positive when the home pays, so that price times energy is exact.
"""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta

MAX_WH = 2**23 - 1
MAX_PRICE = 2**31 - 1
MAX_MONEY = 2**63 - 1

# The ranges that the contracts' types hold, for checking what comes from outside.
Wh = Annotated[int, Meta(ge=-MAX_WH, le=MAX_WH)]
Price = Annotated[int, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
Index = Annotated[int, Meta(ge=0, lt=2**32)]


def to_price(per_kwh: Decimal) -> int:
    """Converts currency per kWh to a price. Like each `to_`, it raises ValueError rather than round or overflow."""
    return _scale(per_kwh, 6, MAX_PRICE, "price")


def to_money(amount: Decimal) -> int:
    """Converts whole currency to money."""
    return _scale(amount, 9, MAX_MONEY, "amount")


def to_wh(energy_kwh: Decimal) -> int:
    """Converts kWh to Wh."""
    return _scale(energy_kwh, 3, MAX_WH, "energy")


def to_basis_points(percent: Decimal) -> int:
    """Converts a percentage to hundredths of a percent."""
    return _scale(percent, 2, 10_000, "percentage")


def per_kwh(price: int) -> float:
    """A price in currency per kWh, for display."""
    return price / 10**6


def currency(money: int) -> float:
    """Money in whole currency, for display."""
    return money / 10**9


def kwh(energy_wh: int) -> float:
    """Energy in kWh, for display."""
    return energy_wh / 10**3


def _scale(value: Decimal, places: int, limit: int, what: str) -> int:
    largest = Decimal(limit).scaleb(-places)
    if not value.is_finite() or value.copy_abs() > largest:
        raise ValueError(f"the {what} {value} is not between -{largest} and {largest}")
    scaled = value.scaleb(places)
    if scaled != scaled.to_integral_value():
        raise ValueError(f"the {what} {value} has more than {places} decimal places")
    return int(scaled)
