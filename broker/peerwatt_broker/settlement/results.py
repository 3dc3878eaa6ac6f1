"""What the records say, in kWh and whole currency."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Self

import msgspec

from peerwatt_market.protocol.messages import Status
from peerwatt_market.statement import Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_market.units import currency, kwh


@dataclass(frozen=True)
class Totals:
    """`bought_kwh` and `sold_kwh` are between neighbours. `grid_only_cost` prices the same metered energy."""

    readings_settled: int
    bought_kwh: float
    sold_kwh: float
    cost: float
    grid_only_cost: float

    @classmethod
    def of(cls, priced: Iterable[tuple[Line, Tariff]]) -> Self:
        """Those of one home."""
        count = cost = grid_only_cost = 0
        local_wh: Counter[int] = Counter()
        for line, tariff in priced:
            count += line.kind.is_reading and line.quality is not Quality.MISSING
            local_wh[line.slot] += line.local_wh
            cost += line.cost
            grid_only_cost += line.grid_only_cost(tariff)
        bought_wh, sold_wh = (+local_wh).total(), (-local_wh).total()
        return cls(count, kwh(bought_wh), kwh(sold_wh), currency(cost), currency(grid_only_cost))


@dataclass(frozen=True)
class Results:
    total: Totals
    homes: dict[int, Totals]


@dataclass(frozen=True)
class Home:
    """`funds` includes escrow; below zero it is arrears. The last three are the gateway's own report."""

    home: int
    zone: int
    gateway: str | None
    funds: float
    lines: int
    last_seen: datetime | None
    lines_verified: int
    lines_disputed: int


def over(db: sqlite3.Connection, slots: range) -> Results:
    query = """
        SELECT home, word, retail, export FROM lines JOIN homes USING (home) JOIN settled USING (zone, slot)
        WHERE slot >= ? AND slot < ?
    """
    by_home: dict[int, list[tuple[Line, Tariff]]] = defaultdict(list)
    for home, word, retail, export in db.execute(query, (slots.start, slots.stop)):
        by_home[home].append((Line.unpack(word), Tariff(retail, export)))
    each = {home: Totals.of(by_home[home]) for home in sorted(by_home)}
    sums = (round(sum(getattr(totals, field.name) for totals in each.values()), 9) for field in fields(Totals))
    return Results(Totals(*sums), each)


def homes(db: sqlite3.Connection, first: int = 1, limit: int = -1) -> list[Home]:
    query = """
        SELECT home, zone, gateway, funds, lines, seen_at, status FROM homes LEFT JOIN gateways USING (home)
        WHERE home >= ? ORDER BY home LIMIT ?
    """
    found = []
    for home, zone, gateway, funds, lines, seen_at, encoded in db.execute(query, (first, limit)):
        status = msgspec.json.decode(encoded, type=Status) if encoded else None
        report = (
            (datetime.fromtimestamp(seen_at, UTC), status.lines_verified, status.lines_disputed)
            if status
            else (None, 0, 0)
        )
        found.append(Home(home, zone, gateway, currency(funds), lines, *report))
    return found
