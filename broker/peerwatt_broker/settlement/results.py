"""What the records say, in kWh and whole currency."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Self

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import home_reports
from peerwatt_broker.records.homes import NO_END
from peerwatt_broker.records.statements import PricedLine, priced_lines_by_home
from peerwatt_market.statement import Line, Quality, grid_only_cost
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Scope
from peerwatt_market.units import currency, kwh


@dataclass(frozen=True)
class Totals:
    """Sums over statement lines.

    `bought_kwh` and `sold_kwh` are between neighbours. `grid_only_cost` prices the same billed energy.
    """

    readings_settled: int
    bought_kwh: float
    sold_kwh: float
    cost: float
    grid_only_cost: float

    @classmethod
    def of(cls, priced: Iterable[PricedLine], scope: Scope) -> Self:
        """Sums one home's lines. Within a slot, what it bought and sold is netted."""
        count = bought_wh = sold_wh = cost = without_market = 0
        for (_, tariff), lines in by_slot(priced).items():
            count += sum(line.kind.is_reading and line.quality is not Quality.MISSING for line in lines)
            local_wh = sum(line.local_wh for line in lines)
            bought_wh, sold_wh = bought_wh + max(local_wh, 0), sold_wh + max(-local_wh, 0)
            cost += sum(line.cost for line in lines)
            without_market += grid_only_cost(lines, tariff, scope)
        return cls(count, kwh(bought_wh), kwh(sold_wh), currency(cost), currency(without_market))


@dataclass(frozen=True)
class Results:
    """The totals of some slots, for the community and by home."""

    total: Totals
    homes: dict[int, Totals]


@dataclass(frozen=True)
class Home:
    """A home's account.

    `funds` includes escrow; below zero it is arrears. `last_seen` and the two counts after it are the gateway's own
    report. `debt` is owed to the retailer of earlier contracts. From `leaves_at_slot` on, the home is no member.
    """

    home: int
    zone: int
    gateway: str | None
    funds: float
    lines: int
    last_seen: datetime | None
    lines_verified: int
    lines_disputed: int
    debt: float
    leaves_at_slot: int | None


def by_slot(priced: Iterable[PricedLine]) -> dict[tuple[int, Tariff], list[Line]]:
    """Groups one home's lines by their slot and its prices."""
    grouped = defaultdict(list)
    for line, _, tariff in priced:
        grouped[line.slot, tariff].append(line)
    return grouped


def over(db: Database, slots: range, scope: Scope) -> Results:
    """The totals of those of `slots` that are settled."""
    by_home = priced_lines_by_home(db, slots)
    each = {home: Totals.of(by_home[home], scope) for home in sorted(by_home)}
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
            debt=currency(record.debt),
            leaves_at_slot=None if record.end_slot == NO_END else record.end_slot,
        )
        for record, status, seen_at in home_reports(db, first, limit)
    ]
