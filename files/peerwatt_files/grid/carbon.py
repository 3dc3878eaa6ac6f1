"""The carbon intensity of the grid's electricity, by time."""

import re
from dataclasses import dataclass
from pathlib import Path

from peerwatt_files.formats.document import open_document
from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.words import Words, fold
from peerwatt_files.options import NO_OPTIONS, Options, as_settings, flags_to_keys
from peerwatt_files.tables.columns import columns_named, main_columns, sole_column
from peerwatt_files.tables.timeline import read_intervals
from peerwatt_files.time.series import Series, nan_to_none, slot_starts
from peerwatt_market.slots import Calendar

_CARBON = Words("*co2* *co_2* carbon intensit* emission*")
_ACTUAL = Words("actual measured")
_GRAMS = {"g": 1, "kg": 1000, "t": 10**6, "lb": 453.59237, "lbs": 453.59237}


@dataclass(frozen=True)
class IntensitySeries:
    """The grid's carbon intensity over time, with what was assumed in reading it."""

    series: Series  # In g of CO2 per kWh.
    notes: list[str]

    def slots(self, calendar: Calendar) -> range:
        """The slots from the first with an intensity to the last."""
        return self.series.slots(calendar)

    def g_per_kwh(self, calendar: Calendar, slots: range) -> list[float | None]:
        """The mean intensity over each slot, or None for one that is not wholly covered."""
        return nan_to_none(self.series.means(slot_starts(calendar, slots), calendar.slot_seconds))


def read_carbon(path: Path, options: Options = NO_OPTIONS) -> IntensitySeries:
    """Reads a table of carbon intensities. Of a forecast and an actual column, it takes the actual one."""
    document = open_document(path, options)
    with as_settings():
        columns = main_columns(document)
        if options.column:
            columns = columns_named(columns, options.column, "--column")
        columns = [column for column in columns if _CARBON(column.name)] or columns
        if len(columns) > 1 and len(actual := [column for column in columns if _ACTUAL(column.name)]) == 1:
            columns = actual
            document.note(f"{quote(actual[0].name)} was read; --column says otherwise.")
        column = sole_column(columns, "carbon intensity", "--column")
        scale = next(filter(None, map(_scale, (column.name, *column.titles, options.unit or ""))), None)
        if scale is None:
            raise document.error("nothing states the unit; give one like g/kWh or kg/MWh with --unit")
        series = read_intervals(column)
    return IntensitySeries(series.with_values(series.values * scale), list(map(flags_to_keys, document.notes)))


def _scale(text: str) -> float | None:
    found = re.search(r"\b(k?g|t|lbs?) ?(?:co ?2 ?(?:eq?)?)? ?(?:per )?([km])wh\b", fold(text))
    return _GRAMS[found[1]] / (1000 if found[2] == "m" else 1) if found else None
