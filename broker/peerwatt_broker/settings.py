"""An aggregator's settings file."""

from collections import Counter
from datetime import date
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_chain.jsonrpc import Urls
from peerwatt_market.tariff import Period
from peerwatt_optimizer import cycle
from peerwatt_optimizer.retailer import Bounds
from peerwatt_runtime.mqtt import Broker
from peerwatt_runtime.settings import Endpoint, Section


class TariffSettings(Section, frozen=True):
    """The retailer's prices, for an aggregator that publishes them on its behalf."""

    key: Path
    periods: Annotated[list[Period], Meta(min_length=1)]
    last_day: date | None = None
    game: Bounds | None = None  # The retail prices are then chosen each day, within these.

    def __post_init__(self) -> None:
        start, uses = Counter(period.start for period in self.periods).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"{uses} periods start at {start}")


class AggregatorSettings(Section, frozen=True, kw_only=True):
    key: Path
    database: Path
    deployment: Path
    rpc_url: Urls
    broker: Broker
    api: Endpoint
    tariff: TariffSettings | None = None
    plan_minutes: Annotated[int, Meta(ge=5, le=12 * 60)] = cycle.PLAN_MINUTES  # Before the gate.
    replan_minutes: Annotated[int, Meta(ge=0, le=24 * 60)] = cycle.REPLAN_MINUTES  # 0: never.
    coordinate: bool = True  # False: each home is planned for its own bill alone.
    clock_file: Path | None = None
