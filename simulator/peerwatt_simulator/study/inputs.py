"""Gathers what a scenario names, measured or generated, into series that every case of the study shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_chain.deploying.settings import MAX_SEATS
from peerwatt_files.grid.carbon import read_carbon
from peerwatt_files.grid.feeder import read_feeder
from peerwatt_files.grid.limits import read_limits
from peerwatt_files.grid.settings import GridSettings, IntensityFile
from peerwatt_files.meters.history import MeterHistory, read_homes
from peerwatt_files.options import as_keys, as_settings
from peerwatt_files.prices.prices import Side, read_prices
from peerwatt_files.weather import read_weather
from peerwatt_market.addons.allowances import RegisteredGenerator
from peerwatt_market.home import Equipment, Limits
from peerwatt_market.tariff import Tariff, time_of_use
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import generated, measured
from peerwatt_simulator.homes.home import TICK_SECONDS
from peerwatt_simulator.study.grid_model import GridInputs
from peerwatt_simulator.study.scenario import FileSource, Group, Scenario

_GAP_DAYS = 14
_SOLAR_YIELD = 0.85  # Of a roof's rating, at 1000 W/m2 on level ground.


@dataclass(frozen=True)
class HomeInputs:
    """Its series, like the weather's, have a value for each tick of the scenario's slots and one after them."""

    number: int
    name: str
    equipment: Equipment
    limits: Limits
    load_w: Array
    solar_w: Array
    generator: RegisteredGenerator | None = None


@dataclass(frozen=True)
class Inputs:
    """One retailer's."""

    scenario: Scenario
    zones: list[list[HomeInputs]]
    outdoor_c: Array
    irradiance: Array
    tariffs: list[Tariff]  # Of the market days. Under a game, only the export prices count.
    grid: GridInputs | None = None

    @property
    def households(self) -> list[HomeInputs]:
        return [household for zone in self.zones for household in zone]


@dataclass(frozen=True)
class _Meter:
    name: str
    load_w: Array
    solar_w: Array | float = 0.0  # What the readings already hold.
    solar_w_per_wp: Array | None = None
    solar_wp: int = 0


def gather(scenario: Scenario, progress: Callable[[str], None]) -> tuple[list[Inputs], list[str]]:
    """Returns each retailer's inputs, and notes on where they come from."""
    progress("Reading the inputs")
    reader = _Reader(scenario)
    with as_settings():
        tariffs = reader.tariffs()
        outdoor_c, irradiance, solar_w_per_wp = reader.weather()
        meters = reader.meters(progress)
    groups = [group for group in scenario.homes for _ in range(group.count)]
    groups = groups or [Group(equipment=Equipment(solar_wp=meter.solar_wp)) for meter in meters]
    if len(groups) > len(meters):
        raise PeerwattError(f"[[homes]] count {len(groups)}, but only {len(meters)} meters cover the study's days")
    if len(groups) < len(meters):
        reader.notes.append(f"The first {len(groups)} of {len(meters)} meters are used.")
    zones = scenario.retailers * scenario.zones
    if not zones <= len(groups) <= zones * MAX_SEATS:
        raise PeerwattError(f"{len(groups)} homes cannot fill {zones} zones of 1 to {MAX_SEATS} homes each")

    households = []
    for number, (group, meter) in enumerate(zip(groups, meters, strict=False), 1):
        roof = solar_w_per_wp if meter.solar_w_per_wp is None else meter.solar_w_per_wp
        solar_w = meter.solar_w + group.equipment.solar_wp * roof
        given = group.generator
        generator = RegisteredGenerator(given.intensity_g_per_kwh, round(given.baseline_kwh * 1000)) if given else None
        households.append(
            HomeInputs(number, meter.name, group.equipment, group.limits, meter.load_w, solar_w, generator)
        )
    with as_settings():
        grid = reader.grid(len(households))
    dealt = [households[zone::zones] for zone in range(zones)]
    count = scenario.retailers
    outdoor_c = outdoor_c if reader.outdoor_c is None else reader.outdoor_c
    return [Inputs(scenario, dealt[r::count], outdoor_c, irradiance, tariffs, grid) for r in range(count)], reader.notes


