"""Settled slots as points.

A point holds the sum of all lines for its slot. A late line has the point written again, so writing twice does no harm.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import msgspec

from peerwatt_broker.monitoring.influx import point
from peerwatt_market.home import DeviceState
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Line
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import currency, kwh, per_kwh

_LINES_A_BATCH = 5000


def new_points(
    db: sqlite3.Connection, calendar: Calendar, zone: int, sent: Mapping[int, int]
) -> tuple[list[str], dict[int, int]]:
    """The next points of a zone, given how many lines of each home are `sent`, and those counts after them."""
    homes = db.execute("SELECT home, lines FROM homes WHERE zone = ?", (zone,)).fetchall()
    behind = [home for home, lines in homes if lines > sent.get(home, 0)]
    if not behind:
        return [], {}
    page = max(_LINES_A_BATCH // len(behind), 1)
    query = "SELECT number, slot FROM lines WHERE home = ? AND number >= ? ORDER BY number LIMIT ?"
    pages = {home: db.execute(query, (home, sent.get(home, 0), page)).fetchall() for home in behind}
    # Homes have different numbers of lines a slot. They stop at the same one, so a backlog is summed about once.
    horizon = min((max(slot for _, slot in rows) for rows in pages.values() if len(rows) == page), default=None)
    changed: dict[int, set[int]] = defaultdict(set)
    counts = {}
    for home, rows in pages.items():
        for number, slot in rows:
            if horizon is not None and slot > horizon:
                break
            changed[slot].add(home)
            counts[home] = number + 1
    return [made for slot in sorted(changed) for made in _points(db, calendar, zone, slot, changed[slot])], counts


def _points(db: sqlite3.Connection, calendar: Calendar, zone: int, slot: int, changed: set[int]) -> Iterator[str]:
    prices = db.execute("SELECT retail, export FROM settled WHERE zone = ? AND slot = ?", (zone, slot)).fetchone()
    if prices is None:
        return  # An allowance was traded ahead of its slot. The slot's own lines will bring it in.
    tariff, at = Tariff(*prices), calendar.start(slot)
    by_home: dict[int, list[Line]] = defaultdict(list)
    query = "SELECT home, word FROM homes CROSS JOIN lines INDEXED BY lines_by_slot USING (home)"
    for home, word in db.execute(f"{query} WHERE zone = ? AND slot = ?", (zone, slot)):
        by_home[home].append(Line.unpack(word))
    total: Counter[str] = Counter()
    for home, lines in by_home.items():
        sums = _sums(lines, tariff)
        total.update(sums)
        if home in changed:
            yield point("home_slot", {"home": home, "zone": zone}, _fields(sums) | _devices(db, home, slot), at)
    priced = {"retail_price": per_kwh(tariff.retail), "export_price": per_kwh(tariff.export)}
    yield point("zone_slot", {"zone": zone}, _fields(total) | priced, at)


def _sums(lines: Sequence[Line], tariff: Tariff) -> dict[str, int]:
    """By field, but still in the market's integers."""
    local_wh = sum(line.local_wh for line in lines)
    grid_wh = sum(line.metered_wh for line in lines if not line.kind.is_carbon) - local_wh
    return {
        "bought_kwh": max(local_wh, 0),
        "sold_kwh": max(-local_wh, 0),
        "from_grid_kwh": max(grid_wh, 0),
        "to_grid_kwh": max(-grid_wh, 0),
        "cost": sum(line.cost for line in lines),
        "grid_only_cost": sum(line.grid_only_cost(tariff) for line in lines),
    }


def _fields(sums: Mapping[str, int]) -> dict[str, float]:
    return {name: kwh(value) if name.endswith("_kwh") else currency(value) for name, value in sums.items()}


def _devices(db: sqlite3.Connection, home: int, slot: int) -> dict[str, float | None]:
    (encoded,) = db.execute("SELECT max(devices) FROM readings WHERE home = ? AND slot = ?", (home, slot)).fetchone()
    state = msgspec.json.decode(encoded, type=DeviceState) if encoded else DeviceState()
    return {"stored_kwh": None if state.stored_wh is None else kwh(state.stored_wh), "indoor_c": state.indoor_c}
