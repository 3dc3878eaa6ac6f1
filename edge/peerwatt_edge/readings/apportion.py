"""Shares what counters have advanced between two moments among the slots that it spans."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from msgspec import Struct

from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality

NEAR_SECONDS = 60  # A slot is measured only if a sample lies this close to each of its ends.

_COARSE_WH = 50  # 200 W over a quarter of an hour.
_MOST_SIDE_W = 100_000


class Sample(Struct, frozen=True, omit_defaults=True):
    """A home's counters at one moment. It is stored as JSON, so its fields keep their names."""

    time: float
    import_wh: int
    export_wh: int
    power_w: int | None = None
    devices_wh: int | None = None  # This counter and the next inform the plan, and never move money.
    solar_wh: int | None = None
    resolution_wh: int = 1
    setup: str = ""  # The settings that decide what the counters mean.
    serial: str | None = None
    stale: bool = False  # The counters stand in for ones that had slipped back.

    @property
    def counters(self) -> tuple[int, int]:
        """The two counters that move money: import and export."""
        return self.import_wh, self.export_wh

    @property
    def coarse(self) -> bool:
        """Whether the counters move in steps too large to measure a slot by."""
        return self.resolution_wh >= _COARSE_WH

    def is_same_meter(self, other: "Sample") -> bool:
        """Whether the two samples' counters can be compared. An unknown serial number matches any."""
        return self.setup == other.setup and (self.serial == other.serial or None in (self.serial, other.serial))


class PartialSlot(Struct, frozen=True):
    """A slot's energy so far."""

    import_wh: int = 0
    export_wh: int = 0
    devices_wh: int | None = 0
    solar_wh: int | None = 0
    quality: Quality = Quality.MEASURED

    @property
    def net_wh(self) -> int:
        """Import minus export."""
        return self.import_wh - self.export_wh

    def plus(self, more: "PartialSlot") -> "PartialSlot":
        """The sum of two stretches, with the worse of their qualities. An unknown part leaves its sum unknown."""
        return PartialSlot(
            self.import_wh + more.import_wh,
            self.export_wh + more.export_wh,
            None if self.devices_wh is None or more.devices_wh is None else self.devices_wh + more.devices_wh,
            None if self.solar_wh is None or more.solar_wh is None else self.solar_wh + more.solar_wh,
            max(self.quality, more.quality),
        )


class SlotEnergy(NamedTuple):
    """A completed slot, and its energy."""

    slot: int
    energy: PartialSlot


def share(
    open_slot: PartialSlot, samples: Sequence[Sample], calendar: Calendar, at_best: Quality = Quality.MEASURED
) -> tuple[PartialSlot, list[SlotEnergy]]:
    """Adds the advance from the first sample to the last to the slots that it spans.

    Returns the open slot and the completed ones. A slot's rounding goes to the next.

    A fine counter's advance is shared by time, and a coarse one's by the power that was measured meanwhile.
    """
    first, last = samples[0], samples[-1]
    slots = range(calendar.slot_at(first.time), calendar.slot_at(last.time))
    cuts = [first.time, *map(calendar.end, slots), last.time]
    imports = _split(last.import_wh - first.import_wh, _weights(samples, cuts, 1))
    exports = _split(last.export_wh - first.export_wh, _weights(samples, cuts, -1))
    devices = _split_side_counter(first.devices_wh, last.devices_wh, cuts, signed=True)
    solar = _split_side_counter(first.solar_wh, last.solar_wh, cuts, signed=False)

    def is_guessed(cut: float) -> bool:
        return first.stale or last.stale or min(cut - first.time, last.time - cut) > NEAR_SECONDS

    completed = []
    for index, (start, end) in enumerate(pairwise(cuts)):
        quality = at_best if end > start else Quality.MEASURED
        if last.coarse or (index > 0 and is_guessed(start)) or (index < len(slots) and is_guessed(end)):
            quality = max(quality, Quality.ESTIMATED)
        open_slot = open_slot.plus(PartialSlot(imports[index], exports[index], devices[index], solar[index], quality))
        if index < len(slots):
            completed.append(SlotEnergy(slots[index], open_slot))
            open_slot = PartialSlot()
    return open_slot, completed


def _durations(cuts: Sequence[float]) -> list[float]:
    return [end - start for start, end in pairwise(cuts)]


def _weights(samples: Sequence[Sample], cuts: Sequence[float], direction: int) -> list[float]:
    if not samples[-1].coarse or len(cuts) == 2:
        return _durations(cuts)
    weights = [0.0] * (len(cuts) - 1)
    for earlier, later in pairwise(samples):
        powers = [max(0, direction * each.power_w) for each in (earlier, later) if each.power_w is not None]
        if not powers:
            return _durations(cuts)
        for index, (start, end) in enumerate(pairwise(cuts)):
            weights[index] += max(0, min(end, later.time) - max(start, earlier.time)) * sum(powers) / len(powers)
    return weights if any(weights) else _durations(cuts)


def _split(amount: int, weights: Sequence[float]) -> list[int]:
    total, so_far, marks = sum(weights), 0.0, [0]
    for weight in weights[:-1]:
        so_far += weight
        marks.append(round(amount * so_far / total))
    return [after - before for before, after in pairwise([*marks, amount])]


def _split_side_counter(
    first: int | None, last: int | None, cuts: Sequence[float], *, signed: bool
) -> Sequence[int | None]:
    """A side counter that is missing or jumps leaves its slots unknown."""
    durations = _durations(cuts)
    most_wh = _MOST_SIDE_W * (sum(durations) + NEAR_SECONDS) / 3600
    if first is None or last is None or not (-most_wh if signed else 0) <= last - first <= most_wh:
        return [None if seconds else 0 for seconds in durations]
    return _split(last - first, durations)
