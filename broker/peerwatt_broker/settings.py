"""An aggregator's settings file."""

from collections import Counter
from datetime import date
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_market.tariff import Period
from peerwatt_runtime.settings import Endpoint, Section, Url


class TariffSettings(Section, frozen=True):
    """The retailer's prices, for an aggregator that publishes them on its behalf."""

    key: Path
    periods: Annotated[list[Period], Meta(min_length=1)]
    last_day: date | None = None

    def __post_init__(self) -> None:
        start, uses = Counter(period.start for period in self.periods).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"{uses} periods start at {start}")


class AggregatorSettings(Section, frozen=True, kw_only=True):
    key: Path
    database: Path
    deployment: Path
    rpc_url: Url
    broker: Endpoint
    api: Endpoint
    tariff: TariffSettings | None = None
    plan_minutes: Annotated[int, Meta(ge=5, le=12 * 60)] = 55  # Before the gate.
    clock_file: Path | None = None