class _Reader:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._calendar, self._slots = scenario, scenario.calendar, scenario.slots()
        self._ticks = self._calendar.slot_seconds // TICK_SECONDS
        ticks, zone = range(self._slots.start * self._ticks, self._slots.stop * self._ticks + 1), scenario.timezone
        self._times = [datetime.fromtimestamp(tick * TICK_SECONDS, ZoneInfo(zone)) for tick in ticks]
        self._first_slot = self._calendar.day(scenario.first_day).start
        self.notes: list[str] = []
        self.outdoor_c: Array | None = None  # Where the meters bring their own.

    def tariffs(self) -> list[Tariff]:
        given, days = self._scenario.tariff, self._scenario.market_days()
        slots = range(days[0].start, days[-1].stop)
        fixed = time_of_use(given.periods, self._calendar, slots) if given.periods else [Tariff(0, 0)] * len(slots)
        retail = self._prices(given.retail, "import", slots) if given.retail else [t.retail for t in fixed]
        export = self._prices(given.export, "export", slots) if given.export else [t.export for t in fixed]
        if given.game:
            self.notes.append("Retail prices: each retailer's game against the first market's homes, for every case.")
        return list(map(Tariff, retail, export))

    def grid(self, homes: int) -> GridInputs | None:
        scenario, given = self._scenario, self._scenario.grid
        if given == GridSettings():
            return None
        feeder = read_feeder(given.feeder, range(1, homes + 1)) if given.feeder else None
        windows = read_limits(given.limits, scenario.timezone, range(1, scenario.zones + 1)) if given.limits else []
        self.notes.append(f"Feeder: from {given.feeder.name}." if given.feeder else "Feeder: none; a zone is one bus.")
        slots = range(self._first_slot, self._slots.stop)
        if not isinstance(source := given.intensity, IntensityFile):
            return GridInputs(feeder, windows, None if source is None else np.full(len(slots), source))
        carbon = read_carbon(source.path, source)
        self.notes.append(" ".join([f"Grid intensity: from {source.path.name}.", *carbon.notes]))
        if None in (found := carbon.g_per_kwh(self._calendar, slots)):
            local = self._calendar.local(slots[found.index(None)])
            raise PeerwattError(f"{source.path} has no intensity for {local:%d %B %Y, %H:%M}")
        return GridInputs(feeder, windows, np.array(found))

    def weather(self) -> tuple[Array, Array, Array]:
        """The temperature, the irradiance, and the watts from each watt of panels."""
        if (source := self._scenario.weather) is None:
            made = generated.GeneratedWeather(self._scenario.seed)
            solar = self._sampled(made.solar_w_per_wp)
            self.notes.append("Weather and solar: generated.")
            return self._sampled(made.outdoor_c), solar * 1000 / _SOLAR_YIELD, solar
        weather = read_weather(source.path, source)
        self._note("Weather", source, weather.notes)
        self.notes.append(f"Solar: modelled as {_SOLAR_YIELD:.0%} of the rating at 1000 W/m² on level ground.")
        if source.known_ahead:
            self.notes.append("The planner knew the weather ahead, which no forecast does.")
        series = []
        for name, read in (("temperature", weather.outdoor_c), ("irradiance", weather.irradiance_w_m2)):
            values, _ = self._filled(read(self._calendar, self._window(source)))
            if np.isnan(values).any():
                raise self._missing(source, name, self._times[int(np.isnan(values).argmax())])
            series.append(values)
        return series[0], series[1], series[1] * _SOLAR_YIELD / 1000

    def meters(self, progress: Callable[[str], None]) -> list[_Meter]:
        scenario = self._scenario
        if (source := scenario.meters) is None:
            self.notes.append("Load: generated.")
            meters, count = [], sum(group.count for group in scenario.homes)
            for home in range(1, count + 1):
                progress(f"Generating home {home} of {count}")
                meters.append(_Meter(f"Home {home}", self._sampled(partial(generated.load_w, scenario.seed, home))))
            return meters
        if measured.is_citylearn(source.path):
            return self._citylearn(source)
        histories = read_homes(source.path, source)
        self._note("Load", source, sorted({as_keys(note) for each in histories.values() for note in each.notes})[:8])
        meters = [meter for name, history in histories.items() if (meter := self._meter(name, history, source))]
        if not meters:
            raise self._missing(source, "meter with readings", self._times[0])
        return meters

    def _meter(self, name: str, history: MeterHistory, source: FileSource) -> _Meter | None:
        calendar, window = self._calendar, self._window(source)
        gross = "load" in history.flows and "generation" in history.flows
        if gross or not {"import", "export"} & set(history.flows):
            wh, filled = self._filled(history.wh("load", calendar, window))
            solar_wh = self._filled(history.wh("generation", calendar, window))[0] if gross else np.zeros_like(wh)
        else:
            net_wh, filled = self._filled(history.net_wh(calendar, window))
            wh, solar_wh = np.maximum(net_wh, 0), np.maximum(-net_wh, 0)
        if np.isnan(wh + solar_wh).any():
            self.notes.append(f"{name} is left out: some of the study is over {_GAP_DAYS} days from its readings.")
            return None
        if not gross and solar_wh.any():
            self.notes.append(f"{name}: its export counts as its solar; what it used of its own is not known.")
        if filled > 0.01 * (self._slots.stop - self._first_slot):
            self.notes.append(f"{name}: {filled} slots without a reading took that of the nearest day.")
        return _Meter(name, wh / calendar.slot_hours, solar_wh / calendar.slot_hours)

    def _citylearn(self, source: FileSource) -> list[_Meter]:
        meters = []
        for path in measured.files_in(source.path):
            home = measured.read(path)
            assert home.solar_w_per_wp and home.outdoor_c and home.solar_wp is not None  # noqa: PT018
            roof = self._sampled(home.solar_w_per_wp)
            meters.append(_Meter(path.stem, self._sampled(home.load_w), 0.0, roof, home.solar_wp))
        if self._scenario.weather is None and home.outdoor_c:
            self.outdoor_c = self._sampled(home.outdoor_c)
            self.notes.remove("Weather and solar: generated.")
        self.notes.append(f"Homes: {home.label}.")
        return meters

    def _prices(self, source: FileSource, side: Side, slots: range) -> list[int]:
        prices, shift = read_prices(source.path, source, side), self._shift(source)
        self._note(f"{side.capitalize()} prices", source, prices.notes)
        found = prices.by_slot(self._calendar, range(slots.start + shift, slots.stop + shift))
        if None in found:
            raise self._missing(source, "price", self._calendar.local(slots[found.index(None)]))
        return [price or 0 for price in found]

    def _sampled(self, series: Callable[[datetime], float]) -> Array:
        return np.array([series(time) for time in self._times])

    def _shift(self, source: FileSource) -> int:
        """In slots. It is whole weeks, so that a weekend stays a weekend."""
        year = self._scenario.first_day.year
        weeks = round((date(source.year or year, 1, 1) - date(year, 1, 1)).days / 7)
        return weeks * 7 * 24 * 60 // self._calendar.slot_minutes

    def _window(self, source: FileSource) -> range:
        """The source's slots for the study, and on either side those that may fill a gap."""
        margin, shift = _GAP_DAYS * 24 * 60 // self._calendar.slot_minutes, self._shift(source)
        return range(self._slots.start + shift - margin, self._slots.stop + shift + margin + 1)

    def _filled(self, window: Sequence[float | None]) -> tuple[Array, int]:
        """By tick, with each gap taken from the nearest day, the earlier first. Also counts the market days' gaps."""
        day, count = 24 * 60 // self._calendar.slot_minutes, len(self._slots) + 1
        known = np.array(window, dtype=float)
        values = known[_GAP_DAYS * day :][:count]
        gaps = int(np.isnan(values[self._first_slot - self._slots.start : -1]).sum())
        for days in sorted(range(-_GAP_DAYS, _GAP_DAYS + 1), key=abs):
            values = np.where(np.isnan(values), known[(_GAP_DAYS + days) * day :][:count], values)
        return np.repeat(values, self._ticks)[: len(self._times)], gaps

    def _note(self, what: str, source: FileSource, notes: list[str]) -> None:
        laid = f", its {source.year} laid over the study's days" if source.year else ""
        self.notes.append(" ".join([f"{what}: from {source.path.name}{laid}.", *notes]))

    def _missing(self, source: FileSource, what: str, local: datetime) -> PeerwattError:
        remedy = "change the study's days, or name the year of the data with `year`"
        return PeerwattError(f"{source.path} has no {what} for {local:%d %B %Y, %H:%M}; {remedy}")
