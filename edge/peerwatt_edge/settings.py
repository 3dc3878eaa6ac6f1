"""A gateway's settings file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
from msgspec import Meta, field

from peerwatt_chain.light.trust import Checkpoint
from peerwatt_chain.rpc.jsonrpc import Urls
from peerwatt_edge.devices import registry
from peerwatt_edge.devices.interface import DriverSettings
from peerwatt_edge.meters.sources import GridMeterSettings, MeterSettings
from peerwatt_market.home import Equipment, Limits
from peerwatt_runtime import settings
from peerwatt_runtime.mqtt import Broker
from peerwatt_runtime.settings import Section

if TYPE_CHECKING:
    _DriverTables = Section
else:
    # An optional table for each kind of driver that has registered itself.
    _DriverTables = msgspec.defstruct(
        "_DriverTables",
        [(kind.table, kind | None, None) for kind in registry.kinds()],
        bases=(Section,),
        frozen=True,
        kw_only=True,
    )


class HomeAssistantSettings(Section, frozen=True):
    """`[home_assistant]`: how the gateway shows itself there."""

    currency: Annotated[str, Meta(min_length=3, max_length=3)]
    discovery_prefix: Annotated[str, Meta(pattern=r"\A[^+#\x00]+\Z")] = "homeassistant"


class ChainSettings(Section, frozen=True):
    """`[chain]`: the nodes to ask, and what the light client may take on trust."""

    rpc_url: Urls
    allow_unsealed: bool = False
    checkpoint: Checkpoint | None = None


class GatewaySettings(_DriverTables, frozen=True, kw_only=True):
    """The whole file. Beside these keys, it has an optional table for each kind of driver."""

    home: Annotated[int, Meta(ge=1, lt=2**32)]
    key: Path
    database: Path
    deployment: Path
    meter: GridMeterSettings
    solar_meter: MeterSettings | None = None
    broker: Broker
    chain: ChainSettings
    limits: Limits
    equipment: Equipment = field(default_factory=Equipment)
    home_broker: Broker | None = None
    home_assistant: HomeAssistantSettings | None = None
    trust_clock: bool = False
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        registry.check_coverage(self.drivers(), self.equipment)
        if self.meter.import_only and (self.equipment.solar_wp or self.equipment.can_export_in_the_dark):
            raise ValueError("import_only is for a home with no solar, battery or generator")
        if (self.subscriptions() or self.home_assistant) and self.home_broker is None:
            raise ValueError("topics and [home_assistant] need the home's own MQTT broker under [home_broker]")

    @property
    def trust_file(self) -> Path:
        """Where the light client keeps what it has learnt of the validators."""
        return self.database.with_suffix(".trust.json")

    def drivers(self) -> list[DriverSettings]:
        """The drivers' tables that the file has."""
        return [table for kind in registry.kinds() if (table := getattr(self, kind.table))]

    def subscriptions(self) -> list[str]:
        """The topics that the gateway reads on the home's own broker."""
        topics = self.meter.source.subscriptions()
        if self.solar_meter:
            topics += self.solar_meter.source.subscriptions()
        for driver in self.drivers():
            topics += driver.subscriptions()
        return sorted({topic.topic for topic in topics})


def load(path: Path) -> GatewaySettings:
    """Reads the file. Like every other path in it, that of a user's profile starts from the file's folder."""
    loaded = settings.load(path, GatewaySettings)
    solar_meter = loaded.solar_meter.relative_to(path.parent) if loaded.solar_meter else None
    return msgspec.structs.replace(loaded, meter=loaded.meter.relative_to(path.parent), solar_meter=solar_meter)
