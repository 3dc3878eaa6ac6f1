"""The price documents of ENTSO-E's Transparency Platform, as a table."""

import re
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

from peerwatt_files.formats.document import MAX_ROWS, Document
from peerwatt_files.formats.sheet import Sheet, quote

_BLOCKS = "A03"  # The kind of curve that leaves out each point that repeats the one before.
_HEADINGS = ["start", "end", "entity", "unit", "price"]  # Each entity becomes a column of its own.


def read_entsoe(document: Document) -> Sheet:
    """A row for each price. Series of another area, auction or resolution are told apart by name."""
    root = document.xml()
    if reason := root.findtext("{*}Reason/{*}text"):
        raise document.error(f"ENTSO-E has no prices for this request: {quote(reason)}")
    series = root.findall("{*}TimeSeries")
    if root.find(".//{*}price.amount") is None:
        raise document.error("this is a web page, or XML that holds no prices as ENTSO-E writes them")
    # Where a zone has two auctions, sequence 1 is the coupled market's, which dynamic tariffs follow.
    sequences = {_sequence(each) for each in series}
    if "2" in sequences and not document.options.column:
        if sequences == {"2"}:
            raise document.error(
                "it has only the prices of a second auction; to use them, give 'sequence 2' as --column"
            )
        series = [each for each in series if _sequence(each) != "2"]
        document.note("The second auction's prices were not read; --column says otherwise.")
    try:
        rows = [_HEADINGS, *(row for each in series for row in _rows(each))]
    except (ValueError, OverflowError):
        raise document.error("a period of its prices lacks its start, end, resolution or positions") from None
    document.limit(len(rows), MAX_ROWS, "prices")
    return Sheet(document, rows, list(range(len(rows))), [len(_HEADINGS)] * len(rows))


def _sequence(series: Element) -> str:
    return _text(series, "classificationSequence_AttributeInstanceComponent.position") or "1"


def _text(element: Element, path: str) -> str:
    return element.findtext("/".join(f"{{*}}{step}" for step in path.split("/")), "").strip()


def _rows(series: Element) -> list[list[str]]:
    unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
    rows = []
    for period in series.findall("{*}Period"):
        start, end = (datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
        resolution = _text(period, "resolution")
        step = timedelta(minutes=int(re.sub("^PT|M$", "", resolution.replace("1H", "60M"))))
        name = f"{_text(series, 'in_Domain.mRID')} sequence {_sequence(series)} {resolution}".strip()
        points = sorted(
            (start + step * (int(_text(point, "position")) - 1), _text(point, "price.amount"))
            for point in period.findall("{*}Point")
        )
        for (time, price), following in zip(points, [*(time for time, _ in points[1:]), end], strict=False):
            until = following if _text(series, "curveType") == _BLOCKS else time + step
            rows.append([time.isoformat(), until.isoformat(), name, unit, f"{float(price):.6f}"])
    return rows
