"""Australia's NEM12 interval data, through aemo-mdff-reader."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime

import aemo_mdff_reader as mdff
import numpy as np
from numpy.typing import NDArray

from peerwatt_files.formats.sheet import Sheet, listing
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.meters.choice import SeveralMetersError, chosen_meter
from peerwatt_files.meters.placeholders import without_placeholders
from peerwatt_files.meters.readings import Flow, MeterHistory
from peerwatt_files.time import clock
from peerwatt_files.time.series import Series, Span, merge_spans, most_common, sum_series

_MARKET_TIME = clock.fixed_zone(10 * 3600)
_FLOWS: dict[str, Flow] = {"E": "import", "B": "export"}
_ACTUAL, _NULL, _ESTIMATED = "A", "N", ("E", "F", "S")


def is_nem12(sheet: Sheet) -> bool:
    """Whether a sheet starts with NEM12's numbered records."""
    kinds = [cells[0] for cells in sheet.rows[:10]]
    return "200" in kinds and "300" in kinds


@dataclass(frozen=True)
class _Day:
    wh: list[float]  # NaN for a null reading.
    flags: list[str]  # The first letter of each reading's quality.


_Days = dict[datetime, _Day]


def read_nem12(sheet: Sheet) -> MeterHistory:
    """Reads the import (E) and export (B) channels of one metering point."""
    document = sheet.document
    channels, units, skipped = _channels(sheet)
    meters = list(dict.fromkeys(meter for meter, _ in channels))
    wanted = chosen_meter(document, meters)
    if wanted is None and len(meters) > 1:
        raise SeveralMetersError(document, meters)
    parts: dict[Flow, dict[str, Series]] = {}
    estimated, measured = list[Span](), list[Span]()
    for (meter, suffix), days in channels.items():
        series, flags = _series(days)
        if wanted in (None, meter) and len(flags):
            parts.setdefault(_FLOWS[suffix[0]], {})[suffix] = series
            estimated += series.where(np.isin(flags, _ESTIMATED)).spans()
            measured += series.where(flags == _ACTUAL).spans()
    if not parts:
        raise document.error("this NEM12 file has no readings of import (E) or export (B)")
    if skipped:
        document.note(f"Not used: the channels {listing(skipped)}.")
    flows = {flow: sum_series(list(found.values())) for flow, found in parts.items()}
    step = most_common(np.concatenate([series.seconds for series in flows.values()]))
    sources = {flow: list(found) for flow, found in parts.items()}
    history = MeterHistory(
        document.name, "NEM12", flows, sources, ", ".join(units), step, "start", _MARKET_TIME, document.notes
    )
    history = replace(history, meter=wanted or meters[0], estimated=merge_spans(estimated))
    return without_placeholders(document, replace(history, measured=merge_spans(measured)))


def _channels(sheet: Sheet) -> tuple[dict[tuple[str, str], _Days], list[str], list[str]]:
    channels: dict[tuple[str, str], _Days] = {}
    units, skipped = dict[str, None](), []
    details: list[str] = []
    flags: list[str] = []
    for row, cells in enumerate(sheet.rows):
        try:
            if cells[0] == "200":
                details = cells[:9]
            elif cells[0][:1].isdigit() and cells[0] not in ("100", "300", "400", "500", "900"):
                raise ValueError(f"{cells[0]!r} is no kind of record")
            elif cells[0] == "400":
                first, last = int(cells[1]), min(int(cells[2]), len(flags))
                if 0 < first <= last:
                    flags[first - 1 : last] = [cells[3][:1]] * (last - first + 1)
            elif cells[0] == "300":
                readings = list(_day(details, cells[: sheet.lengths[row]]))
                day, unit = readings[0][0], energy_unit(readings[0][0].uom)
                suffix = day.nmi_suffix.upper()
                flags = ["".join(cells[2 + len(readings) : 3 + len(readings)])[:1]] * len(readings)
                if suffix[:1] not in _FLOWS or unit is None:
                    skipped.append(suffix)
                    continue
                scale = unit.scale * (day.interval_length / 60 if unit.is_power else 1)
                days = channels.setdefault((day.nmi, suffix), {})
                if day.interval_date in days:
                    sheet.document.note("Where a day comes twice, the later record replaced the earlier.")
                days[day.interval_date], units[unit.name] = _Day([value * scale for _, value in readings], flags), None
        except (ValueError, IndexError, OverflowError) as error:
            raise sheet.error(row, None, f"this is not valid NEM12: {str(error)[:200]}") from None
    return channels, list(units), skipped


def _day(details: list[str], cells: list[str]) -> Iterator[tuple[mdff.IntervalReading, float]]:
    """The library would read a blank as zero, and stop at the trailing times that a spreadsheet spoils."""
    if not details:
        raise ValueError("readings come before the 200 record that describes them")
    count = 1440 // max(int(details[8]), 1) if len(details) > 8 else 0
    texts, quality = [cell.replace(",", ".") for cell in cells[2 : 2 + count]], "".join(cells[2 + count : 3 + count])
    if re.match(r"[0-9.]", quality):
        raise ValueError(f"the day has more than {count} readings")
    for reading, text in zip(mdff.parse([details, [*cells[:2], *texts]]), texts, strict=False):
        if not 1971 <= reading.interval_date.year < 2100 or not abs(reading.value) < 1e13:
            raise ValueError("a date or a reading is out of range")
        yield reading, reading.value if text else np.nan


def _series(days: _Days) -> tuple[Series, NDArray[np.str_]]:
    """A channel's readings that are not null, and the quality of each."""
    starts, lengths = list[int](), list[int]()
    for day in sorted(days):
        seconds = 86_400 // len(days[day].wh)
        midnight = int(datetime.combine(day.date(), datetime.min.time(), _MARKET_TIME).timestamp())
        starts += range(midnight, midnight + seconds * len(days[day].wh), seconds)
        lengths += [seconds] * len(days[day].wh)
    values = np.array([value for day in sorted(days) for value in days[day].wh])
    flags = np.array([flag for day in sorted(days) for flag in days[day].flags])
    known, times = ~np.isnan(values) & (flags != _NULL), np.array(starts, dtype=np.int64)
    return Series(times, times + lengths, values).where(known), flags[known]
