"""The load of a study's homes: generated, or from meter exports, or from the CityLearn set."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from peerwatt_files.options import Options, flags_to_keys
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.homes import generated, measured
from peerwatt_simulator.study import workers
from peerwatt_simulator.study.reading.connection import HomeMeters
from peerwatt_simulator.study.reading.exports import Exports, read_exports
from peerwatt_simulator.study.reading.grouping import group_into_homes
from peerwatt_simulator.study.reading.provenance import Provenance, listing
from peerwatt_simulator.study.reading.timeline import GAP_DAYS, Timeline, not_covered, source_note
from peerwatt_simulator.study.scenario import MeterFolder, Scenario

_MOST_REMARKS = 8
_NOTABLE_GAPS, _WORRYING_GAPS = 0.01, 0.1  # Of a home's slots.
_GENERATED_PER_JOB = 5  # Homes.
_WORTH_PROCESSES = 3000  # Generated home-days.


@dataclass(frozen=True)
class HomeSeries:
    """What is known of one home before the scenario gives it equipment, tick by tick."""

    name: str
    load_w: Array
    solar_w: Array | float = 0.0  # What the readings already hold.
    solar_w_per_wp: Array | None = None  # Of its own roof, where that was measured.
    solar_wp: int = 0
    meters: list[str] = field(default_factory=list)
    gaps: int = 0  # The slots of the market days that were filled from another day.
    estimates: int = 0  # Those that its files mark as estimated.


@dataclass(frozen=True)
class Load:
    """All homes' series."""

    homes: list[HomeSeries]
    outdoor_c: Array | None = None  # Where the data bring their own.


def read_load(
    scenario: Scenario,
    timeline: Timeline,
    provenance: Provenance,
    progress: Callable[[str], None],
    exports: Exports | None = None,
) -> Load:
    """Reads the scenario's `[meters]`, unless its `exports` are given. With no meters, it generates each load."""
    source = scenario.meters
    if source is None:
        return _generated(scenario, provenance, progress)
    if measured.is_citylearn(source.path):
        return _citylearn(source, timeline, provenance)
    if exports is None:
        options = Options(**{key: getattr(source, key) for key in Options.__struct_fields__})
        exports = read_exports(source.path, options, progress, subfolders=source.subfolders, skip=source.leave_out)
    return _measured(source, _without_left_out(source, exports, provenance), timeline, provenance)


def _generated(scenario: Scenario, provenance: Provenance, progress: Callable[[str], None]) -> Load:
    numbers = range(1, sum(group.count for group in scenario.homes) + 1)
    starts = range(0, len(numbers), _GENERATED_PER_JOB)
    batches = workers.run_jobs(
        [partial(_generate, scenario, numbers[start : start + _GENERATED_PER_JOB]) for start in starts],
        lambda done: progress(f"Generating homes: {done} of {len(numbers)}"),
        worth_processes=len(numbers) * scenario.days >= _WORTH_PROCESSES,
    )
    provenance.notes.append("Load: generated.")
    provenance.load_is_generated = True
    return Load([home for batch in batches for home in batch])


def _generate(scenario: Scenario, numbers: range, done: workers.StepDone) -> list[HomeSeries]:
    timeline, homes = Timeline(scenario), []
    for number in numbers:
        homes.append(HomeSeries(f"Home {number}", timeline.sample(partial(generated.load_w, scenario.seed, number))))
        done()
    return homes


def _citylearn(source: MeterFolder, timeline: Timeline, provenance: Provenance) -> Load:
    homes = []
    for path in measured.files_in(source.path):
        home = measured.read(path)
        assert home.solar_w_per_wp and home.solar_wp is not None  # noqa: PT018
        load_w, roof = timeline.sample(home.load_w), timeline.sample(home.solar_w_per_wp)
        homes.append(HomeSeries(path.stem, load_w, solar_w_per_wp=roof, solar_wp=home.solar_wp, meters=[path.stem]))
    provenance.notes.append(f"Homes: {home.label}.")
    return Load(homes, timeline.sample(home.outdoor_c) if home.outdoor_c else None)


