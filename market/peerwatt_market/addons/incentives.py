"""The incentives of Guo et al. 2023: pay for what was delivered, compensation, service fees and their discounts."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt_market import prorata
from peerwatt_market.book import Position
from peerwatt_market.statement import Kind, Line
from peerwatt_market.tariff import Tariff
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

    @property
    def fee_steps(self) -> int:
        """How many fifths of the service fee its next trade pays."""
        return 0 if self.waived else _TOP_TIER - self.tier

    def after(self, position: Position, metered_wh: int, let_down: bool) -> "Performance":
        """The record that a slot leaves. A buyer that was let down trades once more for no fee."""
        if position.energy_wh == 0:
            return self
        return Performance(self.good + kept_to(position, metered_wh), let_down)


class Shortfalls(NamedTuple):
    """By seat: the lines for what sellers did not deliver, and which buyers that let down."""

    lines: list[Line]
    let_down: list[bool]


def kept_to(position: Position, metered_wh: int) -> bool:
    """Whether a home's meter came close enough to its position to count as a good performance."""
    off_wh = metered_wh - position.between_wh - position.energy_wh
    return position.energy_wh != 0 and abs(off_wh) * 100 <= abs(position.energy_wh) * TOLERANCE_PERCENT


def service_fee(terms: IncentiveTerms, slot: int, payment: int, fee_steps: int) -> Line:
    """The line for the fee on a trade, rounded down."""
    fee = abs(payment) * to_basis_points(terms.service_fee_percent) * fee_steps // (10_000 * _TOP_TIER)
    return Line(slot, kind=Kind.SERVICE_FEE, payment=fee)


def cancellations(slot: int, tariff: Tariff, positions: Sequence[Position], metered_wh: Sequence[int]) -> Shortfalls:
    """Cancels what sellers did not deliver, where positions are paid in full.

    Buyers lose it pro rata. Each gets its own price back, rounded up, and its part of the compensation. If that is more
    than the sellers were to get, they bear the gap, each by how far its price lay below the retail price.
    """
    defaults = list(map(_default, positions, metered_wh))
    undelivered_wh = sum(default.short_wh for default in defaults)
    lost_wh = prorata.split(undelivered_wh, [max(position.energy_wh, 0) for position in positions], slot)
    refunds = [
        -(-each.payment * wh // each.energy_wh) if wh else 0 for each, wh in zip(positions, lost_wh, strict=True)
    ]

    gap = sum(refunds) - sum(default.value for default in defaults)
    # The 1 gives a weight even to a seller at the retail price.
    room = [max(each.short_wh * tariff.retail - each.value, 0) + 1 if each.short_wh else 0 for each in defaults]
    borne = prorata.split(max(gap, 0), room, slot)
    paid = prorata.split(sum(default.penalty for default in defaults) + max(-gap, 0), lost_wh, slot)
    lines = [
        Line(
            slot,
            kind=Kind.SHORTFALL,
            position_wh=default.short_wh - lost_wh[seat],
            payment=default.value + default.penalty + borne[seat] - refunds[seat] - paid[seat],
        )
        for seat, default in enumerate(defaults)
    ]
    return Shortfalls(lines, [wh > 0 for wh in lost_wh])


def penalties(
    slot: int, positions: Sequence[Position], metered_wh: Sequence[int], shared_wh: Sequence[int]
) -> Shortfalls:
    """Charges compensation alone, under `delivered`, where what was not delivered is void already.

    It is owed only for energy that buyers had bought, did use, and had to take from the grid. So an order for more
    than a home uses earns it nothing.
    """
    defaults = list(map(_default, positions, metered_wh))
    lost_wh = [
        max(min(position.energy_wh, used_wh) - max(got_wh, 0), 0)
        for position, used_wh, got_wh in zip(positions, metered_wh, shared_wh, strict=True)
    ]
    undelivered_wh = sum(default.short_wh for default in defaults if default.penalty)
    missed_wh = min(sum(lost_wh), undelivered_wh)
    charges = [default.penalty * missed_wh // undelivered_wh if default.penalty else 0 for default in defaults]
    paid = prorata.split(sum(charges), lost_wh, slot)
    lines = [Line(slot, kind=Kind.SHORTFALL, payment=charge - got) for charge, got in zip(charges, paid, strict=True)]
    return Shortfalls(lines, [got > 0 for got in paid])


class _Default(NamedTuple):
    """What a seller did not deliver, what it was to get for that, and the compensation that it owes."""

    short_wh: int = 0
    value: int = 0
    penalty: int = 0


def _default(position: Position, metered_wh: int) -> _Default:
    """Money rounds towards zero."""
    sold_wh = -position.energy_wh
    short_wh = sold_wh - max(-metered_wh, 0)
    if short_wh <= 0:
        return _Default()
    worth = abs(position.payment) * short_wh // sold_wh
    penalty = worth * COMPENSATION_PERCENT // 100 if short_wh * 100 > sold_wh * TOLERANCE_PERCENT else 0
    return _Default(short_wh, worth if position.payment < 0 else -worth, penalty)
