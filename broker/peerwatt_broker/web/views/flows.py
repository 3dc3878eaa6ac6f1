"""What statement lines mean: whose energy it was, and what each part cost. All in the market's integer units."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import assert_never

from peerwatt_broker.records.statements import CORRECTING_KINDS, SettledHomeSlot, settled_home_slots
from peerwatt_broker.records.web.closed_months import Item
from peerwatt_broker.web.site import View
from peerwatt_market.statement import Kind, Line, Quality, grid_only_cost
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms

WITH_NEIGHBOURS = {Item.BOUGHT, Item.SOLD, Item.POOLED_IN, Item.POOLED_OUT, Item.SHORTFALL}

_AMOUNTS = "position_wh", "metered_wh", "pooled_wh", "payment", "adjustment"


def netted(lines: Sequence[Line]) -> Sequence[Line]:
    """One home's lines of one slot, with each difference added to the line that it changes.

    A reading that the zone has shared again so shows as if it had been on time.
    """
    if len(lines) == 1:
        return lines
    reshared = any(line.kind is Kind.RESHARE for line in lines)
    sums: dict[tuple[Kind, bool], Line] = {}
    for line in lines:
        kind = Kind.SLOT if reshared and line.kind in (Kind.RESHARE, *CORRECTING_KINDS) else line.kind
        key = kind, kind is Kind.BETWEEN_ZONES and not line.pooled_wh  # What zones traded ahead stays apart.
        if earlier := sums.get(key):
            sums[key] = replace(earlier, **{name: getattr(earlier, name) + getattr(line, name) for name in _AMOUNTS})
        else:
            sums[key] = line
    return list(sums.values())


def itemised(lines: Sequence[Line], grid: Tariff) -> Iterator[tuple[Item, int, int]]:
    """All of one home's lines of one slot as items, each with its energy and money. The money adds up to their cost.

    `grid` is from `Terms.grid_prices`.
    """
    for line in netted(lines):
        match line.kind:
            case Kind.SLOT:
                bought_wh = sum(each.position_wh for each in lines if not each.kind.is_carbon)
                grid_wh = line.metered_wh - bought_wh - line.pooled_wh
                grid_cost = grid.grid_cost(grid_wh)
                yield Item.SOLD if line.position_wh < 0 else Item.BOUGHT, line.position_wh, line.payment
                yield Item.EXPORT if grid_wh < 0 else Item.IMPORT, grid_wh, grid_cost
                yield _pooled(line), line.pooled_wh, line.adjustment - grid_cost
            case Kind.BETWEEN_ZONES if line.pooled_wh:
                # The slot's own line had left this energy to the retailer.
                grid_cost = grid.grid_cost(line.pooled_wh)
                yield Item.EXPORT if line.pooled_wh < 0 else Item.IMPORT, -line.pooled_wh, -grid_cost
                yield _pooled(line), line.pooled_wh, line.adjustment + grid_cost
                yield Item.GRID_FEE, 0, line.payment
            case Kind.BETWEEN_ZONES:
                yield Item.SOLD if line.position_wh < 0 else Item.BOUGHT, line.position_wh, line.adjustment
                yield Item.GRID_FEE, 0, line.payment
            case Kind.SHORTFALL:
                yield Item.SHORTFALL, line.position_wh, line.cost
            case Kind.SERVICE_FEE:
                yield Item.SERVICE_FEE, 0, line.cost
            case Kind.GRID_FEE:
                yield Item.GRID_FEE, 0, line.cost
            case Kind.ALLOWANCE | Kind.CARBON:
                yield Item.CARBON, 0, line.cost
            case Kind.CORRECTION | Kind.RELEASE | Kind.AMENDMENT | Kind.RESHARE:
                yield Item.CORRECTION, line.metered_wh, line.cost
            case _:
                assert_never(line.kind)  # So mypy points here when a kind of line is added.


def _pooled(line: Line) -> Item:
    return Item.POOLED_OUT if line.pooled_wh < 0 else Item.POOLED_IN


@dataclass(slots=True)
class EnergySplit:
    """Energy split between neighbours and the grid, and its cost.

    A sum over slots or homes, corrections included. No energy here is negative.
    """

    import_wh: int = 0  # At the meter.
    export_wh: int = 0
    bought_wh: int = 0  # From neighbours.
    sold_wh: int = 0
    grid_import_wh: int = 0
    grid_export_wh: int = 0
    paid: int = 0  # For what was bought.
    cost: int = 0
    grid_only_cost: int = 0

    @classmethod
    def of(cls, lines: Sequence[Line], tariff: Tariff, terms: Terms) -> "EnergySplit":
        """Splits one home's lines of one slot."""
        metered_wh = sum(line.metered_wh for line in lines if not line.kind.is_carbon)
        local_wh = sum(line.local_wh for line in lines)
        paid = sum(money for item, _, money in itemised(lines, terms.grid_prices(tariff)) if item in WITH_NEIGHBOURS)
        return cls(
            import_wh=max(metered_wh, 0),
            export_wh=max(-metered_wh, 0),
            bought_wh=max(local_wh, 0),
            sold_wh=max(-local_wh, 0),
            grid_import_wh=max(metered_wh - local_wh, 0),
            grid_export_wh=max(local_wh - metered_wh, 0),
            paid=paid if local_wh > 0 else 0,
            cost=sum(line.cost for line in lines),
            grid_only_cost=grid_only_cost(lines, tariff, terms.scope),
        )

    @property
    def saving(self) -> int:
        """How much less it cost than with no market."""
        return self.grid_only_cost - self.cost

    @property
    def price(self) -> int | None:
        """The mean that buyers paid their neighbours."""
        return self.paid // self.bought_wh if self.bought_wh else None

    def add(self, other: "EnergySplit") -> None:
        """Adds another split to this one, field by field."""
        for name in EnergySplit.__slots__:
            setattr(self, name, getattr(self, name) + getattr(other, name))


def total(flows: Iterable[EnergySplit]) -> EnergySplit:
    """The sum of these splits."""
    summed = EnergySplit()
    for flow in flows:
        summed.add(flow)
    return summed


def quality(lines: Sequence[Line]) -> str:
    """The quality of the reading on which a slot is billed now, or "reviewed". `lines` are in the order of posting."""
    last = [line for line in lines if line.kind is Kind.SLOT or line.kind in CORRECTING_KINDS][-1]
    return Quality(last.quality).name.lower() if last.kind.is_reading else "reviewed"


def settled(view: View, slots: range, *, zone: int | None = None, home: int | None = None) -> Iterator[SettledHomeSlot]:
    """Each slot and home with its lines, zone by zone."""
    for each in [zone] if zone else view.zones:
        for home_slot in settled_home_slots(view.db, each, slots, home):
            # An allowance can be traded before its home's first slot.
            if not all(line.kind.is_carbon for line in home_slot.lines):
                yield home_slot


def by_slot(view: View, slots: range, *, zone: int | None = None, home: int | None = None) -> dict[int, EnergySplit]:
    """The split of each settled slot, summed over the served homes, one zone or one home."""
    found: dict[int, EnergySplit] = defaultdict(EnergySplit)
    for slot, _, lines, tariff in settled(view, slots, zone=zone, home=home):
        found[slot].add(EnergySplit.of(lines, tariff, view.deployment.terms))
    return dict(found)
