"""Outdoor temperature and sunshine, from a table, an EPW file or a service in Open-Meteo's format."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from peerwatt_files.formats import numbers
from peerwatt_files.formats.document import Document, open_document
from peerwatt_files.formats.fetch import fetch
from peerwatt_files.formats.sheet import Sheet, listing, quote, read_sheets
from peerwatt_files.formats.words import Words, fold
from peerwatt_files.options import NO_OPTIONS, Options, as_settings, flags_to_keys
from peerwatt_files.tables.columns import Column, columns_named, main_columns, read_columns, sole_column
from peerwatt_files.tables.timeline import read_intervals
from peerwatt_files.tables.titles import title_facts
from peerwatt_files.time.series import Floats, Ints, Series, nan_to_none, slot_starts
from peerwatt_market.slots import Calendar

_TEMPERATURE = Words("*temp* t_?2_?m dry_bulb tair ta")
_OTHER_TEMPERATURE = Words("dew* apparent feels* soil wet indoor sea ground max* min* cell module")
_IRRADIANCE = Words("ghi g_h glbl* global* shortwave* irrad* *radiation *strahlung allsky*")
_OTHER_IRRADIANCE = Words("direct diffuse beam dni dhi tilted clear* terrestrial long*")
_TYPICAL_YEAR = np.datetime64("2001")  # Any year of 365 days.
_YEAR = 365 * 86_400


@dataclass(frozen=True)
class WeatherSeries:
    """Outdoor temperature and sunshine over time, as far as the file has them."""

    temperature: Series | None  # In °C, each reading at the middle of its interval.
    irradiance: Series | None  # Global horizontal, in W/m².
    typical: bool  # A typical year, which is laid over whichever year is asked for.
    latitude: float | None
    longitude: float | None
    notes: list[str]

    def outdoor_c(self, calendar: Calendar, slots: range) -> list[float | None]:
        """The temperature at the middle of each slot, interpolated, or None where it is not known."""
        if (series := self.temperature) is None:
            return [None] * len(slots)
        middles = self._starts(calendar, slots) + calendar.slot_seconds // 2
        values = np.interp(middles, (series.starts + series.ends) / 2, series.values)
        return nan_to_none(np.where(series.covered(middles - 1, middles + 1) > 0, values, np.nan))

    def irradiance_w_m2(self, calendar: Calendar, slots: range) -> list[float | None]:
        """The mean global horizontal irradiance over each slot, or None where it is not known."""
        if self.irradiance is None:
            return [None] * len(slots)
        return nan_to_none(self.irradiance.means(self._starts(calendar, slots), calendar.slot_seconds))

    def _starts(self, calendar: Calendar, slots: range) -> Ints:
        starts = slot_starts(calendar, slots)
        return _in_typical_year(starts) if self.typical else starts


def read_weather(path: Path, options: Options = NO_OPTIONS) -> WeatherSeries:
    """Reads the weather in a table or an EPW file."""
    return _weather(open_document(path, options))


def fetch_weather(url: str, options: Options = NO_OPTIONS) -> WeatherSeries:
    """Downloads the weather from a service that answers in Open-Meteo's format, or with any table."""
    return _weather(fetch(url, options))


def _weather(document: Document) -> WeatherSeries:
    with as_settings():
        is_epw = not document.is_zip and re.match(r'\s*"?LOCATION"?\s*[,;\t].*\n+"?DESIGN', document.text())
        columns = read_columns(document, [_epw(read_sheets(document)[0])])[0] if is_epw else main_columns(document)
        typical = bool(is_epw) or _mixes_years(columns[0].axis.wall)
        if typical and not is_epw:
            columns = [replace(c, axis=replace(c.axis, wall=_in_typical_year(c.axis.wall))) for c in columns]
        warmth = [c for c in columns if _TEMPERATURE(c.name) and not _OTHER_TEMPERATURE(c.name)]
        if document.options.column:
            warmth = columns_named(columns, document.options.column, "--column")
        sun = [c for c in columns if _IRRADIANCE(c.name) and not _OTHER_IRRADIANCE(c.name)]
        if not warmth and not sun:
            raise document.error(f"none of {listing(c.name for c in columns)} is a temperature or global irradiance")
        temperature = _temperature(sole_column(warmth, "temperature", "--column")) if warmth else None
        irradiance = _irradiance(sun[0]) if sun else None
    if not warmth or not sun:
        document.note(f"No column was recognised as {'global irradiance' if warmth else 'the temperature'}.")
    if len(sun) > 1:
        document.note(f"{quote(sun[0].name)} was read as the irradiance.")
    if typical:
        document.note("This is a typical year, which is laid over any year.")
        temperature, irradiance = (series and _wrapped(series) for series in (temperature, irradiance))
    latitude, longitude = (_fact(columns[0], name) for name in ("latitude", "longitude"))
    return WeatherSeries(
        temperature, irradiance, typical, latitude, longitude, list(map(flags_to_keys, document.notes))
    )