def _without_left_out(source: MeterFolder, exports: Exports, provenance: Provenance) -> Exports:
    """Notes all that is in the folder and not in the study. A file that cannot be read must be under `leave_out`."""
    for file, cause in exports.refusals.items():
        if file not in source.leave_out:
            raise PeerwattError(f"{source.path / file}: {cause}")
    for name, reason in source.leave_out.items():
        provenance.leave_out([name], reason or "the scenario says so")
    provenance.leave_out(exports.other_files, "a study reads only CSV, Excel, XML, JSON and zip files")
    too_deep = "it does not look that deep" if source.subfolders else "it needs `subfolders = true` under [meters]"
    provenance.leave_out(exports.other_folders, f"a study could read the files in there, but {too_deep}")
    kept = {
        name: history
        for name, history in exports.histories.items()
        if name not in source.leave_out and exports.file_of[name] not in source.leave_out
    }
    if not kept:
        raise PeerwattError(f"`leave_out` names every export in {source.path}")
    return replace(exports, histories=kept)


def _measured(source: MeterFolder, exports: Exports, timeline: Timeline, provenance: Provenance) -> Load:
    provenance.notes.append(source_note("Load", source, _remarks(exports)))
    meters_by_home = group_into_homes(exports, source.homes, provenance)
    homes = [home for meters in meters_by_home if (home := _series_of(meters, source, timeline, provenance))]
    if not homes:
        raise not_covered(source, "meter with readings", timeline.times[0])
    return Load(homes)


def _remarks(exports: Exports) -> list[str]:
    """What the reader assumed, each with the files that it concerns unless that is all of them."""
    names_by_note = defaultdict(list)
    for name, history in exports.histories.items():
        for note in history.notes:
            names_by_note[flags_to_keys(note)].append(name)
    remarks = [
        note if len(names) == len(exports.histories) else f"{listing(names)}: {note}"
        for note, names in names_by_note.items()
    ]
    if (more := len(remarks) - _MOST_REMARKS) > 0:
        remarks[_MOST_REMARKS:] = [f"There are {more} more remarks; `peerwatt history FILE` shows those on one file."]
    return remarks


def _series_of(home: HomeMeters, source: MeterFolder, timeline: Timeline, provenance: Provenance) -> HomeSeries | None:
    """None if its meters do not cover the study."""
    calendar, window = timeline.calendar, timeline.window(source)
    history = home.meters[0].history
    knows_generation = len(home.meters) == 1 and "load" in history.flows and "generation" in history.flows
    if knows_generation:
        load_wh, gaps = timeline.fill(history.wh("load", calendar, window))
        solar_wh = timeline.fill(history.wh("generation", calendar, window)).values
    else:
        net_wh, gaps = timeline.fill(home.net_wh(calendar, window))
        load_wh, solar_wh = np.maximum(net_wh, 0), np.maximum(-net_wh, 0)
    if np.isnan(load_wh + solar_wh).any():
        provenance.leave_out([home.name], f"some of the study is over {GAP_DAYS} days from its readings")
        return None
    if not knows_generation and solar_wh.any():
        provenance.notes.append(f"{home.name}: its export counts as its solar; what it used of its own is not known.")
    slots, shift = timeline.market_slots, timeline.shift(source)
    if gaps > _NOTABLE_GAPS * len(slots):
        tell = provenance.warn if gaps > _WORRYING_GAPS * len(slots) else provenance.notes.append
        tell(f"{home.name}: {gaps} slots without a reading took that of the nearest day ({gaps / len(slots):.0%}).")
    return HomeSeries(
        home.name,
        load_wh / calendar.slot_hours,
        solar_wh / calendar.slot_hours,
        meters=[meter.name.text for meter in home.meters],
        gaps=gaps,
        estimates=home.estimated_slots(calendar, range(slots.start + shift, slots.stop + shift)),
    )
