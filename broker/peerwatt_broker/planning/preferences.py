"""What a household chooses on its page. That can only narrow the limits which its gateway holds."""

from dataclasses import asdict
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.gateways import PlannedHome
from peerwatt_broker.records.web.web_store import Preferences, member_preferences, store_preferences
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


def narrowed(chosen: Preferences, status: Status) -> Status:
    """A gateway's status with its limits narrowed by a choice. Its bounds may have changed since that was made."""
    limits, pump = status.limits, status.equipment.heat_pump
    limits = replace(
        limits,
        max_buy_price=min(limits.max_buy_price, _chosen_or(chosen.max_buy_price, limits.max_buy_price)),
        min_sell_price=max(limits.min_sell_price, _chosen_or(chosen.min_sell_price, limits.min_sell_price)),
        max_day_cost=min(limits.max_day_cost, _chosen_or(chosen.max_day_cost, limits.max_day_cost)),
    )
    if pump:
        lowest_c = _clamped(_chosen_or(chosen.min_c, pump.min_c), pump.min_c, pump.max_c)
        highest_c = _clamped(_chosen_or(chosen.max_c, pump.max_c), lowest_c, pump.max_c)
        pump = replace(pump, min_c=lowest_c, max_c=highest_c)
    return replace(status, limits=limits, equipment=replace(status.equipment, heat_pump=pump))


def narrowed_homes(aggregator_database: Path, homes: list[PlannedHome]) -> list[PlannedHome]:
    """The homes as they are to be planned: each with its gateway's limits narrowed by its household's choice."""
    chosen = member_preferences(aggregator_database, [each.home for each in homes])
    return [
        each._replace(status=narrowed(chosen[each.home], each.status)) if each.home in chosen else each
        for each in homes
    ]


def of_gateway(status: Status) -> Preferences:
    """The limits in a gateway's status, in the form in which a household chooses them."""
    limits, pump = status.limits, status.equipment.heat_pump
    comfort = (pump.min_c, pump.max_c) if pump else (None, None)
    return Preferences(limits.max_buy_price, limits.min_sell_price, limits.max_day_cost, *comfort)


def save(db: Database, home: int, chosen: Preferences, status: Status | None) -> None:
    """Stores a household's choice in the pages' database. Refuses one that would have no effect."""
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
        if not pump.min_c <= _chosen_or(chosen.min_c, pump.min_c) <= _chosen_or(chosen.max_c, pump.max_c) <= pump.max_c:
            raise PeerwattError(
                f"the temperatures must lie from {pump.min_c:g} to {pump.max_c:g} °C, as the gateway has them, "
                "with the lowest first"
            )
    in_force = asdict(of_gateway(narrowed(chosen, status)))
    for name, value in asdict(chosen).items():
        if value is not None and value != in_force[name]:
            raise PeerwattError(f"the {LABELS[name]} cannot go past the gateway's own limit of {in_force[name]}")
    with transaction(db):
        store_preferences(db, home, chosen)


def _chosen_or(chosen: N | None, bound: N) -> N:
    return bound if chosen is None else chosen


def _clamped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