def _temperature(column: Column) -> Series:
    series = read_intervals(column)
    values, unit = series.values, fold(column.name).split()
    if {"f", "degf", "fahrenheit"} & set(unit):
        values = (values - 32) / 1.8
    elif {"k", "kelvin"} & set(unit):
        values = values - 273.15
    _check_range(column, values, -70, 60, "°C")
    shift = 0 if column.axis.lengths is not None else -(series.seconds // 2)
    return Series(series.starts + shift, series.ends + shift, values)


def _irradiance(column: Column) -> Series:
    offset_hours = _fact(column, "irradiance time offset")
    instant = offset_hours is not None or "instant" in fold(column.name)
    series = read_intervals(column, "start" if instant else "end")
    if instant:
        shift = round(float(np.clip(offset_hours or 0, -1, 1)) * 3600) - series.seconds // 2
        series = Series(series.starts + shift, series.ends + shift, series.values)
    elif not (column.axis.stamp or column.document.options.stamp):
        column.document.note("Irradiance was taken as the mean up to its time, as is usual; --stamp says otherwise.")
    unit = fold(column.name)
    joules = {"j cm2": 10**4, "kj m2": 10**3, "mj m2": 10**6, "j m2": 1, "kwh m2": 3.6e6, "wh m2": 3600}
    scale = next((each / series.seconds for name, each in joules.items() if f" {name}" in unit), 1)
    values = series.values * scale * (1000 if " kw m2" in unit else 1)
    _check_range(column, values, -50, 1600, "W/m²")
    return series.with_values(np.maximum(values, 0))


def _check_range(column: Column, values: Floats, least: int, most: int, unit: str) -> None:
    if (wrong := values[(values < least) | (values > most)]).size:
        cause = f"{quote(column.name)} reaches {wrong[0]:g} {unit}, which is no weather"
        raise column.document.error(f"{cause}; put its unit in the heading, and leave missing values blank")


def _fact(column: Column, name: str) -> float | None:
    for key, value in title_facts(column.layout.titles):
        if fold(key).startswith(name) and numbers.is_number(value):
            return float(numbers.parse_number(value, "."))
    return None


def _epw(sheet: Sheet) -> Sheet:
    """An EPW file as a plain table. Its hour 1 ends at 01:00, in standard time."""
    if len(sheet.rows) < 10 or len(sheet.rows[0]) < 14 or not numbers.is_number(sheet.rows[0][8]):
        raise sheet.document.error("this EPW file lacks its location, its time zone or its hours")
    latitude, longitude, hours = sheet.rows[0][6:9]
    titles = [f"latitude: {latitude}", f"longitude: {longitude}"]
    if pvgis := re.search(r"Irradiance Time Offset \(h\): ?(-?[0-9]\.[0-9]+)", " ".join(sheet.rows[6])):
        # PVGIS writes its hours in UTC whatever zone it states, and says when in each its sample was taken.
        titles += ["utc_offset_seconds: 0", f"irradiance time offset: {1 + float(pvgis[1]):.4f}"]
    else:
        titles.append(f"utc_offset_seconds: {round(numbers.parse_number(hours, '.') * 3600)}")
    headings = ["time", "temperature", "global irradiance"]
    rows = [*([title, "", ""] for title in titles), headings]
    for row, cells in enumerate(sheet.rows[8:], 8):
        if not all(re.fullmatch("[0-9]{1,4}", cell) for cell in cells[:4]):
            raise sheet.error(row, None, "it does not start with a year, month, day and hour")
        warmth, sun = ("" if re.match(missing, cells[i]) else cells[i] for i, missing in ((6, r"99\b"), (13, "9999")))
        leap_day = (int(cells[1]), int(cells[2])) == (2, 29)
        time = f"2001-{cells[1]}-{cells[2]} {int(cells[3]) - bool(pvgis)}:00"
        rows.append(headings if leap_day else [time, warmth, sun])  # Repeated headings are passed over.
    return Sheet(sheet.document, rows, [1] * (len(titles) + 1) + sheet.numbers[8:], [3] * len(rows), sheet.separator)


def _mixes_years(wall: Ints) -> bool:
    """Whether the months of one year's rows come from different years."""
    months = wall.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    distinct = np.unique(months)
    return len(distinct) == len(np.unique(distinct % 12)) == 12 and int(np.ptp(distinct)) > 11


def _in_typical_year(times: Ints) -> Ints:
    """The same date and time in a year of 365 days, where 29 February is the 28th again."""
    exact = times.astype("datetime64[s]")
    years = exact.astype("datetime64[Y]")
    elapsed = (exact - years).astype(np.int64)
    is_leap = ((years + 1).astype("datetime64[D]") - years.astype("datetime64[D]")).astype(np.int64) == 366
    result: Ints = _TYPICAL_YEAR.astype("datetime64[s]").astype(np.int64) + elapsed
    result -= 86_400 * (is_leap & (elapsed >= 59 * 86_400))
    return result


def _wrapped(series: Series) -> Series:
    """With the year before and after it, for the hours that a time zone moves across New Year."""
    starts, ends = (np.concatenate([t - _YEAR, t, t + _YEAR]) for t in (series.starts, series.ends))
    return Series(starts, ends, np.tile(series.values, 3))
