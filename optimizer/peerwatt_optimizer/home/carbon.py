"""What its emissions cost a seller (Hua et al. 2020, eq. 6), as its plan sees them."""

from typing import NamedTuple

from peerwatt_market.addons.allowances import Holding
from peerwatt_market.terms import CarbonTerms


class EmissionCost(NamedTuple):
    """What a seller's emissions cost it during the slots of one plan. Prices are per kg.

    A kg that is left could be sold, and earns the incentive, which is steeper the more has been emitted. So its price
    rises from `first_price` to `last_price`. Any more is bought out.
    """

    kg_per_kwh: float  # Exported.
    left_kg: float
    first_price: float
    last_price: float
    buyout_price: float


def allowance(terms: CarbonTerms, g_per_kwh: int, holding: Holding, share: float) -> EmissionCost | None:
    """The cost of a seller's emissions, given what it holds; None if it emits nothing.

    `share` is the plan's part of what is left of the period, and it gets that part of the allowance.
    """
    if not g_per_kwh:
        return None
    held_kg, emitted_kg = holding.held_g / 1000, holding.emitted_g / 1000
    buyout = float(terms.buyout_price)

    def price_after(kg: float) -> float:
        return min(float(terms.allowance_price) + 2 * float(terms.incentive) * kg, buyout)

    first, last = price_after(emitted_kg), price_after(held_kg)
    return EmissionCost(g_per_kwh / 1000, max(held_kg - emitted_kg, 0) * share, first, last, buyout)


def share(slots: range, period: range, now_slot: int) -> float:
    """The part that a plan's slots make of what is left of a carbon period."""
    return min(len(slots) / max(period.stop - max(now_slot, period.start), 1), 1)
