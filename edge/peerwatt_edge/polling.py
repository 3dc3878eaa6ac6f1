"""One round of the home's meters and devices."""

from dataclasses import dataclass

from peerwatt_edge.devices.drivers import Devices
from peerwatt_edge.household import HomeHardware
from peerwatt_edge.meters import sources
from peerwatt_edge.meters.values import MeterValues
from peerwatt_edge.readings.apportion import Sample
from peerwatt_edge.settings import MeterSettings
from peerwatt_market.home import DeviceState
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import Problems

_MAX_READ_SECONDS = 20


@dataclass(frozen=True)
class Polled:
    sample: Sample | None = None  # Timed by uptime.
    state: DeviceState | None = None
    solar_w: int | None = None


def poll(
    household: HomeHardware, settings: MeterSettings, devices: Devices, uptime: Clock, problems: Problems
) -> Polled:
    began, grid, solar = uptime(), None, MeterValues()
    with problems.watch("meter"):
        grid = sources.read_grid(household.meter, settings)
    if abs(uptime() - began) > _MAX_READ_SECONDS:
        grid = None  # Nobody can say which moment these counters belong to.
    if household.solar_meter:
        with problems.watch("solar meter"):
            solar = sources.read_solar(household.solar_meter)
    solar_w = solar.power_w and -solar.power_w
    devices_wh, state = devices.read()
    if grid is None:
        return Polled(None, state, solar_w)
    import_wh, export_wh, values = grid
    sample = Sample(
        began if values.uptime is None else values.uptime,
        import_wh,
        export_wh,
        values.power_w,
        devices_wh,
        solar.export_wh,
        values.resolution_wh,
        f"invert={settings.invert} import_only={settings.import_only}",
        values.serial,
    )
    return Polled(sample, state, solar_w)
