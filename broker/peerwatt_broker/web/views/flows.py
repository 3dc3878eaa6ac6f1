"""What statement lines mean: whose energy it was, and what each part cost. All in the market's integer units."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby

from peerwatt_broker.web.site import View
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff


class Item(StrEnum):
    """The rows of a statement, in order."""

    BOUGHT = "bought"
    SOLD = "sold"
    IMPORT = "import"
    EXPORT = "export"
    POOLED_IN = "pooled_in"
    POOLED_OUT = "pooled_out"
    SHORTFALL = "shortfall"
    SERVICE_FEE = "service_fee"
    GRID_FEE = "grid_fee"
    CARBON = "carbon"
    CORRECTION = "correction"


_WITH_NEIGHBOURS = {Item.BOUGHT, Item.SOLD, Item.POOLED_IN, Item.POOLED_OUT, Item.SHORTFALL}
_CORRECTIONS = Kind.CORRECTION, Kind.RELEASE, Kind.AMENDMENT


def itemised(lines: Sequence[Line], tariff: Tariff) -> Iterator[tuple[Item, int, int]]:
    """One home's lines of one slot as items, each with its energy and money. The money adds up to their cost."""
    for line in lines:
        match line.kind:
            case Kind.SLOT:
                held_wh = sum(each.position_wh for each in lines if not each.kind.is_carbon)
                grid_wh = line.metered_wh - held_wh - line.pooled_wh
                grid_cost = tariff.grid_cost(grid_wh)
                yield Item.SOLD if line.position_wh < 0 else Item.BOUGHT, line.position_wh, line.payment
                yield Item.EXPORT if grid_wh < 0 else Item.IMPORT, grid_wh, grid_cost
                yield _pooled(line), line.pooled_wh, line.adjustment - grid_cost
            case Kind.BETWEEN_ZONES if line.pooled_wh:
                # The slot's own line had left this energy to the retailer.
                grid_cost = tariff.grid_cost(line.pooled_wh)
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
            case Kind.CORRECTION | Kind.RELEASE | Kind.AMENDMENT:
                yield Item.CORRECTION, line.metered_wh, line.cost


def _pooled(line: Line) -> Item:
    return Item.POOLED_OUT if line.pooled_wh < 0 else Item.POOLED_IN


@dataclass(slots=True)
class EnergySplit:
    """A sum over slots or homes, corrections included. No energy here is negative."""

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
    def of(cls, lines: Sequence[Line], tariff: Tariff) -> "EnergySplit":
        """One home's lines of one slot."""
        metered_wh = sum(line.metered_wh for line in lines if not line.kind.is_carbon)
        local_wh = sum(line.local_wh for line in lines)
        paid = sum(money for item, _, money in itemised(lines, tariff) if item in _WITH_NEIGHBOURS)
        return cls(
            import_wh=max(metered_wh, 0),
            export_wh=max(-metered_wh, 0),
            bought_wh=max(local_wh, 0),
            sold_wh=max(-local_wh, 0),
            grid_import_wh=max(metered_wh - local_wh, 0),
            grid_export_wh=max(local_wh - metered_wh, 0),
            paid=paid if local_wh > 0 else 0,
            cost=sum(line.cost for line in lines),
            grid_only_cost=sum(line.grid_only_cost(tariff) for line in lines),
        )

    @property
    def saving(self) -> int:
        return self.grid_only_cost - self.cost

    @property
    def price(self) -> int | None:
        """The mean that buyers paid their neighbours."""
        return self.paid // self.bought_wh if self.bought_wh else None

    def add(self, other: "EnergySplit") -> None:
        for name in EnergySplit.__slots__:
            setattr(self, name, getattr(self, name) + getattr(other, name))


def total(flows: Iterable[EnergySplit]) -> EnergySplit:
    summed = EnergySplit()
    for flow in flows:
        summed.add(flow)
    return summed


def quality(lines: Sequence[Line]) -> str:
    """Of the reading on which a slot is billed now. `lines` are in the order of posting."""
    last = [line for line in lines if line.kind is Kind.SLOT or line.kind in _CORRECTIONS][-1]
    return Quality(last.quality).name.lower() if last.kind.is_reading else "reviewed"


def settled(
    view: View, slots: range, *, zone: int | None = None, home: int | None = None
) -> Iterator[tuple[int, int, list[Line], Tariff]]:
    """Each slot and home with its lines, zone by zone."""
    for each in [zone] if zone else view.zones:
        query = f"""
            SELECT settled.slot, home, retail, export, word FROM settled
            CROSS JOIN homes USING (zone) CROSS JOIN lines INDEXED BY lines_by_slot USING (home, slot)
            WHERE zone = :zone AND settled.slot >= :start AND settled.slot < :stop {"AND home = :home" if home else ""}
            ORDER BY settled.slot, seat, number
        """
        rows = view.db.execute(query, {"zone": each, "start": slots.start, "stop": slots.stop, "home": home})
        for (slot, its_home, retail, export), group in groupby(rows, lambda row: row[:4]):
            # An allowance can be traded before its home's first slot.
            lines = [Line.unpack(row[4]) for row in group]
            if not all(line.kind.is_carbon for line in lines):
                yield slot, its_home, lines, Tariff(retail, export)


def by_slot(view: View, slots: range, *, zone: int | None = None, home: int | None = None) -> dict[int, EnergySplit]:
    found: dict[int, EnergySplit] = defaultdict(EnergySplit)
    for slot, _, lines, tariff in settled(view, slots, zone=zone, home=home):
        found[slot].add(EnergySplit.of(lines, tariff))
    return dict(found)
