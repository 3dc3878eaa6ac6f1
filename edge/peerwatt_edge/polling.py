"""One round of the home's meters and devices."""

from dataclasses import dataclass

from peerwatt_edge.devices.drivers import HomeDrivers
from peerwatt_edge.household import HomeHardware
from peerwatt_edge.meters import sources
from peerwatt_edge.meters.sources import GridMeterSettings
from peerwatt_edge.meters.values import MeterValues
from peerwatt_edge.readings.apportion import Sample
from peerwatt_market.home import DeviceState
from peerwatt_runtime.clock import Clock
from peerwatt_runtime.errors import Problems

_MAX_READ_SECONDS = 20


@dataclass(frozen=True)
class PollResult:
    """What one round found; None for whatever did not answer."""

    sample: Sample | None = None  # Timed by uptime.
    state: DeviceState | None = None
    solar_w: int | None = None


def poll(
    household: HomeHardware, settings: GridMeterSettings, devices: HomeDrivers, uptime: Clock, problems: Problems
) -> PollResult:
    """Reads the grid meter, the solar meter and the devices once. Failures go to `problems`, and are not raised."""
    began = uptime()
    grid = None
    solar = MeterValues()
    with problems.watch("meter"):
        grid = sources.read_grid(household.meter, settings)
    if abs(uptime() - began) > _MAX_READ_SECONDS:
        grid = None  # Nobody can say which moment these counters belong to.
    if household.solar_meter:
        with problems.watch("solar meter"):
            solar = sources.read_solar(household.solar_meter)
    solar_w = None if solar.power_w is None else -solar.power_w
    devices_wh, state = devices.read()
    if grid is None:
        return PollResult(None, state, solar_w)
    import_wh, export_wh, values = grid
    sample = Sample(
        time=began if values.uptime is None else values.uptime,
        import_wh=import_wh,
        export_wh=export_wh,
        power_w=values.power_w,
        devices_wh=devices_wh,
        solar_wh=solar.export_wh,
        resolution_wh=values.resolution_wh,
        setup=f"invert={settings.invert} import_only={settings.import_only}",
        serial=values.serial,
    )
    return PollResult(sample, state, solar_w)
