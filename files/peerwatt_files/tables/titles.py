"""What the rows above a table state: its time zone and its metering point."""

import re
from collections.abc import Iterable
from datetime import UTC, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from peerwatt_files.formats import words
from peerwatt_files.time import clock

Titles = list[list[str]]

_ABOUT_ZONE = words.Words("time_zone zeitzone tijdzone fuseau utc_offset*")
_REGIONS = {
    "cet": "Europe/Brussels", "cest": "Europe/Brussels", "mesz": "Europe/Berlin", "eet": "Europe/Helsinki",
    "wet": "Europe/Lisbon", "bst": "Europe/London",
}  # fmt: skip
# A country's code and a long number, as in Austria, Germany, Italy, Portugal and Spain, or the 18 digits of an EAN.
_POINT_ID = re.compile(r"(?<![^\W_])(?:[A-Z]{2}[0-9]{3}[0-9A-Z]{9,30}|[0-9]{18})(?![^\W_])")


def title_facts(titles: Titles) -> list[tuple[str, str]]:
    """What titles may state, as a key before a colon, to the left of its value, or above it."""
    pairs: list[tuple[str, str]] = []
    for above, cells in zip([[], *titles[:100]], titles[:100], strict=False):
        pairs += [(key, value.strip()) for key, _, value in (cell.partition(":") for cell in cells)]
        pairs += [*pairwise(cells), *zip(above, cells, strict=False)]
    return [(key, value) for key, value in pairs if key and value]


def stated_zone(heading: str, titles: Titles) -> tzinfo | None:
    """The zone that the heading of the times names, or a title about the zone."""
    facts = title_facts(titles)
    for key, value in facts:
        if words.fold(key) == "utc offset seconds" and re.fullmatch("-?[0-9]{1,5}", value):
            return clock.fixed_zone(int(value)) if abs(int(value)) <= 14 * 3600 else None
    for text in (heading, *(value for key, value in facts if _ABOUT_ZONE(key))):
        if found := re.search(r"(?:UTC|GMT) ?([-+])(1[0-4]|0?[0-9])(?::?([0-5][0-9]))?\b", text):
            return clock.fixed_zone(int(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60))
        if found := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", text):
            try:
                return ZoneInfo(found[0])
            except (LookupError, OSError):
                pass
        names = words.fold(text).split()
        if region := next((_REGIONS[name] for name in names if name in _REGIONS), None):
            return ZoneInfo(region)
        if "utc" in names or "gmt" in names:
            return UTC
    return None


def point_id_in(texts: Iterable[str]) -> str:
    """The id in these texts that has the form of a metering point's, or "" unless there is just one."""
    found = {point for text in texts for point in _POINT_ID.findall(text[:1000])}
    return found.pop() if len(found) == 1 else ""


def stated_meter(titles: Titles) -> str:
    """The one metering point that titles name, or else the one meter, or else ""."""
    if point := point_id_in(cell for cells in titles[:100] for cell in cells):
        return point
    ids = [(key, value.lstrip("'")) for key, value in title_facts(titles) if re.fullmatch(r"'?[\w-]*[0-9]\w*", value)]
    for names in (words.METERING_POINT, words.SERIAL):
        if found := {value for key, value in ids if names(key) and not re.search("[0-9]", key)}:
            return found.pop() if len(found) == 1 else ""
    return ""
