"""The load of a study's homes: generated, or from meter exports, or from the CityLearn set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from peerwatt_files.meters.history import MeterHistory, read_homes
from peerwatt_files.options import flags_to_keys
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.homes import generated, measured
from peerwatt_simulator.study.reading.timeline import GAP_DAYS, Timeline, not_covered, source_note
from peerwatt_simulator.study.scenario import FileSource, Scenario

_MOST_REMARKS = 8


@dataclass(frozen=True)
class HomeSeries:
    """What is known of one home before the scenario gives it equipment, tick by tick."""

    name: str
    load_w: Array
    solar_w: Array | float = 0.0  # What the readings already hold.
    solar_w_per_wp: Array | None = None  # Of its own roof, where that was measured.
    solar_wp: int = 0


@dataclass(frozen=True)
class Load:
    """All homes' series, and notes on where they come from."""

    homes: list[HomeSeries]
    notes: list[str]
    outdoor_c: Array | None = None  # Where the data bring their own, and the scenario names no weather.


def read_load(scenario: Scenario, timeline: Timeline, progress: Callable[[str], None]) -> Load:
    """Reads the scenario's `[meters]`, or without them generates a load for each of its homes."""
    if scenario.meters is None:
        return _generated(scenario, timeline, progress)
    if measured.is_citylearn(scenario.meters.path):
        return _citylearn(scenario.meters, timeline, with_weather=scenario.weather is None)
    return _exports(scenario.meters, timeline)


def _generated(scenario: Scenario, timeline: Timeline, progress: Callable[[str], None]) -> Load:
    count = sum(group.count for group in scenario.homes)
    homes = []
    for number in range(1, count + 1):
        progress(f"Generating home {number} of {count}")
        homes.append(HomeSeries(f"Home {number}", timeline.sample(partial(generated.load_w, scenario.seed, number))))
    return Load(homes, ["Load: generated."])


def _citylearn(source: FileSource, timeline: Timeline, *, with_weather: bool) -> Load:
    homes = []
    for path in measured.files_in(source.path):
        home = measured.read(path)
        assert home.solar_w_per_wp and home.solar_wp is not None  # noqa: PT018
        roof = timeline.sample(home.solar_w_per_wp)
        homes.append(HomeSeries(path.stem, timeline.sample(home.load_w), solar_w_per_wp=roof, solar_wp=home.solar_wp))
    outdoor_c = timeline.sample(home.outdoor_c) if with_weather and home.outdoor_c else None
    return Load(homes, [f"Homes: {home.label}."], outdoor_c)


def _exports(source: FileSource, timeline: Timeline) -> Load:
    histories = read_homes(source.path, source)
    remarks = sorted({flags_to_keys(note) for history in histories.values() for note in history.notes})
    notes = [source_note("Load", source, remarks[:_MOST_REMARKS])]
    homes = []
    for name, history in histories.items():
        if home := _home(name, history, source, timeline, notes):
            homes.append(home)
    if not homes:
        raise not_covered(source, "meter with readings", timeline.times[0])
    return Load(homes, notes)


def _home(
    name: str, history: MeterHistory, source: FileSource, timeline: Timeline, notes: list[str]
) -> HomeSeries | None:
    """None if the history does not cover the study. Whatever is odd about it is added to `notes`."""
    calendar, window = timeline.calendar, timeline.window(source)
    knows_generation = "load" in history.flows and "generation" in history.flows
    if knows_generation:
        load_wh, gaps = timeline.fill(history.wh("load", calendar, window))
        solar_wh = timeline.fill(history.wh("generation", calendar, window)).values
    elif "import" in history.flows or "export" in history.flows:
        net_wh, gaps = timeline.fill(history.net_wh(calendar, window))
        load_wh, solar_wh = np.maximum(net_wh, 0), np.maximum(-net_wh, 0)
    else:
        load_wh, gaps = timeline.fill(history.wh("load", calendar, window))
        solar_wh = np.zeros_like(load_wh)
    if np.isnan(load_wh + solar_wh).any():
        notes.append(f"{name} is left out: some of the study is over {GAP_DAYS} days from its readings.")
        return None
    if not knows_generation and solar_wh.any():
        notes.append(f"{name}: its export counts as its solar; what it used of its own is not known.")
    if gaps > 0.01 * len(timeline.market_slots):
        notes.append(f"{name}: {gaps} slots without a reading took that of the nearest day.")
    return HomeSeries(name, load_wh / calendar.slot_hours, solar_wh / calendar.slot_hours)
