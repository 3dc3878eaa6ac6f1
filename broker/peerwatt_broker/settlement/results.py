"""What the records say, in kWh and whole currency."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Self

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import home_reports
from peerwatt_broker.records.statements import PricedLine, priced_lines_by_home
from peerwatt_market.statement import Quality
from peerwatt_market.units import currency, kwh


@dataclass(frozen=True)
class Totals:
    """Sums over statement lines.

    `bought_kwh` and `sold_kwh` are between neighbours. `grid_only_cost` prices the same metered energy.
    """

    readings_settled: int
    bought_kwh: float
    sold_kwh: float
    cost: float
    grid_only_cost: float

    @classmethod
    def of(cls, priced: Iterable[PricedLine]) -> Self:
        """Sums one home's lines. Within a slot, what it bought and sold is netted."""
        count = cost = grid_only_cost = 0
        local_wh: Counter[int] = Counter()
        for line, _, tariff in priced:
            count += line.kind.is_reading and line.quality is not Quality.MISSING
            local_wh[line.slot] += line.local_wh
            cost += line.cost
            grid_only_cost += line.grid_only_cost(tariff)
        bought_wh = sum(wh for wh in local_wh.values() if wh > 0)
        sold_wh = -sum(wh for wh in local_wh.values() if wh < 0)
        return cls(count, kwh(bought_wh), kwh(sold_wh), currency(cost), currency(grid_only_cost))


@dataclass(frozen=True)
class Results:
    """The totals of some slots, for the community and by home."""

    total: Totals
    homes: dict[int, Totals]


@dataclass(frozen=True)
class Home:
    """A home's account.

    `funds` includes escrow; below zero it is arrears. The last three are the gateway's own report.
    """

    home: int
    zone: int
    gateway: str | None
    funds: float
    lines: int
    last_seen: datetime | None
    lines_verified: int
    lines_disputed: int


def over(db: Database, slots: range) -> Results:
    """The totals of those of `slots` that are settled."""
    by_home = priced_lines_by_home(db, slots)
    each = {home: Totals.of(by_home[home]) for home in sorted(by_home)}
    sums = (round(sum(getattr(totals, field.name) for totals in each.values()), 9) for field in fields(Totals))
    return Results(Totals(*sums), each)


def homes(db: Database, first: int = 1, limit: int = -1) -> list[Home]:
    """Up to `limit` homes from number `first`, or by default all."""
    return [
        Home(
            home=record.home,
            zone=record.zone,
            gateway=record.gateway,
            funds=currency(record.funds),
            lines=record.lines,
            last_seen=None if seen_at is None else datetime.fromtimestamp(seen_at, UTC),
            lines_verified=status.lines_verified if status else 0,
            lines_disputed=status.lines_disputed if status else 0,
        )
        for record, status, seen_at in home_reports(db, first, limit)
    ]
