"""Prices by time, from a retailer's or an exchange's file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from peerwatt_files.formats.document import Document, open_document
from peerwatt_files.formats.sheet import quote
from peerwatt_files.formats.units import price_scale
from peerwatt_files.formats.words import EXPORT, Words
from peerwatt_files.options import NO_OPTIONS, Options, as_settings, flags_to_keys
from peerwatt_files.prices.entsoe import read_entsoe
from peerwatt_files.tables.columns import Column, columns_named, main_columns, sole_column
from peerwatt_files.tables.timeline import read_intervals
from peerwatt_files.time.series import Series, slot_starts, sum_series
from peerwatt_market.slots import Calendar
from peerwatt_market.units import MAX_PRICE

PriceSide = Literal["import", "export"]

_PRICE = Words("*price* *preis* *prijs* *pris prix preci?o prezzo cena hinta rate tarif* value retail rrp lmp")
_WITH_TAX = Words("inc_(vat|tax|gst) incl* inkl* brutto gross ttc")
_WITHOUT_TAX = Words("exc?_(vat|tax|gst) excl* exkl* netto ht")


@dataclass(frozen=True)
class PriceSeries:
    """One column of prices over time, with what was assumed in reading it."""

    column: str
    series: Series  # In millionths of the currency per kWh.
    notes: list[str]

    def slots(self, calendar: Calendar) -> range:
        """The slots from the first with a price to the last."""
        return self.series.slots(calendar)

    def by_slot(self, calendar: Calendar, slots: range) -> list[int | None]:
        """The mean over each slot, to the nearest millionth, or None where a price is missing."""
        means = self.series.means(slot_starts(calendar, slots), calendar.slot_seconds)
        return [None if mean != mean else round(mean) for mean in means.tolist()]


def read_prices(path: Path, options: Options = NO_OPTIONS, side: PriceSide = "import") -> PriceSeries:
    """Reads a file of prices. `side` chooses between the columns of a file that has both."""
    return parse_prices(open_document(path, options), side)


def parse_prices(document: Document, side: PriceSide) -> PriceSeries:
    """Reads the prices for one side from a document that is already open or fetched."""
    with as_settings():
        columns = _columns(document, side)
        column, parts = columns[0], [_prices(each) for each in columns]
        series = sum_series(parts)
        if series.seconds.sum() < sum(part.seconds.sum() for part in parts):  # Else they follow each other.
            sole_column(columns, "price", "--column")
    if np.abs(series.values).max() > MAX_PRICE:
        raise document.error(f"{quote(column.name)} has a price above {MAX_PRICE // 10**6} per kWh; check its unit")
    if gaps := series.gaps():
        document.note(f"Gaps without a price: {len(gaps)}.")
    return PriceSeries(column.description or column.name, series, list(map(flags_to_keys, document.notes)))


def _prices(column: Column) -> Series:
    scale, series = _scale(column), read_intervals(column)
    return series.with_values(np.rint(series.values * scale * 10**6))


def _columns(document: Document, side: PriceSide) -> list[Column]:
    """The column of prices, or several of one heading, such as those of a sheet for each month."""
    columns = _candidates(document, side)
    if len({column.heading for column in columns}) == 1 and len({c.axis.wall.min() for c in columns}) == len(columns):
        return columns
    return [sole_column(columns, "price", "--column")]


def _candidates(document: Document, side: PriceSide) -> list[Column]:
    columns, options = main_columns(document, [read_entsoe(document)] if document.is_xml else None), document.options
    if given := (options.import_column if side == "import" else options.export_column) or options.column:
        columns = columns_named(columns, given, "--column")
    else:
        columns = _of_side(document, columns, side)
    columns = [column for column in columns if _PRICE(column.heading) or price_scale(column.heading)] or columns
    taxed = [column for column in columns if _WITH_TAX(column.name)]
    if len(taxed) == 1 and len(columns) == 2 and any(_WITHOUT_TAX(column.name) for column in columns):
        document.note(f"{quote(taxed[0].name)} was read, as households pay tax; --column says otherwise.")
        return taxed
    return columns


def _of_side(document: Document, columns: list[Column], side: PriceSide) -> list[Column]:
    sided = [column for column in columns if EXPORT(column.name) == (side == "export")]
    if not sided and side == "import":
        raise document.error("its prices are named as export; if one is the import price, name it with --column")
    return sided or columns


def _scale(column: Column) -> float:
    """A unit in the file outranks the option, which may be meant for the other of two files."""
    if scale := price_scale(column.heading) or price_scale(column.name):
        return scale
    if len(titled := {scale for title in column.titles if (scale := price_scale(title))}) == 1:
        return titled.pop()
    given = column.document.options.unit
    if scale := price_scale(given or ""):
        return scale
    cause = f"{quote(given)} is not a unit of price" if given else "nothing states the unit of its prices"
    raise column.document.error(f"{cause}; give one like p/kWh, EUR/kWh or EUR/MWh with --unit")
