"""Dates and times of day as they are written around the world."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.words import fold

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_YEARS = range(1971, 2100)
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa", "apr|avr|abr", "ma[yij]|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "d[ei][cz]",
)  # fmt: skip
_ZONES = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AEST": 10,
    "AEDT": 11,
}  # fmt: skip
_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = re.compile(
    rf"'?(?:[^\W\d_]{{2,10}}\.?,? )??(\d{{4}}[-/.年] ?\d\d?[-/.月] ?\d\d?[.日]?"
    r"|\d\d?(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{4}|\d\d)\.?"
    rf"|\d\d?\.?[-/ ]?{_NAME}[-/ ]?(?:\d{{4}}|\d\d)|{_NAME} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=\d{4}$|\d{6}$|\D|$))(?:$|[Tt_:]|,?\s+(?:- |at |um |kl\.? )?|(?<=\d{8}))(.*)"
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)?\s*(?:([ap])\.?m\.?|h|uhr)?"
    rf"\s*\(?({'|'.join(_ZONES)})?(?:([-+])(\d\d?):?(\d\d)?)?\)?(?:\[[\w/]+\])?",
    re.IGNORECASE,
)
_RANGE = re.compile(r"\s+(?:-|to|bis|tot|a|à)\s+|\s*[\u2013~]\s*|(?<=\d)/(?=\d{4}-)")


class Moment(NamedTuple):
    """A date as it was written, seconds into that day, and seconds ahead of UTC. Each may be absent."""

    date: str | None
    seconds: int | None
    offset: int | None = None


@lru_cache(maxsize=4096)
def parse_moments(cell: str) -> tuple[Moment, ...]:
    """Reads a cell as one moment, the two ends of a range, or nothing."""
    if len(cell) > 90:
        return ()
    if found := _DATE.fullmatch(cell):
        if not found[2]:
            return (Moment(found[1], None),)
        if clocks := _clocks(found[2]):
            return tuple(Moment(None if i else found[1], *clock) for i, clock in enumerate(clocks))
    elif re.search(r"\d[:h]\d\d|\d\s*[ap]m|^\d\d?\s*-\s*\d\d?$", cell, re.IGNORECASE) and (clocks := _clocks(cell)):
        return tuple(Moment(None, *clock) for clock in clocks)
    if len(halves := _RANGE.split(cell)) == 2:
        first, second = parse_moments(halves[0]), parse_moments(halves[1])
        if len(first) == len(second) == 1:
            return first + second
    return ()


def parse_date(cell: str) -> str | None:
    """The date in a cell that holds nothing else."""
    found = _DATE.fullmatch(cell) if len(cell) < 90 else None
    return found[1] if found and not found[2] else None


def parse_clock(cell: str) -> tuple[Moment, ...]:
    """Reads a cell of a column that is known to hold times of day, where 0030 and 0.30 are times too."""
    return tuple(Moment(None, *clock) for clock in _clocks(cell[:90]))


def parse_serial(cell: str) -> tuple[Moment, ...]:
    """Reads a cell as Unix seconds or milliseconds, or as a spreadsheet's count of days."""
    if found := re.fullmatch(r"([12][0-9]{9})(?:[0-9]{3}|\.[0-9]+)?", cell):
        seconds, offset = int(found[1]), 0
    elif re.fullmatch(r"[345][0-9]{4}([.,][0-9]+)?", cell):
        seconds, offset = round((float(cell.replace(",", ".")) - 25_569) * 1440) * 60, None
    else:
        return ()
    return (Moment(date.fromordinal(_EPOCH + seconds // DAY).isoformat(), seconds % DAY, offset),)


@lru_cache(maxsize=4096)
def _clocks(text: str) -> tuple[tuple[int, int | None], ...]:
    halves = _RANGE.split(text)
    if len(halves) == 1 and (dashed := re.fullmatch(r"(\d\d?(?::\d\d)?)\s*-\s*(\d\d?(?::\d\d)?)", text)):
        halves = list(dashed.groups())  # With seconds, as in 00:00:00-05:00, the dash starts an offset.
        one, other = _clock(halves[0]), _clock(halves[1])
        if not (one and other and 0 < (other[0] - one[0]) % DAY <= 7200) and ":" in text:
            halves = [text]
    clocks = [clock for half in halves if (clock := _clock(half))]
    return tuple(clocks) if len(clocks) == len(halves) <= 2 else ()


def _clock(text: str) -> tuple[int, int | None] | None:
    if not (found := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found[4].lower() == "p")
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 59 or seconds > DAY or int(found[7] or 0) > 14:
        return None
    if found[6]:
        return seconds, int(found[6] + "1") * (int(found[7]) * 3600 + int(found[8] or 0) * 60)
    return seconds, _ZONES.get(found[5].upper(), 0) * 3600 if found[5] else None


def day_numbers(document: Document, dates: Collection[str]) -> dict[str, int | None]:
    """Days since 1970, or None for what is no date. Day and month are in one order throughout a file."""
    given = document.options.dates
    readings = {order: {text: _day(text, order) for text in dates} for order in ([given] if given else ["dmy", "mdy"])}
    if given:
        return readings[given]
    dmy, mdy = readings.values()
    example = next((text for text in dates if dmy[text] != mdy[text]), None)
    if example is None:
        return dmy
    known = [[day for day in reading.values() if day is not None] for reading in (dmy, mdy)]
    if len(known[0]) != len(known[1]) or not known[0]:
        return dmy if len(known[0]) >= len(known[1]) else mdy
    steps = [len(set(days) & {day + 1 for day in days}) for days in known]
    if "." in example and steps[0] >= steps[1]:
        return dmy
    if steps[0] != steps[1]:
        day_first, reason = steps[0] > steps[1], "the days then follow each other"
    elif (document.options.timezone or "").startswith(("Europe/", "Australia/")):
        day_first, reason = True, f"that is the custom in {document.options.timezone}"
    else:
        raise document.error(f"{quote(example)} could have the day or the month first; say dmy or mdy with --dates")
    first = "day" if day_first else "month"
    document.note(f"Dates like {quote(example)} were read {first} first, as {reason}; --dates says otherwise.")
    return dmy if day_first else mdy


def _day(text: str, order: str) -> int | None:
    parts = re.findall(r"\d+", text)
    if name := re.search("[a-z]{3,}", fold(text)):
        month = next((n for n, start in enumerate(_MONTHS, 1) if re.match(start, name[0])), 0)
        parts, order = [parts[0], str(month), parts[-1]], "dmy"
    elif len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    numbers = dict(zip("ymd" if len(parts[0]) == 4 else order, map(int, parts), strict=True))
    year = numbers["y"] + 2000 * (numbers["y"] < 100)
    try:
        return date(year, numbers["m"], numbers["d"]).toordinal() - _EPOCH if year in _YEARS else None
    except ValueError:
        return None
