"""An aggregator's settings file."""

from datetime import date
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_chain.rpc.jsonrpc import Urls
from peerwatt_files.grid.settings import GridSettings
from peerwatt_files.options import Options
from peerwatt_files.prices import tariffs
from peerwatt_optimizer.zone import cycle
from peerwatt_optimizer.zone.retailer import Bounds
from peerwatt_runtime.mqtt import Broker
from peerwatt_runtime.settings import Endpoint, Section, Url


class PublishedTariffSettings(tariffs.TariffSettings, frozen=True, kw_only=True):
    """The retailer's prices, for an aggregator that publishes them on its behalf."""

    key: Path
    last_day: date | None = None
    game: Bounds | None = None  # The retail prices are then chosen each day, within these.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.game and self.retail:
            raise ValueError("the game chooses the retail prices, so there can be no feed of them")


class WeatherSettings(Options, frozen=True, kw_only=True):
    """The `[weather]` table: a file or a URL that holds the forecast."""

    file: Path | None = None
    url: Url | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.file is None) == (self.url is None):
            raise ValueError("give either `file` or `url`")


class WebSettings(Endpoint, frozen=True, kw_only=True):
    """The `[api]` table: where and how the pages and the API are served."""

    name: Annotated[str, Meta(min_length=1, max_length=80)] = "Peerwatt"
    currency: Annotated[str, Meta(max_length=4)] = ""  # A sign to put before amounts.
    proxy: str | None = None  # The address from which the reverse proxy, which does TLS, connects.
    operator_key: Path | None = None
    requests_per_minute: Annotated[int, Meta(ge=1, le=1_000_000)] = 600  # From one address.

    def __post_init__(self) -> None:
        if self.proxy is not None:
            ip_address(self.proxy)
        elif not _is_loopback(self.host):
            raise ValueError(f"on {self.host}, passwords would travel in the clear; use a TLS proxy and set `proxy`")


class AggregatorSettings(Section, frozen=True, kw_only=True):
    """The whole of `aggregator.toml`."""

    key: Path
    database: Path
    deployment: Path
    rpc_url: Urls
    broker: Broker
    api: WebSettings
    zones: tuple[Annotated[int, Meta(ge=1)], ...] = ()  # Those that this aggregator serves. Left out: all.
    history: Path | None = None  # A folder of meter exports named by home, such as 3.csv, for the first forecasts.
    tariff: PublishedTariffSettings | None = None
    weather: WeatherSettings | None = None
    grid: GridSettings = GridSettings()
    plan_minutes: Annotated[int, Meta(ge=5, le=12 * 60)] = cycle.PLAN_MINUTES  # Before the gate.
    replan_minutes: Annotated[int, Meta(ge=0, le=24 * 60)] = cycle.REPLAN_MINUTES  # 0: never.
    coordinate: bool = True  # False: each home is planned for its own bill alone.
    clock_file: Path | None = None


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
