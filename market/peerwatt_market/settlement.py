"""Pay-to-seller and adjustment: the one path from any mechanism's positions to statement lines."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from peerwatt_market import adjustment, delivered
from peerwatt_market.addons import incentives, trader
from peerwatt_market.addons.incentives import Performance, Shortfalls
from peerwatt_market.book import Position
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Rule, Terms


class Metered(NamedTuple):
    """A home's net energy in a slot, and how it is known."""

    energy_wh: int
    quality: Quality = Quality.MEASURED

    @property
    def billed_wh(self) -> int:
        """The energy that counts: none while the reading is held."""
        return 0 if self.quality is Quality.HELD else self.energy_wh


SILENT = Metered(0, Quality.MISSING)


class Settled(NamedTuple):
    """All by seat: the lines in the order of posting, the energy that other zones may take, and the new records."""

    lines: list[list[Line]]
    grid_wh: list[int]
    records: list[Performance]


class ZoneBill(NamedTuple):
    """A zone's lines for one slot, by seat.

    `lines` has a list for each kind that the terms call for, in the order of posting, and empty lines too. `grid_wh`
    is the energy that other zones may take. `let_down` marks the buyers whom a seller failed.
    """

    lines: dict[Kind, list[Line]]
    grid_wh: list[int]
    let_down: list[bool]

    def by_seat(self) -> list[list[Line]]:
        """The lines that each seat's statement gets: its slot line, and the others that are not empty."""
        return [
            [line for line in lines if line.kind is Kind.SLOT or not line.is_empty]
            for lines in zip(*self.lines.values(), strict=True)
        ]


class _Trades(NamedTuple):
    """What an adjustment makes of positions and meters, by seat."""

    position_wh: list[int]
    payments: list[int]
    imbalances_wh: list[int]
    pooled_wh: list[int]
    pool_price: int
    shortfalls: Shortfalls | None


def settle(
    terms: Terms,
    slot: int,
    tariff: Tariff,
    positions: Sequence[Position],
    meters: Sequence[Metered],
    shares: Sequence[int] = (),
    records: Sequence[Performance] = (),
    barred: Collection[int] = (),
) -> Settled:
    """Bills one zone's slot, and brings its homes' records up to date. The arguments are as for `bill`."""
    held = [*positions, *[Position()] * (len(meters) - len(positions))]
    records = list(records or [Performance()] * len(meters))
    fee_steps = [record.fee_steps for record in records] if terms.incentives else []
    billed = bill(terms, slot, tariff, held, meters, shares or [1] * len(meters), fee_steps, barred)
    if terms.incentives:
        records = [
            record.after(position, meter.billed_wh, let_down)
            for record, position, meter, let_down in zip(records, held, meters, billed.let_down, strict=True)
        ]
    return Settled(billed.by_seat(), billed.grid_wh, records)


def bill(
    terms: Terms,
    slot: int,
    tariff: Tariff,
    positions: Sequence[Position],
    meters: Sequence[Metered],
    shares: Sequence[int],
    fee_steps: Sequence[int],
    barred: Collection[int],
) -> ZoneBill:
    """Works out a zone's lines for one slot. It depends on nothing else, so the slot can be billed again.

    Only static keys use `shares`, and only incentives use `fee_steps`. The seats in `barred` cannot pay, and get no
    energy from neighbours; only the scope `shared` bars any.
    """
    metered_wh = [meter.billed_wh for meter in meters]
    # What each home has to share, or may take.
    flows_wh = [min(wh, 0) if seat in barred else wh for seat, wh in enumerate(metered_wh)] if barred else metered_wh
    rule = _as_delivered if terms.adjustment is Rule.DELIVERED else _as_ordered
    trades = rule(terms, slot, tariff, positions, flows_wh, shares)
    grid_wh = [imbalance - pooled for imbalance, pooled in zip(trades.imbalances_wh, trades.pooled_wh, strict=True)]

    lines: dict[Kind, list[Line]] = {}
    let_down = trades.shortfalls.let_down if trades.shortfalls else [False] * len(meters)
    if terms.incentives and trades.shortfalls:
        lines[Kind.SHORTFALL] = trades.shortfalls.lines
        lines[Kind.SERVICE_FEE] = [
            incentives.service_fee(terms.incentives, slot, payment, 0 if excused else steps)
            for payment, steps, excused in zip(trades.payments, fee_steps, let_down, strict=True)
        ]
    grid = terms.grid_prices(tariff)
    lines[Kind.SLOT] = [
        Line(
            slot,
            meter.quality,
            Kind.SLOT,
            position,
            wh,
            pooled,
            payment,
            pooled * trades.pool_price + grid.grid_cost(rest),
        )
        for meter, wh, position, pooled, payment, rest in zip(
            meters, metered_wh, trades.position_wh, trades.pooled_wh, trades.payments, grid_wh, strict=True
        )
    ]
    if network := terms.network:
        lines[Kind.BETWEEN_ZONES] = [trader.ahead_line(network, slot, tariff, each.between_wh) for each in positions]
        lines[Kind.GRID_FEE] = [
            trader.zone_fee_line(network, slot, wh - rest_wh - position.between_wh)
            for wh, rest_wh, position in zip(flows_wh, grid_wh, positions, strict=True)
        ]
    return ZoneBill(lines, grid_wh, let_down)


def _as_delivered(
    terms: Terms, slot: int, tariff: Tariff, positions: Sequence[Position], flows_wh: list[int], shares: Sequence[int]
) -> _Trades:
    """The meters are shared out first, and positions count only as far as they lie within that."""
    shared_wh, price = adjustment.pool(terms, flows_wh, shares, tariff, slot)
    promised_wh = delivered.promised(positions, shared_wh, slot)
    return _Trades(
        position_wh=promised_wh,
        payments=delivered.payments(positions, promised_wh, tariff, slot),
        imbalances_wh=[wh - promised for wh, promised in zip(flows_wh, promised_wh, strict=True)],
        pooled_wh=[wh - promised for wh, promised in zip(shared_wh, promised_wh, strict=True)],
        pool_price=price,
        shortfalls=incentives.penalties(slot, positions, flows_wh, shared_wh) if terms.incentives else None,
    )


def _as_ordered(
    terms: Terms, slot: int, tariff: Tariff, positions: Sequence[Position], flows_wh: list[int], shares: Sequence[int]
) -> _Trades:
    """Positions are paid in full, and what the meters differ by is pooled or goes to the retailer."""
    imbalances_wh = [wh - each.energy_wh - each.between_wh for wh, each in zip(flows_wh, positions, strict=True)]
    shortfalls = None
    if terms.incentives:
        shortfalls = incentives.cancellations(slot, tariff, positions, flows_wh)
        imbalances_wh = [wh - line.position_wh for wh, line in zip(imbalances_wh, shortfalls.lines, strict=True)]
    pooled_wh, price = adjustment.pool(terms, imbalances_wh, shares, tariff, slot)
    position_wh, payments = [each.energy_wh for each in positions], [each.payment for each in positions]
    return _Trades(position_wh, payments, imbalances_wh, pooled_wh, price, shortfalls)


def post(balance: int, line: Line, freed_escrow: int) -> tuple[int, int]:
    """The home's balance after a line, and the change in the retailer's, which carries any arrears.

    Adjustments for energy from neighbours pass through the retailer's balance too, and cancel within the slot.
    """
    after = balance + freed_escrow - line.cost
    return after, line.adjustment + min(after, 0) - min(balance, 0)
