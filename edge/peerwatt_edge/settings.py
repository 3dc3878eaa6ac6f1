"""A gateway's settings file."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from peerwatt_edge import modbus
from peerwatt_market.home import Equipment, Limits
from peerwatt_runtime.settings import Endpoint, Section, Url


class Unit(Section, frozen=True, kw_only=True):
    url: str
    unit: Annotated[int, Meta(ge=0, le=255)] = 1

    def __post_init__(self) -> None:
        modbus.parse(self.url)


class MeterSettings(Unit, frozen=True, kw_only=True):
    profile: str
    poll_seconds: Annotated[int, Meta(ge=1, le=60)] = 10
    max_power_w: Annotated[int, Meta(ge=100, le=1_000_000)] = 45_000  # Of the supply; no counter runs faster.


class ChainSettings(Section, frozen=True):
    rpc_url: Url
    allow_unsealed: bool = False


class GatewaySettings(Section, frozen=True, kw_only=True):
    home: Annotated[int, Meta(ge=1, lt=2**32)]
    key: Path
    database: Path
    deployment: Path
    meter: MeterSettings
    broker: Endpoint
    chain: ChainSettings
    limits: Limits
    equipment: Equipment = field(default_factory=Equipment)
    devices: Unit | None = None
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        if self.equipment.controllable and self.devices is None:
            raise ValueError("a battery or heat pump under [equipment] needs its controller under [devices]")
