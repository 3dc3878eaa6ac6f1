"""What a meter export turned out to hold, and the same by market slot."""

from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal

import numpy as np

from peerwatt_files.options import Stamp
from peerwatt_files.time.series import Series, Span, merge_spans, overlaps, slot_starts
from peerwatt_market.slots import Calendar
from peerwatt_runtime.errors import PeerwattError

# Import and export pass the meter. Load and generation are the home's own, where a file has them.
Flow = Literal["import", "export", "load", "generation"]
ReadingQuality = Literal["measured", "estimated", "placeholder", "missing"]
_LONGEST_MINUTES = 120


@dataclass(frozen=True)
class MeterHistory:
    """The energy through one meter over time, and how its file was understood."""

    name: str
    format: str
    flows: dict[Flow, Series]  # In Wh.
    sources: dict[Flow, list[str]]  # The columns or channels that each was read from.
    unit: str
    interval_seconds: int
    stamp: Stamp
    zone: tzinfo | None
    notes: list[str]
    # Spans between two readings of a counter whose energy is known, but not when in them it flowed.
    blind: list[Series] = field(default_factory=list)
    meter: str | None = None  # The metering point's id, where the file has one.
    estimated: list[Span] = field(default_factory=list)  # As the file marks them. They are counted.
    measured: list[Span] = field(default_factory=list)  # What the file expressly calls so.
    placeholders: list[Span] = field(default_factory=list)  # Zeros for what is not read yet. They are not in `flows`.

    @property
    def interval_minutes(self) -> float:
        """The usual length of a reading."""
        minutes, seconds = divmod(self.interval_seconds, 60)
        return self.interval_seconds / 60 if seconds else minutes

    @property
    def import_kwh(self) -> float | None:
        """The total from the grid, or None if the file does not have it."""
        return self.kwh("import")

    @property
    def export_kwh(self) -> float | None:
        """The total to the grid, or None if the file does not have it."""
        return self.kwh("export")

    @property
    def span(self) -> Span:
        """From the start of the first reading to the end of the last."""
        series = self.flows.values()
        return min(int(each.starts[0]) for each in series), max(int(each.ends[-1]) for each in series)

    @property
    def estimated_share(self) -> float:
        """The share of the time with readings for which the file calls them estimates."""
        covered = merge_spans(span for series in self.flows.values() for span in series.spans())
        return sum(end - start for start, end in self.estimated) / sum(end - start for start, end in covered)

    def kwh(self, flow: Flow) -> float | None:
        """The total of a flow in kWh, or None if the file does not have it."""
        return round(self.flows[flow].total / 1000, 6) + 0.0 if flow in self.flows else None

    def gaps(self) -> list[Span]:
        """The spans, in Unix seconds, for which import or export is not known."""
        first, last = self.span
        spans = [span for each in self.blind for span in zip(each.starts.tolist(), each.ends.tolist(), strict=True)]
        for series in (self.flows[flow] for flow in self._metered):
            spans += [(first, int(series.starts[0])), *series.gaps(), (int(series.ends[-1]), last)]
        return merge_spans(spans)

    def slots(self, calendar: Calendar) -> range:
        """The slots from the first that the file touches to the last."""
        return range(calendar.slot_at(self.span[0]), calendar.slot_at(self.span[1] - 1) + 1)

    def wh(self, flow: Flow, calendar: Calendar, slots: range) -> list[int | None]:
        """A flow's whole Wh in each slot, or None for a slot that is not wholly covered.

        A longer reading is spread evenly over its slots. The running total is rounded, so that fractions of a Wh are
        carried on and not lost.
        """
        if self.zone is None:
            raise PeerwattError(f"{self.name}: its times carry no time zone; name the zone with --timezone")
        if self.interval_minutes > _LONGEST_MINUTES:
            raise PeerwattError(
                f"{self.name}: a reading every {self.interval_minutes:g} minutes does not say what was used in "
                "each slot; download readings by the hour or finer"
            )
        if flow not in self.flows:
            return [None] * len(slots)
        series, starts = self.flows[flow], slot_starts(calendar, slots)
        ends = starts + calendar.slot_seconds
        before, after = (np.floor(series.accumulated(times) + 0.500001) for times in (starts, ends))
        known = series.covered(starts, ends) == calendar.slot_seconds
        for spans in self.blind:
            known &= spans.covered(starts, ends) == 0
        return [int(wh) if ok else None for wh, ok in zip((after - before).tolist(), known.tolist(), strict=True)]

    def net_wh(self, calendar: Calendar, slots: range) -> list[int | None]:
        """Import less export. A flow that the file does not have at all counts as nothing."""
        imports, exports = (
            self.wh(flow, calendar, slots) if flow in self.flows else [0] * len(slots) for flow in _METERED
        )
        return [None if a is None or b is None else a - b for a, b in zip(imports, exports, strict=True)]

    def quality(self, calendar: Calendar, slots: range) -> list[ReadingQuality]:
        """How well each slot's net energy is known. The worst part of a slot counts."""
        starts = slot_starts(calendar, slots)
        ends = starts + calendar.slot_seconds
        missing = np.array([wh is None for wh in self.net_wh(calendar, slots)], dtype=np.bool_)
        marks = [overlaps(self.placeholders, starts, ends), missing, overlaps(self.estimated, starts, ends)]
        return list(np.select(marks, ["placeholder", "missing", "estimated"], "measured").tolist())

    @property
    def _metered(self) -> list[Flow]:
        return [flow for flow in _METERED if flow in self.flows]


_METERED: tuple[Flow, Flow] = "import", "export"
