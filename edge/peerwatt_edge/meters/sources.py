"""The meters of a settings file: where each is read from, how it is opened, and what it must give."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta

from peerwatt_edge import modbus
from peerwatt_edge.meters import profile
from peerwatt_edge.meters.sunspec import SunSpecMeter
from peerwatt_edge.meters.topics import MeterTopics, Topic, TopicCache, TopicMeter
from peerwatt_edge.meters.values import Meter, MeterValues
from peerwatt_edge.modbus import ModbusBus, ModbusBuses, UnitId
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.settings import Section


@dataclass(frozen=True)
class ModbusSource:
    """A meter that is a unit on a Modbus link, and is read by a profile."""

    url: str
    unit: int
    profile: str

    def __post_init__(self) -> None:
        modbus.parse(self.url)

    @property
    def place(self) -> str:
        """Its link."""
        return self.url

    def subscriptions(self) -> list[Topic]:
        """None: it needs nothing from the home's own broker."""
        return []

    def open(self, buses: ModbusBuses, cache: TopicCache, *, solar: bool) -> Meter:
        """The meter, on the connection that it shares with the link's other units."""
        return on_bus(buses.at(self.url), self.unit, self.profile, solar=solar)


@dataclass(frozen=True)
class MqttSource:
    """A meter whose values another program publishes on the home's own broker."""

    topics: MeterTopics

    def __post_init__(self) -> None:
        if not self.topics.import_wh and not self.topics.export_wh:
            raise ValueError("topics needs import_wh or export_wh")

    @property
    def place(self) -> str:
        """Its first topic."""
        return self.topics.all()[0].topic

    def subscriptions(self) -> list[Topic]:
        """The topics of all its quantities."""
        return list(self.topics.all())

    def open(self, buses: ModbusBuses, cache: TopicCache, *, solar: bool) -> Meter:
        """The meter, which reads what has arrived in the cache."""
        return TopicMeter(cache, self.topics)


MeterSource = ModbusSource | MqttSource


class MeterSettings(Section, frozen=True, kw_only=True):
    """The keys that `[meter]` and `[solar_meter]` share."""

    url: str | None = None
    unit: UnitId = 1
    profile: str | None = None
    topics: MeterTopics | None = None
    invert: bool = False

    def __post_init__(self) -> None:
        _ = self.source  # Raises if the keys describe none.

    @property
    def source(self) -> MeterSource:
        """Where the meter is read from. The file has no tag for that, so the keys that it gives decide."""
        match self.url, self.profile, self.topics:
            case str(url), str(name), None:
                return ModbusSource(url, self.unit, name)
            case None, None, MeterTopics() as topics:
                return MqttSource(topics)
        raise ValueError("a meter needs either url and profile, or topics")

    @property
    def place(self) -> str:
        """Where the meter is read from, in a word for people."""
        return self.source.place

    def relative_to(self, folder: Path) -> Self:
        """These settings, with the path of a user's own profile starting from `folder`."""
        if self.profile is None or not profile.is_path(self.profile):
            return self
        return msgspec.structs.replace(self, profile=str(folder / Path(self.profile).expanduser()))


class GridMeterSettings(MeterSettings, frozen=True, kw_only=True):
    """`[meter]`: the meter between the home and the grid, which is the only one that moves money."""

    poll_seconds: Annotated[int, Meta(ge=1, le=60)] = 10
    max_power_w: Annotated[int, Meta(ge=100, le=1_000_000)] = 45_000  # Of the supply; no counter runs faster.
    import_only: bool = False
    phases: Literal["netted", "separate"] = "netted"  # How the utility counts, for the totals that are shown.


@dataclass(frozen=True)
class _Inverted:
    meter: Meter

    def read(self) -> MeterValues:
        return self.meter.read().inverted()


def on_bus(bus: ModbusBus, unit: int, name: str, *, solar: bool = False) -> Meter:
    """The meter at a unit, by the name of its profile. With `solar`, a SunSpec device's inverter is preferred."""
    if name == profile.SUNSPEC:
        return SunSpecMeter(bus, unit, solar=solar)
    return profile.ProfiledMeter(bus, unit, profile.load(name))


def open_meter(settings: MeterSettings, buses: ModbusBuses, cache: TopicCache, *, solar: bool = False) -> Meter:
    """The meter that a table describes, turned round if it says `invert`. Nothing is sent until it is read."""
    meter = settings.source.open(buses, cache, solar=solar)
    return _Inverted(meter) if settings.invert else meter


def read_grid(meter: Meter, settings: GridMeterSettings) -> tuple[int, int, MeterValues]:
    """The import and export counters, without which nothing is counted, and the rest."""
    values = meter.read()
    import_wh = values.import_wh
    export_wh = 0 if settings.import_only else values.export_wh
    if import_wh is None:
        raise PeerwattError(f"no import counter: {values.missing.get('import_wh')}")
    if export_wh is None:
        raise PeerwattError(
            f"no export counter: {values.missing.get('export_wh')}; if this home never exports, set import_only = true"
        )
    if abs(values.power_w or 0) > settings.max_power_w:
        values = replace(values, power_w=None)
    return import_wh, export_wh, values


def read_solar(meter: Meter) -> MeterValues:
    """Reads a solar meter, whose production is its export. It raises if that counter is missing."""
    values = meter.read()
    if values.export_wh is None:
        raise PeerwattError(f"no production counter: {values.missing.get('export_wh')}")
    return values
