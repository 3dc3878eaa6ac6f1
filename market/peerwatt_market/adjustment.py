"""What a home pays for its imbalance: metered energy minus position."""

from collections.abc import Sequence
from enum import StrEnum

from peerwatt_market import prorata
from peerwatt_market.tariff import Tariff


class Rule(StrEnum):
    """In the order of the contract's enum."""

    RETAILER = "retailer"  # Hua et al. 2022: every imbalance goes to the retailer.
    POOLED = "pooled"  # Opposite imbalances in a zone cancel first.


def pool(rule: Rule, imbalances_wh: Sequence[int], tariff: Tariff, slot: int) -> list[int]:
    """The part of each imbalance that opposite ones cancel, pro rata. It adds up to zero."""
    if rule is Rule.RETAILER or not tariff.allows_trade:
        return [0] * len(imbalances_wh)
    shortfalls = [max(0, imbalance) for imbalance in imbalances_wh]
    surpluses = [max(0, -imbalance) for imbalance in imbalances_wh]
    matched_wh = min(sum(shortfalls), sum(surpluses))
    bought = prorata.split(matched_wh, shortfalls, slot)
    sold = prorata.split(matched_wh, surpluses, slot)
    return [b - s for b, s in zip(bought, sold, strict=True)]


def cost(imbalance_wh: int, pooled_wh: int, tariff: Tariff) -> int:
    return pooled_wh * tariff.midpoint + tariff.grid_cost(imbalance_wh - pooled_wh)
