"""Gathers what a scenario names, measured or generated, into series that every case of the study shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from peerwatt_chain.deploying.settings import MAX_SEATS
from peerwatt_files.grid.carbon import read_carbon
from peerwatt_files.grid.feeder import read_feeder
from peerwatt_files.grid.limits import read_limits
from peerwatt_files.grid.settings import GridSettings, IntensityFile
from peerwatt_files.options import as_settings
from peerwatt_files.prices.prices import PriceSide, read_prices
from peerwatt_files.weather import read_weather
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.home import Equipment, Limits
from peerwatt_market.tariff import Tariff, time_of_use
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import generated
from peerwatt_simulator.study.grid_model import GridInputs
from peerwatt_simulator.study.reading.exports import Exports
from peerwatt_simulator.study.reading.meters import HomeSeries, Load, read_load
from peerwatt_simulator.study.reading.provenance import Provenance
from peerwatt_simulator.study.reading.timeline import Timeline, not_covered, source_note
from peerwatt_simulator.study.scenario import FileSource, HomeGroup, Scenario, WeatherFile

_SOLAR_YIELD = 0.85  # Of a roof's rating, at 1000 W/m2 on level ground.


@dataclass(frozen=True)
class HomeInputs:
    """One home of a study. Its series, like the weather's, have a value for each tick of the `Timeline`."""

    number: int
    name: str
    equipment: Equipment
    limits: Limits
    load_w: Array
    solar_w: Array
    generator: RegisteredGenerator | None = None
    meters: list[str] = field(default_factory=list)  # The names of its files.


@dataclass(frozen=True)
class RetailerInputs:
    """One retailer's homes, with their weather and prices. Each retailer is simulated by itself."""

    scenario: Scenario
    zones: list[list[HomeInputs]]
    outdoor_c: Array
    irradiance: Array
    tariffs: list[Tariff]  # Of the market days. Under a game, only the export prices count.
    grid: GridInputs | None = None

    @property
    def households(self) -> list[HomeInputs]:
        """Its homes, zone by zone."""
        return [household for zone in self.zones for household in zone]


class _Weather(NamedTuple):
    outdoor_c: Array
    irradiance: Array
    solar_w_per_wp: Array


def gather(
    scenario: Scenario, progress: Callable[[str], None], exports: Exports | None = None
) -> tuple[list[RetailerInputs], Provenance]:
    """Reads or generates all that a scenario names. Returns each retailer's inputs, and where they come from.

    A caller that has read the scenario's meters already passes those `exports`.
    """
    progress("Reading the inputs")
    timeline = Timeline(scenario)
    provenance = Provenance()
    with as_settings():
        tariffs = _tariffs(scenario, timeline, provenance.notes)
        load = read_load(scenario, timeline, provenance, progress, exports)
        if scenario.weather:
            weather = _measured_weather(scenario.weather, timeline, provenance.notes)
        else:
            weather = _weather_without_file(scenario, load, timeline, provenance)

    households = _households(scenario, load.homes, weather, provenance)
    used, readings = load.homes[: len(households)], len(households) * len(timeline.market_slots)
    provenance.has_solar = any(home.solar_w.any() for home in households)
    provenance.filled_share = sum(home.gaps for home in used) / readings
    provenance.estimated_share = sum(home.estimates for home in used) / readings
    zone_count = scenario.retailers * scenario.zones
    if not zone_count <= len(households) <= zone_count * MAX_SEATS:
        raise PeerwattError(f"{len(households)} homes cannot fill {zone_count} zones of 1 to {MAX_SEATS} homes each")
    with as_settings():
        grid = _grid(scenario, len(households), provenance.notes)
    # Homes are dealt to the zones in turn, and zones to the retailers.
    zones = [households[zone::zone_count] for zone in range(zone_count)]
    retailers = []
    for first in range(scenario.retailers):
        own_zones = zones[first :: scenario.retailers]
        retailers.append(RetailerInputs(scenario, own_zones, weather.outdoor_c, weather.irradiance, tariffs, grid))
    return retailers, provenance


def _households(
    scenario: Scenario, series: list[HomeSeries], weather: _Weather, provenance: Provenance
) -> list[HomeInputs]:
    """Gives the scenario's `[[homes]]` the series in their order. Without any, each series is a home as it stands."""
    groups = [group for group in scenario.homes for _ in range(group.count)]
    if not groups:
        groups = [HomeGroup(equipment=Equipment(solar_wp=home.solar_wp)) for home in series]
    if len(groups) > len(series):
        raise PeerwattError(f"[[homes]] count {len(groups)}, but only {len(series)} meters cover the study's days")
    if len(groups) < len(series):
        unused = [home.name for home in series[len(groups) :]]
        provenance.leave_out(unused, f"the scenario's [[homes]] take only the first {len(groups)} of {len(series)}")

    households = []
    for number, (group, home) in enumerate(zip(groups, series, strict=False), 1):
        roof = weather.solar_w_per_wp if home.solar_w_per_wp is None else home.solar_w_per_wp
        solar_w = home.solar_w + group.equipment.solar_wp * roof
        generator = None
        if given := group.generator:
            generator = RegisteredGenerator(given.intensity_g_per_kwh, round(given.baseline_kwh * 1000))
        households.append(
            HomeInputs(number, home.name, group.equipment, group.limits, home.load_w, solar_w, generator, home.meters)
        )
    return households


