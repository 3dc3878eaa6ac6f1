"""Opens the meter that a settings file describes, and checks what it gives."""

from dataclasses import dataclass, replace

from peerwatt_edge.meters import profile
from peerwatt_edge.meters.sunspec import SunSpecMeter
from peerwatt_edge.meters.topics import TopicCache, TopicMeter
from peerwatt_edge.meters.values import Meter, MeterValues
from peerwatt_edge.modbus import ModbusBus, ModbusBuses
from peerwatt_edge.settings import MeterSettings, MeterSource
from peerwatt_runtime.errors import PeerwattError


@dataclass(frozen=True)
class _Inverted:
    meter: Meter

    def read(self) -> MeterValues:
        return self.meter.read().inverted()


def on_bus(bus: ModbusBus, unit: int, name: str, *, solar: bool = False) -> Meter:
    if name == profile.SUNSPEC:
        return SunSpecMeter(bus, unit, solar=solar)
    return profile.ProfiledMeter(bus, unit, profile.load(name))


def open_meter(source: MeterSource, buses: ModbusBuses, board: TopicCache, *, solar: bool = False) -> Meter:
    meter = (
        TopicMeter(board, source.topics)
        if source.topics
        else on_bus(buses.at(str(source.url)), source.unit, str(source.profile), solar=solar)
    )
    return _Inverted(meter) if source.invert else meter


def read_grid(meter: Meter, settings: MeterSettings) -> tuple[int, int, MeterValues]:
    """The import and export counters, without which nothing is counted, and the rest."""
    values = meter.read()
    import_wh, export_wh = values.import_wh, 0 if settings.import_only else values.export_wh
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
    """Production is the export of a solar meter."""
    values = meter.read()
    if values.export_wh is None:
        raise PeerwattError(f"no production counter: {values.missing.get('export_wh')}")
    return values
