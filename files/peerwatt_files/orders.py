"""An order book for one slot: `id,side,kwh,price`."""

import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Literal

from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.units import KWH, energy_unit, price_scale
from peerwatt_files.formats.words import fold
from peerwatt_files.options import NO_OPTIONS, Options
from peerwatt_files.tables.table import TableRow, read_table

OrderSide = Literal["buy", "sell"]

_ALIASES = {
    "id": ("order id", "order", "name", "participant", "home"),
    "side": ("type", "direction", "buy/sell", "role"),
    "kwh": ("energy kwh", "quantity kwh", "energy", "quantity", "qty", "volume"),
    "price": ("limit price", "price per kwh", "limit"),
}
_SIDES: dict[OrderSide, tuple[str, ...]] = {
    "buy": ("buy", "buyer", "bid", "b", "demand"),
    "sell": ("sell", "seller", "offer", "ask", "s", "supply"),
}


@dataclass(frozen=True)
class BookOrder:
    """One row of an order book, in exact decimals."""

    id: str
    side: OrderSide
    kwh: Decimal
    price: Decimal  # Per kWh.


def read_orders(path: Path, options: Options = NO_OPTIONS) -> list[BookOrder]:
    """Reads an order book, converting the units that its headings state to kWh and whole currency."""
    orders, seen = [], dict[str, int]()
    for row in read_table(path, tuple(_ALIASES), aliases=_ALIASES, options=options):
        order = BookOrder(row.text("id"), _side(row), _kwh(row), _price(row))
        if seen.setdefault(order.id, row.number) != row.number:
            raise row.error("id", f"{quote(order.id)} is also the id in row {seen[order.id]}")
        orders.append(order)
    return orders


def _side(row: TableRow) -> OrderSide:
    for side, spellings in _SIDES.items():
        if fold(row.text("side")) in spellings:
            return side
    raise row.error("side", f"{quote(row.text('side'))} is neither buy nor sell")


def _kwh(row: TableRow) -> Decimal:
    unit, amount = energy_unit(row.heading("kwh")) or KWH, row.decimal("kwh")
    if unit.is_power:
        raise row.error("kwh", f"an order is for energy, and {unit.name} is a power")
    if amount < 0:
        raise row.error("kwh", f"{amount} is negative; the side says whether it is bought or sold")
    return amount if unit == KWH else amount * unit.scale / 1000


def _price(row: TableRow) -> Decimal:
    heading = row.heading("price")
    scale = price_scale(heading if re.search("wh", heading, re.IGNORECASE) else f"{heading} per kWh") or 1
    return row.decimal("price") if scale == 1 else row.decimal("price") * Decimal(f"{scale:.1g}")