def _tariffs(scenario: Scenario, timeline: Timeline, notes: list[str]) -> list[Tariff]:
    given, slots = scenario.tariff, timeline.market_slots
    fixed = time_of_use(given.periods, timeline.calendar, slots) if given.periods else [Tariff(0, 0)] * len(slots)
    retail = _prices(given.retail, "import", timeline, notes) if given.retail else [each.retail for each in fixed]
    export = _prices(given.export, "export", timeline, notes) if given.export else [each.export for each in fixed]
    if given.game:
        notes.append("Retail prices: each retailer's game against the first market's homes, for every case.")
    return list(map(Tariff, retail, export))


def _prices(source: FileSource, side: PriceSide, timeline: Timeline, notes: list[str]) -> list[int]:
    prices = read_prices(source.path, source, side)
    notes.append(source_note(f"{side.capitalize()} prices", source, prices.notes))
    slots, shift = timeline.market_slots, timeline.shift(source)
    found = prices.by_slot(timeline.calendar, range(slots.start + shift, slots.stop + shift))
    if None in found:
        raise not_covered(source, "price", timeline.calendar.local(slots[found.index(None)]))
    return [price for price in found if price is not None]


def _weather_without_file(scenario: Scenario, load: Load, timeline: Timeline, provenance: Provenance) -> _Weather:
    nothing = np.zeros(len(timeline.times))
    if load.outdoor_c is not None:  # Such homes bring their own sun too.
        return _Weather(load.outdoor_c, nothing, nothing)
    if not scenario.has_equipment:  # Nothing then depends on the weather.
        return _Weather(nothing, nothing, nothing)
    made = generated.GeneratedWeather(scenario.seed)
    solar_w_per_wp = timeline.sample(made.solar_w_per_wp)
    provenance.notes.append("Weather and solar: generated.")
    provenance.weather_is_generated = True
    return _Weather(timeline.sample(made.outdoor_c), solar_w_per_wp * 1000 / _SOLAR_YIELD, solar_w_per_wp)


def _measured_weather(source: WeatherFile, timeline: Timeline, notes: list[str]) -> _Weather:
    def complete(name: str, window: list[float | None]) -> Array:
        values = timeline.fill(window).values
        if (unknown := np.isnan(values)).any():
            raise not_covered(source, name, timeline.times[int(unknown.argmax())])
        return values

    weather = read_weather(source.path, source)
    notes.append(source_note("Weather", source, weather.notes))
    notes.append(f"Solar: modelled as {_SOLAR_YIELD:.0%} of the rating at 1000 W/m² on level ground.")
    if source.known_ahead:
        notes.append("The planner knew the weather ahead, which no forecast does.")
    outdoor_c = complete("temperature", weather.outdoor_c(timeline.calendar, timeline.window(source)))
    irradiance = complete("irradiance", weather.irradiance_w_m2(timeline.calendar, timeline.window(source)))
    return _Weather(outdoor_c, irradiance, irradiance * _SOLAR_YIELD / 1000)


def _grid(scenario: Scenario, homes: int, notes: list[str]) -> GridInputs | None:
    given = scenario.grid
    if given == GridSettings():
        return None
    feeder = read_feeder(given.feeder, range(1, homes + 1)) if given.feeder else None
    windows = read_limits(given.limits, scenario.timezone, range(1, scenario.zones + 1)) if given.limits else []
    notes.append(f"Feeder: from {given.feeder.name}." if given.feeder else "Feeder: none; a zone is one bus.")
    return GridInputs(feeder, windows, _grid_intensity(scenario, notes))


def _grid_intensity(scenario: Scenario, notes: list[str]) -> Array | None:
    """In grams per kWh, for each slot of the market days."""
    source, slots = scenario.grid.intensity, scenario.market_slots()
    if source is None:
        return None
    if not isinstance(source, IntensityFile):
        return np.full(len(slots), source)
    carbon = read_carbon(source.path, source)
    notes.append(" ".join([f"Grid intensity: from {source.path.name}.", *carbon.notes]))
    found = carbon.g_per_kwh(scenario.calendar, slots)
    if None in found:
        local = scenario.calendar.local(slots[found.index(None)])
        raise PeerwattError(f"{source.path} has no intensity for {local:%d %B %Y, %H:%M}")
    return np.array(found)
