"""A gateway's settings file."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, field

from peerwatt_chain.light.trust import Checkpoint
from peerwatt_chain.rpc.jsonrpc import Urls
from peerwatt_edge import modbus
from peerwatt_edge.meters.registers import Address, Register
from peerwatt_edge.meters.topics import Topic, Topics
from peerwatt_market.home import Equipment, Limits
from peerwatt_runtime import settings
from peerwatt_runtime.mqtt import Broker
from peerwatt_runtime.settings import Section

UnitId = Annotated[int, Meta(ge=0, le=255)]
Contacts = tuple[bool, bool]


class ModbusUnitSettings(Section, frozen=True, kw_only=True):
    url: str
    unit: UnitId = 1

    def __post_init__(self) -> None:
        modbus.parse(self.url)


class MeterSource(Section, frozen=True, kw_only=True):
    """A meter: on Modbus with a profile, or on the home's own broker."""

    url: str | None = None
    unit: UnitId = 1
    profile: str | None = None
    topics: Topics | None = None
    invert: bool = False

    def __post_init__(self) -> None:
        if (self.url is None, self.profile is None) != (self.topics is not None,) * 2:
            raise ValueError("a meter needs either url and profile, or topics")
        if self.url is not None:
            modbus.parse(self.url)
        elif self.topics and not self.topics.import_wh + self.topics.export_wh:
            raise ValueError("topics needs import_wh or export_wh")

    @property
    def place(self) -> str:
        return self.topics.all()[0].topic if self.topics else str(self.url)


class MeterSettings(MeterSource, frozen=True, kw_only=True):
    poll_seconds: Annotated[int, Meta(ge=1, le=60)] = 10
    max_power_w: Annotated[int, Meta(ge=100, le=1_000_000)] = 45_000  # Of the supply; no counter runs faster.
    import_only: bool = False
    phases: Literal["netted", "separate"] = "netted"  # How the utility counts, for the totals that are shown.


class ModbusSensor(Register, frozen=True, kw_only=True):
    url: str
    unit: UnitId = 1

    def __post_init__(self) -> None:
        Register.__post_init__(self)
        modbus.parse(self.url)


class Sensor(Section, frozen=True):
    modbus: ModbusSensor | None = None
    mqtt: Topic | None = None

    def __post_init__(self) -> None:
        if (self.modbus is None) == (self.mqtt is None):
            raise ValueError("a sensor needs either modbus or mqtt")


class Watchdog(Section, frozen=True):
    """The holding register that makes a relay module open its contacts when requests stop, and what to write to it."""

    address: Address
    value: Annotated[int, Meta(ge=1, le=65535)]


class Coils(ModbusUnitSettings, frozen=True, kw_only=True):
    addresses: tuple[Address, Address] = (0, 1)
    watchdog: Watchdog | None = None


class Gpio(Section, frozen=True):
    lines: tuple[Address, Address]
    chip: str = "/dev/gpiochip0"
    active_low: bool = False


class SgReadySettings(Section, frozen=True, kw_only=True):
    coils: Coils | None = None
    gpio: Gpio | None = None
    indoor_c: Sensor
    outdoor_c: Sensor | None = None
    energy_wh: Sensor | None = None
    blocked: Contacts = (True, False)
    boost: Contacts = (False, True)  # Both closed may switch the electric back-up heater on.
    dwell_seconds: Annotated[int, Meta(ge=0, le=3600)] = 600

    def __post_init__(self) -> None:
        if (self.coils is None) == (self.gpio is None):
            raise ValueError("the relays need either coils or gpio")

    def sensors(self) -> list[Sensor]:
        return [sensor for sensor in (self.indoor_c, self.outdoor_c, self.energy_wh) if sensor]


class StorageSettings(ModbusUnitSettings, frozen=True, kw_only=True):
    reserve_percent: Annotated[int, Meta(ge=0, le=100)] = 5
    grid_charging: bool = True


class HomeAssistantSettings(Section, frozen=True):
    currency: Annotated[str, Meta(min_length=3, max_length=3)]
    discovery_prefix: Annotated[str, Meta(pattern=r"\A[^+#\x00]+\Z")] = "homeassistant"


class ChainSettings(Section, frozen=True):
    rpc_url: Urls
    allow_unsealed: bool = False
    checkpoint: Checkpoint | None = None


class GatewaySettings(Section, frozen=True, kw_only=True):
    home: Annotated[int, Meta(ge=1, lt=2**32)]
    key: Path
    database: Path
    deployment: Path
    meter: MeterSettings
    solar_meter: MeterSource | None = None
    broker: Broker
    chain: ChainSettings
    limits: Limits
    equipment: Equipment = field(default_factory=Equipment)
    devices: ModbusUnitSettings | None = None
    sg_ready: SgReadySettings | None = None
    sunspec_battery: StorageSettings | None = None
    home_broker: Broker | None = None
    home_assistant: HomeAssistantSettings | None = None
    trust_clock: bool = False
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        equipment = self.equipment
        drivers = self.sg_ready or self.sunspec_battery
        if self.devices and drivers:
            raise ValueError("[devices] drives everything, so it cannot go with [sg_ready] or [sunspec_battery]")
        if self.devices is None:
            if (equipment.battery is None) != (self.sunspec_battery is None):
                raise ValueError("[equipment.battery] goes with a driver: [sunspec_battery] or [devices]")
            if (equipment.heat_pump is None) != (self.sg_ready is None):
                raise ValueError("[equipment.heat_pump] goes with a driver: [sg_ready] or [devices]")
            if others := equipment.ranges_w().keys() - {"battery_w", "heat_pump_w"}:
                raise ValueError(f"[equipment] takes {min(others)} from the plan, which needs a controller, [devices]")
        if self.meter.import_only and (equipment.solar_wp or equipment.battery or equipment.generator):
            raise ValueError("import_only is for a home with no solar, battery or generator")
        if (self.topics() or self.home_assistant) and self.home_broker is None:
            raise ValueError("topics and [home_assistant] need the home's own MQTT broker under [home_broker]")

    @property
    def trust_file(self) -> Path:
        """Where the light client keeps what it has learnt of the validators."""
        return self.database.with_suffix(".trust.json")

    def topics(self) -> list[str]:
        """What the gateway reads on the home's own broker."""
        found = [
            topic for each in (self.meter, self.solar_meter) if each and each.topics for topic in each.topics.all()
        ]
        found += [sensor.mqtt for sensor in (self.sg_ready.sensors() if self.sg_ready else []) if sensor.mqtt]
        return sorted({topic.topic for topic in found})


def load(path: Path) -> GatewaySettings:
    """Like every other path in the file, that of a user's profile starts from the file's folder."""
    loaded = settings.load(path, GatewaySettings)
    for name, source in (("meter", loaded.meter), ("solar_meter", loaded.solar_meter)):
        if source and source.profile and source.profile.lower().endswith(".toml"):
            profile = str(path.parent / Path(source.profile).expanduser())
            loaded = msgspec.structs.replace(loaded, **{name: msgspec.structs.replace(source, profile=profile)})
    return loaded
