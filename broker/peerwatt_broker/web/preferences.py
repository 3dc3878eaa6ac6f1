"""What a household chooses on its page. That can only narrow the limits which its gateway holds."""

import sqlite3
from dataclasses import asdict, dataclass
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from peerwatt_broker.planning.histories import PlannedHome
from peerwatt_broker.records import web_store
from peerwatt_market.protocol.messages import Status
from peerwatt_market.units import to_money, to_price
from peerwatt_runtime.errors import PeerwattError

LABELS = {
    "max_buy_price": "highest price to pay",
    "min_sell_price": "lowest price to accept",
    "max_day_cost": "most to commit in a day",
    "min_c": "lowest temperature",
    "max_c": "highest temperature",
}

N = TypeVar("N", Decimal, float)


@dataclass(frozen=True)
class Preferences:
    """Prices are per kWh. Null leaves a limit as the gateway has it."""

    max_buy_price: Decimal | None = None
    min_sell_price: Decimal | None = None
    max_day_cost: Decimal | None = None
    min_c: float | None = None
    max_c: float | None = None


def apply(chosen: Preferences, status: Status) -> Status:
    """The status to plan with. The gateway's bounds may have changed since the household chose."""
    limits, pump = status.limits, status.equipment.heat_pump
    limits = replace(
        limits,
        max_buy_price=min(limits.max_buy_price, _or(chosen.max_buy_price, limits.max_buy_price)),
        min_sell_price=max(limits.min_sell_price, _or(chosen.min_sell_price, limits.min_sell_price)),
        max_day_cost=min(limits.max_day_cost, _or(chosen.max_day_cost, limits.max_day_cost)),
    )
    if pump:
        least = min(max(_or(chosen.min_c, pump.min_c), pump.min_c), pump.max_c)
        pump = replace(pump, min_c=least, max_c=max(min(_or(chosen.max_c, pump.max_c), pump.max_c), least))
    return replace(status, limits=limits, equipment=replace(status.equipment, heat_pump=pump))


def applied(records: Path, members: list[PlannedHome]) -> list[PlannedHome]:
    """For planning, given the path of the aggregator's database."""
    stored = dict(web_store.table(records, "SELECT home, preferences FROM preferences"))
    return [m._replace(status=apply(_decode(stored[m.home]), m.status)) if m.home in stored else m for m in members]


def held_by(status: Status) -> Preferences:
    limits, pump = status.limits, status.equipment.heat_pump
    comfort = (pump.min_c, pump.max_c) if pump else (None, None)
    return Preferences(limits.max_buy_price, limits.min_sell_price, limits.max_day_cost, *comfort)


def load(db: sqlite3.Connection, home: int) -> Preferences:
    row = db.execute("SELECT preferences FROM preferences WHERE home = ?", (home,)).fetchone()
    return _decode(row[0]) if row else Preferences()


def save(db: sqlite3.Connection, home: int, chosen: Preferences, status: Status | None) -> None:
    """Refuses what would have no effect."""
    if status is None:
        raise PeerwattError("the home's gateway has not reported its own limits yet")
    try:
        for price in (chosen.max_buy_price, chosen.min_sell_price):
            to_price(price or Decimal(0))
        if to_money(chosen.max_day_cost or Decimal(0)) < 0:
            raise ValueError(f"the {LABELS['max_day_cost']} cannot be negative")
    except ValueError as error:
        raise PeerwattError(str(error)) from None
    if (chosen.min_c, chosen.max_c) != (None, None):
        if (pump := status.equipment.heat_pump) is None:
            raise PeerwattError("the home has no heat pump to keep a temperature")
        if not pump.min_c <= _or(chosen.min_c, pump.min_c) <= _or(chosen.max_c, pump.max_c) <= pump.max_c:
            raise PeerwattError(
                f"the temperatures must lie from {pump.min_c:g} to {pump.max_c:g} °C, as the gateway has them, "
                "with the lowest first"
            )
    in_force = asdict(held_by(apply(chosen, status)))
    for name, value in asdict(chosen).items():
        if value is not None and value != in_force[name]:
            raise PeerwattError(f"the {LABELS[name]} cannot go past the gateway's own limit of {in_force[name]}")
    with db:
        db.execute("INSERT OR REPLACE INTO preferences VALUES (?, ?)", (home, msgspec.json.encode(chosen)))


def _decode(stored: bytes | str) -> Preferences:
    return msgspec.json.decode(stored, type=Preferences)


def _or(chosen: N | None, bound: N) -> N:
    return bound if chosen is None else chosen
