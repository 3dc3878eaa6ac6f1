"""Replays measured homes from two public sets: Low Carbon London and the CityLearn Challenge 2022.

A series is looked up by time of year, so it can be laid over any year.
"""

import csv
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path

from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import read_text

_LONDON = "tstp", "energy(kwh/hh)"
_CITYLEARN = "month", "hour", "non_shiftable_load", "solar_generation"
_GAP_DAYS = 7


@dataclass(frozen=True)
class Series:
    """Values by month, day, and the minute of the day at which their interval starts."""

    path: Path
    values: dict[tuple[int, int, int], float]
    minutes: int
    in_utc: bool

    def get(self, local: datetime) -> float | None:
        """A gap takes the same time of the nearest day within a week."""
        when = local.astimezone(UTC) if self.in_utc else local
        minute = (when.hour * 60 + when.minute) // self.minutes * self.minutes
        for days in sorted(range(-_GAP_DAYS, _GAP_DAYS + 1), key=abs):
            day = when + timedelta(days)
            if (value := self.values.get((day.month, day.day, minute))) is not None:
                return value
        return None

    def __call__(self, local: datetime) -> float:
        value = self.get(local)
        if value is None:
            raise PeerwattError(f"{self.path} has no value within {_GAP_DAYS} days of {local:%d %B, %H:%M}")
        return value


@dataclass(frozen=True)
class MeasuredHome:
    """What the set does not hold is None, and is generated."""

    label: str
    timezone: str
    load_w: Series
    solar_wp: int | None = None
    solar_w_per_wp: Series | None = None
    outdoor_c: Series | None = None


def files_in(folder: Path) -> list[Path]:
    """The files of a folder that hold homes, in the order of their numbers."""
    if not folder.is_dir():
        raise PeerwattError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")
    tables = [p for p in folder.iterdir() if p.suffix.lower() == ".csv" and not p.name.startswith(".")]
    found = [path for path in tables if path.stem not in ("weather", "carbon_intensity", "pricing")]
    if not found:
        raise PeerwattError(f"{folder} holds no CSV files of homes")
    return sorted(found, key=lambda path: ([int(n) for n in re.findall("[0-9]+", path.stem)], path.name))


@cache
def read(path: Path) -> MeasuredHome:
    text = read_text(path, fallback_encoding="latin-1").lower()
    if all(name in text for name in _LONDON):
        return _london(path, text)
    if all(name in text for name in _CITYLEARN):
        return _citylearn(path, text)
    raise PeerwattError(
        f"{path} has neither the columns of Low Carbon London ({', '.join(_LONDON)}) "
        f"nor those of CityLearn ({', '.join(_CITYLEARN)})"
    )


def _london(path: Path, text: str) -> MeasuredHome:
    values = {}
    for place, (stamp, energy_kwh) in _rows(path, text, _LONDON):
        when = _stamp(stamp, place)
        if energy_kwh not in ("", "null"):
            values[when.month, when.day, when.hour * 60 + when.minute] = _number(energy_kwh, place) * 2000
    label = "measured load (Low Carbon London, UK Power Networks); generated solar and weather"
    return MeasuredHome(label, "Europe/London", Series(path, values, 30, in_utc=True))


def _citylearn(path: Path, text: str) -> MeasuredHome:
    rows = [[_number(cell, place) for cell in cells] for place, cells in _rows(path, text, _CITYLEARN)]
    # The rows carry no day. They run hour by hour, so the first change of month dates them all.
    turn = next((i for i in range(1, len(rows)) if rows[i][0] != rows[i - 1][0]), None)
    if turn is None or rows[turn][0] not in range(1, 13):
        raise PeerwattError(f"{path} never passes from one month to the next, so its rows cannot be dated")
    first = datetime.combine(date(2022, int(rows[turn][0]), 1), datetime.min.time()) - timedelta(hours=turn)
    stamps = [first + timedelta(hours=i) for i in range(len(rows))]
    for when, row in zip(stamps, rows, strict=True):
        if (when.month, when.hour + 1) != (row[0], row[1]):
            raise PeerwattError(f"{path} skips or repeats an hour at about {when:%d %B, %H:%M}")

    def series(source: Path, column: list[float]) -> Series:
        return Series(
            source,
            {(t.month, t.day, t.hour * 60): v for t, v in zip(stamps, column, strict=False)},
            60,
            False,
        )

    weather = path.with_name("weather.csv")
    temperatures = _rows(weather, read_text(weather).lower(), ("outdoor_dry_bulb_temperature",))
    return MeasuredHome(
        "measured load, solar and weather (CityLearn Challenge 2022, EPRI)",
        "America/Los_Angeles",
        series(path, [row[2] * 1000 for row in rows]),
        _citylearn_solar_wp(path),
        series(path, [row[3] / 1000 for row in rows]),
        series(weather, [_number(cell, place) for place, (cell,) in temperatures]),
    )


def _citylearn_solar_wp(path: Path) -> int:
    schema = path.with_name("schema.json")
    try:
        return round(
            1000 * float(json.loads(read_text(schema))["buildings"][path.stem]["pv"]["attributes"]["nominal_power"])
        )
    except (LookupError, TypeError, ValueError):
        raise PeerwattError(f"{schema} gives no buildings.{path.stem}.pv.attributes.nominal_power") from None


def _rows(path: Path, text: str, columns: tuple[str, ...]) -> Iterator[tuple[str, list[str]]]:
    """Each row's place and its cells in `columns`, from below whichever line names them."""
    lines = text.split("\n")
    for skipped, line in enumerate(lines):
        delimiter = max(",;\t|", key=line.count)
        names = [name.strip() for name in next(csv.reader([line], delimiter=delimiter), [])]
        if not set(columns) <= set(names):
            continue
        indices = [names.index(column) for column in columns]
        for number, cells in enumerate(csv.reader(lines[skipped + 1 :], delimiter=delimiter), skipped + 2):
            if not any(cell.strip() for cell in cells):
                continue
            if len(cells) <= max(indices) or any(cell.strip() for cell in cells[len(names) :]):
                raise PeerwattError(f"{path}, line {number}: {len(cells)} cells under {len(names)} headings")
            yield f"{path}, line {number}", [cells[index].strip() for index in indices]
        return
    raise PeerwattError(f"{path} has no line with the headings {', '.join(columns)}")


def _number(cell: str, place: str) -> float:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise PeerwattError(f"{place}: {cell!r} is not a number")
    return value


def _stamp(cell: str, place: str) -> datetime:
    try:
        if us := re.fullmatch(r"(\d+)/(\d+)/(\d{4}) (\d+):(\d\d)(?::00)?", cell):
            month, day, year, hour, minute = map(int, us.groups())
            return datetime(year, month, day, hour, minute, tzinfo=UTC)
        when = datetime.fromisoformat(cell.upper())
    except ValueError:
        raise PeerwattError(f"{place}: {cell!r} is not a time like 2013-01-31 23:30 or 1/31/2013 23:30") from None
    return when.astimezone(UTC) if when.tzinfo else when
