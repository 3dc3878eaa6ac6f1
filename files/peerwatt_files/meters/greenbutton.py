"""Green Button (ESPI) XML, through defusedxml and greenbutton-objects.

The library's own `parse_feed` stops at codes that it does not list, such as net flow, and reads only the first
block of an entry. So its links and intervals are used here, and the reading types are read directly.
"""

import re
from dataclasses import dataclass, field, replace
from datetime import UTC
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import numpy as np
from greenbutton_objects.objects import DateTimeInterval
from greenbutton_objects.resources import Resource

from peerwatt_files.formats.document import Document
from peerwatt_files.meters.choice import SeveralMetersError, chosen_meter
from peerwatt_files.meters.placeholders import without_placeholders
from peerwatt_files.meters.readings import Flow, MeterHistory
from peerwatt_files.time.series import Series, Span, merge_spans, most_common

_WH = 72
_FORWARD, _NET, _REVERSE = 1, 4, 19
_COUNTERS = 1, 3, 9  # Ways of accumulating that are not each interval's own energy.
_ESTIMATES = {"8", "9", "10", "12"}  # Qualities: from a reference day, interpolated, questionable and projected.
_Readings = dict[tuple[int, int], float]  # Wh by start and length.


@dataclass
class _UsagePoint:
    id: str | None  # From its link, unless that only counts the points of the file.
    ways: dict[int, _Readings] = field(default_factory=dict)
    estimated: list[Span] = field(default_factory=list)


def read_green_button(document: Document) -> MeterHistory:
    """Reads the forward, reverse or net energy of one usage point in a Green Button feed."""
    feed = document.xml()
    try:
        meters = _meters(document, feed)
    except (ArithmeticError, AttributeError, LookupError, OSError, TypeError, ValueError):
        raise document.error("a Green Button reading lacks its time or value, or one of them is no number") from None
    if not meters:
        raise document.error("this XML holds no Green Button readings of electricity in Wh by interval")
    wanted = chosen_meter(document, list(meters))
    if wanted is None and len(meters) > 1:
        raise SeveralMetersError(document, list(meters))
    point = meters[wanted or next(iter(meters))]
    found = {way: _series(document, readings) for way, readings in point.ways.items()}
    flows: dict[Flow, Series] = {}
    sources: dict[Flow, list[str]] = {}
    if _REVERSE in found:
        flows["export"], sources["export"] = found[_REVERSE].with_values(abs(found[_REVERSE].values)), ["reverse"]
    if signed := found.get(_FORWARD) or found.get(_NET):
        name = ["forward" if _FORWARD in found else "net"]
        flows["import"], sources["import"] = signed.with_values(np.maximum(signed.values, 0)), name
        if _FORWARD not in found or (_REVERSE not in found and (signed.values < 0).any()):
            flows["export"], sources["export"] = signed.with_values(np.maximum(-signed.values, 0)), name
    step = most_common(np.concatenate([series.seconds for series in flows.values()]))
    zone = ZoneInfo(document.options.timezone) if document.options.timezone else UTC
    history = MeterHistory(document.name, "Green Button", flows, sources, "Wh", step, "start", zone, document.notes)
    return without_placeholders(document, replace(history, meter=point.id, estimated=merge_spans(point.estimated)))


def _meters(document: Document, feed: Element) -> dict[str, _UsagePoint]:
    def entries(kind: str) -> list[tuple[Resource, Element]]:
        return [(Resource(e), e) for e in feed.findall("{*}entry") if e.find(f"{{*}}content//{{*}}{kind}") is not None]

    points, readings, types = entries("UsagePoint"), entries("MeterReading"), entries("ReadingType")
    document.limit(max(len(points), len(readings), len(types)), 200, "meters or channels")
    meters: dict[str, _UsagePoint] = {}
    for block, entry in entries("IntervalReading"):
        owner = next((reading for reading, _ in readings if _owns(reading, block)), None)
        kinds = [kind for link, kind in types if len(types) == 1 or (owner and owner.isParentOf(link))]
        if not kinds:
            raise document.error("nothing links its readings to the ReadingType that gives their unit")
        way = _code(kinds[0], "flowDirection") or _FORWARD
        is_energy = _code(kinds[0], "uom") == _WH and _code(kinds[0], "commodity") in (0, 1, 2)
        if (
            not is_energy
            or way not in (_FORWARD, _NET, _REVERSE)
            or _code(kinds[0], "accumulationBehaviour") in _COUNTERS
        ):
            document.note("Not used: readings that are not electrical energy by interval.")
            continue
        number = next((n for n, (point, _) in enumerate(points, 1) if owner and _owns(point, owner)), 1)
        link = re.search(r"UsagePoint/([^/]{6,})", (points and points[number - 1][0].link_self) or "")
        point = meters.setdefault(str(number), _UsagePoint(link[1] if link else None))
        found = point.ways.setdefault(way, {})
        scale = 10.0 ** _code(kinds[0], "powerOfTenMultiplier")
        for reading in entry.iterfind(".//{*}IntervalReading"):
            period = DateTimeInterval(reading.find("{*}timePeriod"))
            key = int(period.start.timestamp()), int(period.duration.total_seconds())
            value = float(reading.findtext("{*}value", "")) * scale
            if not (0 < key[0] < 2**32 and 0 < key[1] < 2**26 and abs(value) < 1e13):
                raise ValueError
            if found.setdefault(key, value) != value:
                raise document.error(f"two readings with different values start at {period.start:%Y-%m-%d %H:%M} UTC")
            if reading.findtext("{*}ReadingQuality/{*}quality", "").strip() in _ESTIMATES:
                point.estimated.append((key[0], sum(key)))
            if reading.find("{*}powerOfTenMultiplier") is not None:
                document.note(
                    "Multipliers on single readings are not part of the standard; the ReadingType's was used."
                )
    return meters


def _owns(parent: Resource, child: Resource) -> bool:
    return bool(parent.isParentOf(child) or (child.link_self or "").startswith(f"{parent.link_self}/"))


def _code(reading_type: Element, name: str) -> int:
    return int(reading_type.findtext(f".//{{*}}{name}") or 0)


def _series(document: Document, readings: _Readings) -> Series:
    """Where daily or monthly sums lie over finer readings, the finer ones."""
    keys = sorted(readings)
    starts, lengths = np.array(keys, dtype=np.int64).T
    values = np.array([readings[key] for key in keys])
    if (starts[1:] < (starts + lengths)[:-1]).any():
        kept = lengths == most_common(lengths)
        starts, lengths, values = starts[kept], lengths[kept], values[kept]
        if not kept.all():
            document.note("Not used: sums over longer intervals.")
    # A day of 23 hours is often stated as 24.
    return Series(starts, np.minimum(starts + lengths, np.append(starts[1:], 2**40)), values)
