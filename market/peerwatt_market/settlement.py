"""Pay-to-seller and adjustment: the one path from any mechanism's positions to statement lines."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market import adjustment
from peerwatt_market.book import Position
from peerwatt_market.statement import Kind, Line, Quality
from peerwatt_market.tariff import Tariff


class Metered(NamedTuple):
    energy_wh: int
    quality: Quality = Quality.MEASURED

    @property
    def billed_wh(self) -> int:
        return 0 if self.quality is Quality.HELD else self.energy_wh


SILENT = Metered(0, Quality.MISSING)


def settle(
    slot: int, tariff: Tariff, rule: adjustment.Rule, positions: Sequence[Position], meters: Sequence[Metered]
) -> list[Line]:
    """One line for each seat of a zone. Seats past the end of `positions` have none."""
    held = [*positions, *[Position()] * (len(meters) - len(positions))]
    imbalances = [meter.billed_wh - position.energy_wh for meter, position in zip(meters, held, strict=True)]
    pooled = adjustment.pool(rule, imbalances, tariff, slot)
    return [
        Line(
            slot=slot,
            quality=meter.quality,
            kind=Kind.SLOT,
            position_wh=position.energy_wh,
            metered_wh=meter.billed_wh,
            pooled_wh=pooled_wh,
            payment=position.payment,
            adjustment=adjustment.cost(imbalance_wh, pooled_wh, tariff),
        )
        for meter, position, imbalance_wh, pooled_wh in zip(meters, held, imbalances, pooled, strict=True)
    ]


def correct(slot: int, tariff: Tariff, meter: Metered) -> Line:
    """The line for a reading that missed its slot. It is between the home and the retailer alone."""
    return Line(slot, meter.quality, Kind.CORRECTION, 0, meter.billed_wh, 0, 0, tariff.grid_cost(meter.billed_wh))


def post(balance: int, line: Line, freed_escrow: int) -> tuple[int, int]:
    """The home's balance after a line, and the change in the retailer's, which carries any arrears.

    Adjustments for pooled energy pass through the retailer's balance too, and cancel within the slot.
    """
    after = balance + freed_escrow - line.cost
    return after, line.adjustment + min(after, 0) - min(balance, 0)
