"""Finds which of a folder's meters belong to one home.

Many grid operators hand out a home's consumption and its feed-in as two files. Taken for two homes, they would trade
with each other, and the study would report a saving that nobody makes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from peerwatt_files.meters.history import MeterHistory
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_optimizer.linear import Array
from peerwatt_runtime.errors import PeerwattError
from peerwatt_simulator.study.reading.connection import HomeMeters, NamedMeter
from peerwatt_simulator.study.reading.exports import Exports
from peerwatt_simulator.study.reading.names import FileName
from peerwatt_simulator.study.reading.provenance import Provenance, listing

HOW_TO_SETTLE = (
    "To say which files are one home, name them alike, as in 'Elm 3 consumption.csv' and 'Elm 3 feed-in.csv', "
    "or list them under [meters.homes] in the scenario."
)

_NOTHING_WH = 2
_LEAST_SLOTS_OF_EXPORT = 12  # For the readings alone to tell whose a feed-in is.
_CLEARLY_LESS = 0.5
_WORST_MISFIT = 0.3
_SEAM_SECONDS = 2 * 24 * 3600  # By how much the downloads of two months may overlap, or miss each other.

_Group = list[NamedMeter]
_Key = Callable[[NamedMeter], Hashable]


def slot_minutes_for(histories: Iterable[MeterHistory]) -> SlotMinutes:
    """The shortest slot for which every meter has readings of its own."""
    longest = max(history.interval_minutes for history in histories)
    if longest <= 15:
        return 15
    return 30 if longest <= 30 else 60


def group_into_homes(exports: Exports, listed: Mapping[str, list[str]], provenance: Provenance) -> list[HomeMeters]:
    """Puts every meter into exactly one home, in the order of the files, and notes why.

    `listed` has the homes whose files the scenario names. The others go by the files' names, then by the metering
    point's id, and last by the readings.
    """
    calendar = Calendar(slot_minutes_for(exports.histories.values()), "UTC")
    as_read = [_named_meter(name, history) for name, history in exports.histories.items()]
    meters = [
        _use_or_feed_in(meter, as_read, calendar, provenance) if meter.name.text in exports.daylight_use else meter
        for meter in as_read
    ]
    homes = _listed_homes(meters, exports.file_of, listed)
    taken = {meter for home in homes for meter in home.meters}

    grouping = _Grouping([meter for meter in meters if meter not in taken])
    grouping.join_by_name()
    grouping.join_by_metering_point()
    grouping.join_by_readings(calendar)
    grouping.join_by_hints()
    grouping.doubt_what_is_left()

    place = {meter: i for i, meter in enumerate(meters)}
    groups = [sorted(group, key=place.__getitem__) for group in grouping.groups]
    uses_of_name = Counter([*listed, *map(_home_name, groups)])
    for group in groups:
        name = _home_name(group)
        homes.append(HomeMeters(name if name and uses_of_name[name] == 1 else _consumption(group).name.text, group))
    homes.sort(key=lambda home: min(place[meter] for meter in home.meters))
    for home in homes:
        _note_joined(home, provenance)
    for doubt in grouping.doubts:
        provenance.warn(doubt)
    if grouping.doubts:
        provenance.warn(HOW_TO_SETTLE)
    return homes


class _Grouping:
    def __init__(self, meters: list[NamedMeter]) -> None:
        self.groups = [[meter] for meter in meters]
        self.doubts: list[str] = []

    def join_by_name(self) -> None:
        """From the strictest key to the loosest, so that a loose one cannot undo what a strict one tells apart."""
        named = [group for group in self.groups if group[0].name.key_without_dates]
        nameless, self.groups = [group for group in self.groups if group not in named], named
        self._join_alike(lambda meter: meter.name.key_without_last_flow, _fit_together)
        self._join_alike(lambda meter: meter.name.key_without_flows, _fit_together)
        self._join_alike(lambda meter: meter.name.key_without_dates, _fit_together)
        self._join_alike(lambda meter: meter.name.key_without_month, _follow_each_other)
        self._join_alike(lambda meter: meter.name.key_without_folder, _repeat_each_other)
        self._join_alike(lambda meter: meter.name.key_without_folder, _are_two_directions)
        self._join_alike(lambda meter: meter.name.key_without_ids, _are_two_directions)
        self._join_alike(lambda meter: meter.name.key_of_folder, _fit_together)
        self.groups += nameless

    def join_by_metering_point(self) -> None:
        """A file that was copied under another home's name stays that home's, and is doubted later."""
        for alike in self._alike(lambda meter: meter.metering_point):
            copied = len({_fingerprint(group[0]) for group in alike}) < len(alike)
            if _fit_together(alike) and not (copied and all(group[0].name.key_without_ids for group in alike)):
                self._join(alike)

    def join_by_readings(self, calendar: Calendar) -> None:
        """Joins a feed-in to the one consumption that stops while it flows, as happens behind one connection."""
        feeders = [HomeMeters("", group) for group in self.groups if _only_gives(group)]
        feeders = [feeder for feeder in feeders if "export" in feeder.flows]  # A roof's whole yield is no such thing.
        users = [HomeMeters("", group) for group in self.groups if _only_takes(group)]
        if not (feeders and users):
            return
        spans = [feeder.slots(calendar) for feeder in feeders]
        slots = range(min(span.start for span in spans), max(span.stop for span in spans))
        imports_wh = [user.net_wh(calendar, slots) for user in users]
        exports_wh = [-feeder.net_wh(calendar, slots) for feeder in feeders]
        misfits = np.array([[_misfit(taken, given) for taken in imports_wh] for given in exports_wh])
        pairs = [[users[column].meters, feeders[row].meters] for row, column in _clear_pairs(misfits)]
        self._guess(pairs, "the consumption stops whenever the other feeds in")

    def join_by_hints(self) -> None:
        """Joins files whose names name no home, and a feed-in to the one consumption that shares its name in part."""
        keys: list[_Key] = [
            lambda meter: not meter.name.key_without_dates and (meter.name.key_without_last_flow,),
            lambda meter: not meter.name.key_without_dates,
        ]
        for key in keys:
            self._guess(list(filter(_fit_together, self._alike(key))), "their names differ only in flows and dates")
        for feeder in list(filter(_only_gives, self.groups)):
            users = [group for group in self.groups if _only_takes(group) and _share_a_name(group[0], feeder[0])]
            if len(users) == 1:
                self._guess([[users[0], feeder]], "their names are partly alike")

    def doubt_what_is_left(self) -> None:
        if copies := self._alike(_fingerprint):
            sets = listing(" = ".join(f"'{group[0].name.text}'" for group in alike) for alike in copies)
            self.doubts.append(f"Some homes have the very same readings: {sets}. If one is a copy, take it out.")
        for alike in self._alike(lambda meter: meter.metering_point):
            if not _fit_together(alike):
                self._keep_apart(alike, "state the same metering point")
        for alike in self._alike(lambda meter: meter.name.key_without_flows):
            self._keep_apart(alike, "are named like one home")
        if any(map(_only_takes, self.groups)) and (alone := list(filter(_only_gives, self.groups))):
            self.doubts.append(
                f"Feed-in with no consumption was taken as a plant of its own: {_names(alone)}. If it is one of the "
                "homes', that home's saving is split over two rows, and may count trade with itself."
            )

    def _alike(self, key: _Key) -> list[list[_Group]]:
        """The sets of two or more groups that share a key. An empty key is like no other, and no group is in two."""
        by_key = defaultdict(list)
        for group in self.groups:
            for value in dict.fromkeys(filter(None, map(key, group))):
                by_key[value].append(group)
        found: list[list[_Group]] = []
        seen: set[int] = set()
        for alike in by_key.values():
            if len(alike) > 1 and seen.isdisjoint(map(id, alike)):
                seen.update(map(id, alike))
                found.append(alike)
        return found

    def _join_alike(self, key: _Key, belong_together: Callable[[list[_Group]], bool]) -> None:
        for alike in filter(belong_together, self._alike(key)):
            self._join(alike)

    def _join(self, groups: list[_Group]) -> None:
        self.groups = [group for group in self.groups if group not in groups]
        self.groups.append([meter for group in groups for meter in group])

    def _guess(self, homes: list[list[_Group]], reason: str) -> None:
        if homes:
            each = "each " if len(homes) > 1 else ""
            self.doubts.append(f"{'; '.join(map(_names, homes))} were {each}taken as one home, since {reason}.")
        for groups in homes:
            self._join(groups)

    def _keep_apart(self, groups: list[_Group], likeness: str) -> None:
        self.doubts.append(
            f"{_names(groups)} {likeness}, but have different readings of the same flow. They were taken as separate "
            "homes."
        )


def _named_meter(name: str, history: MeterHistory) -> NamedMeter:
    if set(history.flows) == {"load"}:
        history = replace(history, flows={"import": history.flows["load"]})
    return NamedMeter(FileName(name), history)


def _use_or_feed_in(
    meter: NamedMeter, meters: list[NamedMeter], calendar: Calendar, provenance: Provenance
) -> NamedMeter:
    """Decides on a file that is headed as use but flows only by day. Some portals head feed-in so too."""
    name, slots = meter.name, meter.history.slots(calendar)
    namesakes = (other for other in meters if other.name.key_without_dates == name.key_without_dates)
    if name.says_outward:
        reason = "it is named so"
    elif any(_misfit(other.net_wh(calendar, slots), meter.net_wh(calendar, slots)) < np.inf for other in namesakes):
        reason = "a consumption of like name stops while it flows"
    else:
        provenance.warn(
            f"{name.text} reads nothing at night, as a feed-in does, but was taken as consumption. "
            "If it is feed-in, put that word in the file's name."
        )
        return meter
    provenance.warn(
        f"{name.text} was taken as feed-in, which its heading does not say: it reads nothing at night, and {reason}."
    )
    return NamedMeter(name, replace(meter.history, flows={"export": meter.history.flows["import"]}))


def _listed_homes(
    meters: list[NamedMeter], file_of: Mapping[str, str], listed: Mapping[str, list[str]]
) -> list[HomeMeters]:
    home_of: dict[NamedMeter, str] = {}
    for home, files in listed.items():
        for file in files:
            named = [meter for meter in meters if file in (meter.name.text, file_of[meter.name.text])]
            if not named:
                raise PeerwattError(f"[meters.homes] gives {home!r} the file {file!r}, which is not among those read")
            for meter in named:
                if home_of.setdefault(meter, home) != home:
                    raise PeerwattError(f"[meters.homes] gives {file!r} to both {home_of[meter]!r} and {home!r}")
    return [HomeMeters(home, [meter for meter, owner in home_of.items() if owner == home]) for home in listed]


def _pairs(groups: list[_Group]) -> Iterable[tuple[NamedMeter, NamedMeter]]:
    return ((one, other) for first, second in combinations(groups, 2) for one in first for other in second)


def _fit_together(groups: list[_Group]) -> bool:
    """Whether they can be one home: no two of their meters give different readings of the same flow."""
    return all(
        not one.flows & other.flows or one.name.part != other.name.part or one.continues(other)
        for one, other in _pairs(groups)
    )


def _follow_each_other(groups: list[_Group]) -> bool:
    """Whether each begins about where the one before ends, as the downloads of one month after another do."""
    spans = [[meter.history.span for meter in group] for group in groups]
    ends = sorted((min(start for start, _ in own), max(end for _, end in own)) for own in spans)
    return all(
        start > earlier_start and abs(start - earlier_end) <= min(_SEAM_SECONDS, (earlier_end - earlier_start) / 2)
        for (earlier_start, earlier_end), (start, _) in pairwise(ends)
    ) and _fit_together(groups)


def _repeat_each_other(groups: list[_Group]) -> bool:
    """Whether they hold the same flows with the same readings, as a folder of older downloads does."""
    return len({HomeMeters("", group).flows for group in groups}) == 1 and _fit_together(groups)


def _are_two_directions(groups: list[_Group]) -> bool:
    return len(groups) == 2 and any(map(_only_takes, groups)) and any(map(_only_gives, groups))


def _only_takes(group: _Group) -> bool:
    return all(meter.flows == {"import"} for meter in group)


def _only_gives(group: _Group) -> bool:
    return all("import" not in meter.flows for meter in group)


def _share_a_name(one: NamedMeter, other: NamedMeter) -> bool:
    """Whether all the words of one name are in the other, as with "Meier" and "Meier family"."""
    fewer, more = sorted((set(meter.name.key_without_ids.split()) for meter in (one, other)), key=len)
    return bool(fewer) and fewer <= more


def _fingerprint(meter: NamedMeter) -> Hashable:
    """Equal for two files with the same readings. None for a file of zeros."""
    totals_kwh = meter.history.import_kwh, meter.history.export_kwh
    return (meter.history.span, totals_kwh) if any(totals_kwh) else None


def _misfit(import_wh: Array, export_wh: Array) -> float:
    """How far two meters are from being the two directions of one connection, of which just one flows at a time.

    It is infinite unless the import stops altogether during most of the export, and seldom otherwise.
    """
    known = np.isfinite(import_wh + export_wh)
    import_wh, export_wh = import_wh[known], export_wh[known].clip(0)
    exporting, stopped = export_wh > _NOTHING_WH, import_wh <= _NOTHING_WH
    if exporting.sum() < _LEAST_SLOTS_OF_EXPORT or exporting.all():
        return np.inf
    if export_wh[stopped].sum() < export_wh.sum() / 3 or stopped[~exporting].mean() > 1 / 4:
        return np.inf
    both_flow = np.average(import_wh, weights=export_wh) / import_wh.mean()
    neither_flows = (stopped & ~exporting).sum() / exporting.sum()
    return misfit if (misfit := float(both_flow + neither_flows)) <= _WORST_MISFIT else np.inf


def _clear_pairs(misfits: Array) -> Iterator[tuple[int, int]]:
    """The rows and columns that fit each other clearly better than any other that is still unpaired.

    Other homes with roofs import little in the same sun, so to be the best fit is not enough.
    """
    while True:
        for row, column in enumerate(misfits.argmin(axis=1).tolist()):
            rivals = np.concatenate([np.delete(misfits[row], column), np.delete(misfits[:, column], row)])
            if misfits[row, column] < _CLEARLY_LESS * rivals.min(initial=np.inf):
                yield row, column
                misfits[row], misfits[:, column] = np.inf, np.inf
                break
        else:
            return


def _consumption(group: _Group) -> NamedMeter:
    return next((meter for meter in group if "import" in meter.flows), group[0])


def _home_name(group: _Group) -> str:
    """A lone file's name, or what the names of several have in common. It may be empty."""
    name = _consumption(group).name
    if name.key_of_folder and not name.key_without_folder:
        return name.text.rpartition("/")[0]
    if len(group) > 1 and len({meter.name.key_of_folder for meter in group}) > 1:
        return FileName(name.text.rpartition("/")[2]).home
    return name.text if len(group) == 1 else name.home_shared_with([meter.name for meter in group])


def _note_joined(home: HomeMeters, provenance: Provenance) -> None:
    if len(home.meters) == 1:
        return
    provenance.notes.append(f"{home.name} is one home, from {_names([home.meters])}.")
    if home.unused:
        provenance.notes.append(f"{home.name}: {_names([home.unused])} is not needed, as the feed-in is metered.")
    elif {"generation", "import"} <= home.flows:
        provenance.warn(
            f"{home.name} has a file of what its panels made, but none of its feed-in. Its consumption was taken as "
            "all that it used. If that is only what it drew from the grid, put its feed-in file in the folder."
        )


def _names(groups: list[_Group]) -> str:
    return listing(f"'{meter.name.text}'" for group in groups for meter in group)
