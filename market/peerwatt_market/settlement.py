"""Pay-to-seller and adjustment: the one path from any mechanism's positions to statement lines."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market import adjustment
from peerwatt_market.addons import incentives, trader
from peerwatt_market.addons.incentives import Performance
from peerwatt_market.book import Position
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms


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
    """All by seat: the lines in the order of posting, the energy left to the retailer, and the new records."""

    lines: list[list[Line]]
    grid_wh: list[int]
    records: list[Performance]


def settle(
    terms: Terms,
    slot: int,
    tariff: Tariff,
    positions: Sequence[Position],
    meters: Sequence[Metered],
    shares: Sequence[int] = (),
    records: Sequence[Performance] = (),
) -> Settled:
    """Bills one zone's slot.

    Seats past the end of `positions` have none. Only static keys use `shares`.
    """
    held = [*positions, *[Position()] * (len(meters) - len(positions))]
    metered_wh = [meter.billed_wh for meter in meters]
    imbalances = [wh - position.energy_wh - position.between_wh for wh, position in zip(metered_wh, held, strict=True)]
    before: list[list[Line]] = [[] for _ in meters]
    records = list(records or [Performance()] * len(meters))
    if terms.incentives:
        for seat, shortfall in enumerate(incentives.shortfalls(slot, held, metered_wh)):
            fee, records[seat] = incentives.service_fee(
                terms.incentives, records[seat], held[seat], metered_wh[seat] - held[seat].between_wh, shortfall
            )
            before[seat] += shortfall, fee
            imbalances[seat] -= shortfall.position_wh

    pooled, price = adjustment.pool(terms, imbalances, shares or [1] * len(meters), tariff, slot)
    grid_wh = [imbalance - wh for imbalance, wh in zip(imbalances, pooled, strict=True)]
    lines = []
    for seat, (meter, position) in enumerate(zip(meters, held, strict=True)):
        cost = adjustment.cost(imbalances[seat], pooled[seat], price, tariff)
        main = Line(
            slot, meter.quality, Kind.SLOT, position.energy_wh, meter.billed_wh, pooled[seat], position.payment, cost
        )
        after = []
        if terms.network:
            in_zone_wh = meter.billed_wh - grid_wh[seat] - position.between_wh
            after = [
                trader.ahead_line(terms.network, slot, tariff, position.between_wh),
                trader.zone_fee_line(terms.network, slot, in_zone_wh),
            ]
        lines.append([line for line in (*before[seat], main, *after) if line is main or not line.is_empty])
    return Settled(lines, grid_wh, records)


def correct(slot: int, tariff: Tariff, meter: Metered) -> Line:
    """The line for a reading that missed its slot. It is between the home and the retailer alone."""
    cost = tariff.grid_cost(meter.billed_wh)
    return Line(slot, meter.quality, Kind.CORRECTION, metered_wh=meter.billed_wh, adjustment=cost)


def review(slot: int, tariff: Tariff, kind: Kind, billed_wh: int, energy_wh: int) -> Line:
    """The line for the operator's release or amendment: the difference, again with the retailer alone."""
    change = tariff.grid_cost(energy_wh) - tariff.grid_cost(billed_wh)
    return Line(slot, kind=kind, metered_wh=energy_wh - billed_wh, adjustment=change)


def post(balance: int, line: Line, freed_escrow: int) -> tuple[int, int]:
    """The home's balance after a line, and the change in the retailer's, which carries any arrears.

    Adjustments for energy from neighbours pass through the retailer's balance too, and cancel within the slot.
    """
    after = balance + freed_escrow - line.cost
    return after, line.adjustment + min(after, 0) - min(balance, 0)
