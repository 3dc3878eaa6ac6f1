"""What a table says about the quality of each reading: measured, estimated, or not read at all."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from peerwatt_files.formats import numbers, words
from peerwatt_files.formats.directions import named_direction
from peerwatt_files.formats.sheet import distinct_cells
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.formats.words import Words
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.timeline import ColumnTimeline
from peerwatt_files.time.series import Span, merge_spans

_Mark = Literal["measured", "estimated", "unread", "blank", "other"]

_UNREAD = Words(
    "missing no_(data|value|reading) not_(available|read|received) unavailable pending invalid null ^n$ fehl(t|end*) "
    "kein*_(wert|daten|messwert)* nicht_(vorhanden|verfugbar|gultig) ungultig* ontbre* geen_(data|gegevens|waarde) "
    "manquant* absent* sin_(datos?|lectura) mancant* mangler ikke_tilg* saknas puuttuu brak* neznam* chybi*"
)
_ESTIMATED = Words(
    "estim* substitut* interpol* calculated provisional projected ^(e|est|s|f)$ l[23] geschat* ersatz* berechnet* "
    "rechnerisch* vorlaufig* stimat* reconstitu* recalcul* beregnet beraknad* arvioitu szacow* odhad* nahradn* ocenj*"
)
_MEASURED = Words(
    "real* reel* actual read measured valid* ok ^(a|r|val)$ l1 gemessen gultig gemeten gevalideerd effettiv* malt "
    "avlest uppmatt mitattu namer* rzeczywist*"
)
_NO = Words("^(no|n|false|nein|nee|non|ne|0+|0+_0+)$")
_SUBSTITUTE = Words("ersatzwert* substitute*")


class Marks(NamedTuple):
    """The spans of one column's readings, by what its file says of them."""

    measured: list[Span]
    estimated: list[Span]
    unread: list[Span]  # Zeros that stand in for readings.


def read_marks(timeline: ColumnTimeline) -> Marks:
    """Reads the status that stands beside each of a column's values, if its table has one."""
    column = timeline.column
    if (position := _status_position(column)) is None:
        return Marks([], [], [])
    rows, classify = column.layout.sheet.rows, _classifier(column.layout.headings[position])
    cells, places = distinct_cells([rows[row][position] for row in column.rows.tolist()])
    marks = np.array(list(map(classify, cells)))[places]
    known, zeros = ~np.isnan(column.values), column.values == 0
    unread = timeline.spans(zeros & (marks == "unread"))
    if (marks == "measured").any() and not (known & ~zeros & (marks == "blank")).any():
        # Every reading has a status but some zeros. At night these may be real; for a day, or at the end, hardly.
        last = timeline.spans(known)[-1][1]
        unmarked = timeline.spans(zeros & (marks == "blank"))
        nightly = len(unmarked) > 1 and any(end - start < 23 * 3600 for start, end in unmarked[:-1])
        unread += [(start, end) for start, end in unmarked if end - start >= 23 * 3600 or (end == last and not nightly)]
    estimated = timeline.spans(known & ((marks == "estimated") | ((marks == "unread") & ~zeros)))
    believed = column.document.options.zeros == "real"
    return Marks(timeline.spans(known & (marks == "measured")), estimated, [] if believed else merge_spans(unread))


def with_substitutes(columns: list[Column]) -> list[Column]:
    """Fills a column's blanks from a column of substitute values to its right, which then is not read itself."""
    found: list[Column] = []
    for column in columns:
        is_beside = found and found[-1].layout is column.layout and np.array_equal(found[-1].rows, column.rows)
        if is_beside and _SUBSTITUTE(column.heading) and any(map(numbers.is_blank, found[-1].cells)):
            pairs = zip(found[-1].cells, column.cells, strict=True)
            found[-1] = replace(found[-1], cells=[other if numbers.is_blank(own) else own for own, other in pairs])
        else:
            found.append(column)
    return found


def _status_position(column: Column) -> int | None:
    """The column of statuses that names the same flow, or else the nearest that names no other, right before left."""
    layout, own = column.layout, column.position or 0
    direction = named_direction(column.heading)
    positions = [*range(own + 1, len(layout.headings)), *reversed(range(own))]
    candidates = []
    for position in positions[:60] + positions[60:][-60:]:
        heading, sample = layout.headings[position], set(layout.sample(position))
        is_named = _SUBSTITUTE(heading) or (words.STATUS(heading) and not energy_unit(heading))
        if is_named or (position == own + 1 and sample and all(map(_is_plain_status, sample))):
            candidates.append(position)
    same = [i for i in candidates if direction and named_direction(layout.headings[i]) == direction]
    general = [i for i in candidates if not named_direction(layout.headings[i])]
    telling = [i for i in same or general if any(_classify(cell) != "other" for cell in layout.sample(i))]
    return next(iter(telling or same or general), None)


def _is_plain_status(cell: str) -> bool:
    return not numbers.is_number(cell) and _classify(cell) != "other"


def _classifier(heading: str) -> Callable[[str], _Mark]:
    """Under a heading such as "Estimated", cells say yes or no. Under "Status" or "Actual/estimated", they name it."""
    if not _ESTIMATED(heading) or _MEASURED(heading):
        return _classify
    return lambda cell: "other" if not cell or _NO(cell) or _classify(cell) == "measured" else "estimated"


def _classify(cell: str) -> _Mark:
    if _UNREAD(cell):
        return "unread"
    if _ESTIMATED(cell):
        return "estimated"
    return "measured" if _MEASURED(cell) else "blank" if numbers.is_blank(cell) else "other"
