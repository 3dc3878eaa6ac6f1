"""Replays measured homes from two public sets: Low Carbon London and the CityLearn Challenge 2022.

A series is looked up by time of year, so it can be laid over any year.
"""

import json
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

from peerwatt_files.options import Options
from peerwatt_files.tables.table import read_table
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import read_text

_LONDON = "tstp", "energy(kwh/hh)"
_CITYLEARN = "month", "hour", "non_shiftable_load", "solar_generation"
_GAP_DAYS = 7
_NEAREST_FIRST = sorted(range(-_GAP_DAYS, _GAP_DAYS + 1), key=abs)


@dataclass(frozen=True)
class YearlyProfile:
    """Values by month, day, and the minute of the day at which their interval starts."""

    path: Path
    values: dict[tuple[int, int, int], float]
    minutes: int
    in_utc: bool

    def get(self, local: datetime) -> float | None:
        """The value at a local time, or None. A gap takes the same time of the nearest day within a week."""
        when = local.astimezone(UTC) if self.in_utc else local
        minute = (when.hour * 60 + when.minute) // self.minutes * self.minutes
        for days in _NEAREST_FIRST:
            day = when + timedelta(days)
            if (value := self.values.get((day.month, day.day, minute))) is not None:
                return value
        return None

    def __call__(self, local: datetime) -> float:
        """The value at a local time. Where `get` finds none, it raises PeerwattError."""
        value = self.get(local)
        if value is None:
            raise PeerwattError(f"{self.path} has no value within {_GAP_DAYS} days of {local:%d %B, %H:%M}")
        return value


@dataclass(frozen=True)
class MeasuredHome:
    """One home of a public set. What the set does not hold is None, and is generated."""

    label: str
    timezone: str
    load_w: YearlyProfile
    solar_wp: int | None = None
    solar_w_per_wp: YearlyProfile | None = None
    outdoor_c: YearlyProfile | None = None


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
    """The home in a file of either set."""
    return _citylearn(path) if is_citylearn(path.parent) else _london(path)


def is_citylearn(folder: Path) -> bool:
    """Whether a folder is laid out like the CityLearn set, with its schema beside the homes."""
    return (folder / "schema.json").is_file()


def _london(path: Path) -> MeasuredHome:
    stamp, energy = _LONDON
    values = {}
    for row in read_table(path, _LONDON, options=Options(dates="mdy")):
        if row.has(energy) and row.text(energy).lower() != "null":
            when = row.time(stamp, "UTC")
            values[when.month, when.day, when.hour * 60 + when.minute] = float(row.decimal(energy)) * 2000
    label = "measured load (Low Carbon London, UK Power Networks); generated solar and weather"
    return MeasuredHome(label, "Europe/London", YearlyProfile(path, values, 30, in_utc=True))


class _CityLearnHour(NamedTuple):
    """One row of a building's file, in the order of `_CITYLEARN`."""

    month: float
    hour: float  # From 1.
    load_kw: float
    solar_w_per_kwp: float


def _citylearn(path: Path) -> MeasuredHome:
    table = read_table(path, _CITYLEARN)
    rows = [_CityLearnHour(*(float(row.decimal(column)) for column in _CITYLEARN)) for row in table]
    # The rows carry no day. They run hour by hour, so the first change of month dates them all.
    turn = next((i for i in range(1, len(rows)) if rows[i].month != rows[i - 1].month), None)
    if turn is None or rows[turn].month not in range(1, 13):
        raise PeerwattError(f"{path} never passes from one month to the next, so its rows cannot be dated")
    first = datetime.combine(date(2022, int(rows[turn].month), 1), datetime.min.time()) - timedelta(hours=turn)
    stamps = [first + timedelta(hours=i) for i in range(len(rows))]
    for when, row in zip(stamps, rows, strict=True):
        if (when.month, when.hour + 1) != (row.month, row.hour):
            raise PeerwattError(f"{path} skips or repeats an hour at about {when:%d %B, %H:%M}")

    def series(source: Path, column: list[float]) -> YearlyProfile:
        return YearlyProfile(
            source,
            {(t.month, t.day, t.hour * 60): v for t, v in zip(stamps, column, strict=False)},
            60,
            False,
        )

    weather = path.with_name("weather.csv")
    return MeasuredHome(
        "measured load, solar and weather (CityLearn Challenge 2022, EPRI)",
        "America/Los_Angeles",
        series(path, [row.load_kw * 1000 for row in rows]),
        _citylearn_solar_wp(path),
        series(path, [row.solar_w_per_kwp / 1000 for row in rows]),
        series(weather, _temperatures(weather)),
    )


@cache
def _temperatures(path: Path) -> list[float]:
    column = "outdoor_dry_bulb_temperature"
    return [float(row.decimal(column)) for row in read_table(path, [column])]


def _citylearn_solar_wp(path: Path) -> int:
    schema = path.with_name("schema.json")
    try:
        return round(
            1000 * float(json.loads(read_text(schema))["buildings"][path.stem]["pv"]["attributes"]["nominal_power"])
        )
    except (LookupError, TypeError, ValueError):
        raise PeerwattError(f"{schema} gives no buildings.{path.stem}.pv.attributes.nominal_power") from None
