"""One home's meters, and what they read together at its connection to the grid."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from peerwatt_files.meters.history import MeterHistory
from peerwatt_files.meters.readings import Flow
from peerwatt_market.slots import Calendar
from peerwatt_optimizer.linear import Array
from peerwatt_simulator.study.reading.names import FileName

_STANDBY = 0.02  # A feed-in meter may import this share of its export, for the inverter at night.
_SAME_READINGS = 0.9  # Two downloads of one meter agree in this share of their hours; some estimates get corrected.
_ROUNDING_WH = 2
_HOURS = Calendar(60, "UTC")
_BLANKED_OUT = re.compile(r"(?i)xxx|\*\*\*|^\D*0*$")


@dataclass(frozen=True, eq=False)
class NamedMeter:
    """A file of a folder, or one meter of a file that holds several."""

    name: FileName
    history: MeterHistory

    @property
    def metering_point(self) -> str:
        """Its id. That is empty if the file has none, or if it was blanked out for privacy."""
        return "" if _BLANKED_OUT.search(self.history.meter or "") else self.history.meter or ""

    @cached_property
    def flows(self) -> frozenset[Flow]:
        """What it measures: import, export, both, or a roof's whole generation. A column of zeros does not count."""
        in_file = self.history.flows
        if "import" not in in_file:
            return frozenset(["generation" if "generation" in in_file else "export"])
        import_kwh, export_kwh = self.history.import_kwh or 0, self.history.export_kwh or 0
        if not export_kwh:
            return frozenset(["import"])
        return frozenset(["export"] if import_kwh <= _STANDBY * export_kwh else ["import", "export"])

    def net_wh(self, calendar: Calendar, slots: range) -> Array:
        """Import less export for each slot, and NaN where that is not known."""
        return np.array(self.history.net_wh(calendar, slots), dtype=float)

    def continues(self, other: "NamedMeter") -> bool:
        """Whether both could be downloads of one meter: they measure the same, and agree where they overlap."""
        if not self.flows & other.flows or self.name.part != other.name.part:
            return False
        own, others = self.history.slots(_HOURS), other.history.slots(_HOURS)
        shared = range(max(own.start, others.start), min(own.stop, others.stop))
        if not shared:
            return True
        own_wh, other_wh = self.net_wh(_HOURS, shared), other.net_wh(_HOURS, shared)
        telling = np.abs(own_wh) + np.abs(other_wh) > 0
        agreeing = np.abs(own_wh - other_wh)[telling] <= _ROUNDING_WH
        return not telling.any() or bool(agreeing.mean() >= _SAME_READINGS)


@dataclass(frozen=True, eq=False)
class HomeMeters:
    """The meters that are taken to be one home's."""

    name: str
    meters: list[NamedMeter]

    @cached_property
    def flows(self) -> frozenset[Flow]:
        """What its meters measure between them."""
        return frozenset(flow for meter in self.meters for flow in meter.flows)

    @cached_property
    def unused(self) -> list[NamedMeter]:
        """Those of the panels' whole yield, where another has the part of it that reached the grid."""
        return [meter for meter in self.meters if meter.flows == {"generation"} and "export" in self.flows]

    def slots(self, calendar: Calendar) -> range:
        """From the first slot that any of its meters touches to the last."""
        spans = [meter.history.slots(calendar) for meter in self.meters]
        return range(min(span.start for span in spans), max(span.stop for span in spans))

    def net_wh(self, calendar: Calendar, slots: range) -> Array:
        """The home's import less export for each slot, and NaN where any of its meters has no reading."""
        meters_wh = np.full((len(self._downloads_by_meter), len(slots)), np.nan)
        for meter_wh, downloads in zip(meters_wh, self._downloads_by_meter, strict=True):
            for download in downloads:
                np.copyto(meter_wh, download.net_wh(calendar, slots), where=np.isnan(meter_wh))
        # A home with a battery imports nothing for days on end. Its feed-in shows that those zeros were read.
        for meter_wh, downloads in zip(meters_wh, self._downloads_by_meter, strict=True):
            for span in (span for download in downloads for span in download.history.placeholders):
                zeros = slice(*(max(calendar.slot_at(time) - slots.start, 0) for time in span))
                if (meters_wh[:, zeros] < 0).any():
                    meter_wh[zeros] = np.nan_to_num(meter_wh[zeros])
        total_wh: Array = meters_wh.sum(axis=0)
        return total_wh

    def estimated_slots(self, calendar: Calendar, slots: range) -> int:
        """In how many of the slots a file marks its reading as an estimate."""
        qualities = [meter.history.quality(calendar, slots) for meter in self.meters if meter.history.estimated]
        return sum("estimated" in of_slot for of_slot in zip(*qualities, strict=True))

    @cached_property
    def _downloads_by_meter(self) -> list[list[NamedMeter]]:
        """Files that continue or repeat each other count once, the latest first. Those of different meters add up."""
        by_meter: list[list[NamedMeter]] = []
        for meter in sorted(self.meters, key=lambda meter: -meter.history.span[1]):
            if meter in self.unused:
                continue
            for downloads in by_meter:
                if all(meter.continues(download) for download in downloads):
                    downloads.append(meter)
                    break
            else:
                by_meter.append([meter])
        return by_meter
