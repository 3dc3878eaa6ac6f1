"""The limits that a grid operator sends: `zone,start,end,import_kw,export_kw`."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from peerwatt_files.tables.table import TableRow, read_table

_POWERS = "import_kw", "export_kw"
_ALIASES = {"start": ("from",), "end": ("to", "until"), "import_kw": ("import",), "export_kw": ("export",)}


class Limit(NamedTuple):
    """A limit on a zone's net power between two Unix times. It is infinite in a direction that is not limited."""

    zone: int
    start: float
    end: float
    import_kw: float
    export_kw: float


def read_limits(path: Path, timezone: str, zones: Collection[int]) -> list[Limit]:
    """Reads the grid operator's limits on `zones`. Times with no offset are in `timezone`."""
    limits = []
    for row in read_table(path, ("zone", "start", "end"), _POWERS, aliases=_ALIASES):
        if (zone := row.decimal("zone")) not in zones:
            raise row.error("zone", f"the community has no zone {zone}")
        start, end = (row.time(column, timezone).timestamp() for column in ("start", "end"))
        if end <= start:
            raise row.error("end", "it is not after the start")
        if not any(map(row.has, _POWERS)):
            raise row.error("import_kw", "give import_kw, export_kw or both")
        limits.append(Limit(int(zone), start, end, _kw(row, "import_kw"), _kw(row, "export_kw")))
    return limits


def _kw(row: TableRow, column: str) -> float:
    if not row.has(column):
        return math.inf
    if (unit := re.search(r"[(\[](.*)[)\]]", row.heading(column))) and unit[1].strip().lower() != "kw":
        raise row.error(column, "a limit must be in kW")
    if (kw := row.decimal(column)) < 0:
        raise row.error(column, f"{kw} is negative; the column says which way the power flows")
    return float(kw)
