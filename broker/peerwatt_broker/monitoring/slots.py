"""Settled slots as points.

A point holds the sum of all lines for its slot. A late line has the point written again, so writing twice does no harm.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from peerwatt_broker.monitoring.influx import point
from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import device_reading
from peerwatt_broker.records.homes import line_counts
from peerwatt_broker.records.settlement import settled_tariff
from peerwatt_broker.records.statements import line_slots, lines_of_slot
from peerwatt_chain.deployment import Deployment
from peerwatt_market.home import DeviceState
from peerwatt_market.statement import Line, grid_only_cost
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Scope
from peerwatt_market.units import currency, kwh, per_kwh

_LINES_A_BATCH = 5000


def new_points(
    db: Database, deployment: Deployment, zone: int, sent: Mapping[int, int]
) -> tuple[list[str], dict[int, int]]:
    """The next points of a zone, given how many lines of each home are `sent`, and those counts after them."""
    behind = [home for home, lines in line_counts(db, zone).items() if lines > sent.get(home, 0)]
    if not behind:
        return [], {}
    page = max(_LINES_A_BATCH // len(behind), 1)
    pages = {home: line_slots(db, home, sent.get(home, 0), page) for home in behind}
    # Homes have different numbers of lines a slot. They stop at the same one, so a backlog is summed about once.
    horizon = min((max(slots.values()) for slots in pages.values() if len(slots) == page), default=None)
    changed: dict[int, set[int]] = defaultdict(set)
    counts = {}
    for home, slots in pages.items():
        for number, slot in slots.items():
            if horizon is not None and slot > horizon:
                break
            changed[slot].add(home)
            counts[home] = number + 1
    return [made for slot in sorted(changed) for made in _points(db, deployment, zone, slot, changed[slot])], counts


def _points(db: Database, deployment: Deployment, zone: int, slot: int, changed: set[int]) -> Iterator[str]:
    if (tariff := settled_tariff(db, zone, slot)) is None:
        return  # An allowance was traded ahead of its slot. The slot's own lines will bring it in.
    at = deployment.calendar.start(slot)
    total: Counter[str] = Counter()
    for home, lines in lines_of_slot(db, slot, zone).items():
        sums = _sums(lines, tariff, deployment.terms.scope)
        total.update(sums)
        if home in changed:
            yield point("home_slot", {"home": home, "zone": zone}, _fields(sums) | _devices(db, home, slot), at)
    priced = {"retail_price": per_kwh(tariff.retail), "export_price": per_kwh(tariff.export)}
    yield point("zone_slot", {"zone": zone}, _fields(total) | priced, at)


def _sums(lines: Sequence[Line], tariff: Tariff, scope: Scope) -> dict[str, int]:
    """One home's lines of a slot summed by field, still in the market's integers."""
    local_wh = sum(line.local_wh for line in lines)
    grid_wh = sum(line.metered_wh for line in lines if not line.kind.is_carbon) - local_wh
    return {
        "bought_kwh": max(local_wh, 0),
        "sold_kwh": max(-local_wh, 0),
        "from_grid_kwh": max(grid_wh, 0),
        "to_grid_kwh": max(-grid_wh, 0),
        "cost": sum(line.cost for line in lines),
        "grid_only_cost": grid_only_cost(lines, tariff, scope),
    }


def _fields(sums: Mapping[str, int]) -> dict[str, float]:
    return {name: kwh(value) if name.endswith("_kwh") else currency(value) for name, value in sums.items()}


def _devices(db: Database, home: int, slot: int) -> dict[str, float | None]:
    state = device_reading(db, home, slot).state or DeviceState()
    return {"stored_kwh": None if state.stored_wh is None else kwh(state.stored_wh), "indoor_c": state.indoor_c}
