"""The incentives of Guo et al. 2023: pay for what was delivered, compensation, service fees and their discounts."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market import prorata
from peerwatt_market.book import Position
from peerwatt_market.statement import Kind, Line
from peerwatt_market.terms import IncentiveTerms
from peerwatt_market.units import to_basis_points

TOLERANCE_PERCENT = 5
COMPENSATION_PERCENT = 10
_TOP_TIER = 5


class Performance(NamedTuple):
    """A home's count of good performances, and whether its next fee is waived."""

    good: int = 0
    waived: bool = False

    @property
    def tier(self) -> int:
        """The home's rank: 1 at five good performances and one more at each doubling.

        Each tier takes 20 % off the fee, and wins ties.
        """
        return min((self.good // 5).bit_length(), _TOP_TIER)


def shortfalls(slot: int, positions: Sequence[Position], metered_wh: Sequence[int]) -> list[Line]:
    """Cancels what sellers did not deliver. Buyers lose it pro rata, and get its price and any compensation.

    Money rounds towards zero, in the seller's favour when it pays.
    """
    undelivered, charges, refund, compensation = [], [], 0, 0
    for position, wh in zip(positions, metered_wh, strict=True):
        sold_wh = max(-position.energy_wh, 0)
        short_wh = sold_wh - min(max(-wh, 0), sold_wh)
        value = abs(position.payment) * short_wh // sold_wh if short_wh else 0
        penalty = value * COMPENSATION_PERCENT // 100 if short_wh * 100 > sold_wh * TOLERANCE_PERCENT else 0
        returned = value if position.payment < 0 else -value
        undelivered.append(short_wh)
        charges.append(returned + penalty)
        refund, compensation = refund + returned, compensation + penalty
    lost = prorata.split(sum(undelivered), [max(position.energy_wh, 0) for position in positions], slot)
    owed = refund + compensation
    paid = prorata.split(abs(owed), lost, slot)
    return [
        Line(
            slot, kind=Kind.SHORTFALL, position_wh=short_wh - lost_wh, payment=charge - (share if owed > 0 else -share)
        )
        for short_wh, lost_wh, charge, share in zip(undelivered, lost, charges, paid, strict=True)
    ]


def service_fee(
    terms: IncentiveTerms, record: Performance, position: Position, metered_wh: int, shortfall: Line
) -> tuple[Line, Performance]:
    """The fee for a trade, rounded down, and the record that the trade leaves."""
    if position.energy_wh == 0:
        return Line(shortfall.slot, kind=Kind.SERVICE_FEE), record
    let_down = shortfall.position_wh < 0
    rate = 0 if let_down or record.waived else to_basis_points(terms.service_fee_percent) * (_TOP_TIER - record.tier)
    fee = abs(position.payment) * rate // (10_000 * _TOP_TIER)
    good = abs(metered_wh - position.energy_wh) * 100 <= abs(position.energy_wh) * TOLERANCE_PERCENT
    return Line(shortfall.slot, kind=Kind.SERVICE_FEE, payment=fee), Performance(record.good + good, let_down)
