"""The pool in which opposite imbalances cancel. Under `delivered`, a home's whole meter goes in as one."""

from collections.abc import Sequence

from peerwatt_market import prorata
from peerwatt_market.mechanisms import ratio
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism, PoolPrice, Rule, Terms


def pool(
    terms: Terms, imbalances_wh: Sequence[int], shares: Sequence[int], tariff: Tariff, slot: int
) -> tuple[list[int], int]:
    """The part of each imbalance that opposite ones cancel, which adds up to zero, and its price."""
    if terms.adjustment is Rule.RETAILER or not tariff.allows_trade:
        return [0] * len(imbalances_wh), 0
    shortfall_wh = sum(wh for wh in imbalances_wh if wh > 0)
    surplus_wh = -sum(wh for wh in imbalances_wh if wh < 0)
    if terms.community_price is not None:
        # Outside the retailer's prices, one side would lose by sharing.
        price = min(max(terms.community_price, tariff.export), tariff.retail)
    elif terms.pool_price is PoolPrice.SDR:
        price = ratio.price(tariff, surplus_wh, shortfall_wh, terms.quarters)
    else:
        price = tariff.midpoint
    if terms.mechanism is not Mechanism.STATIC_KEYS:
        return prorata.match(imbalances_wh, slot), price

    # Each home has a fixed share of the surplus. What it cannot use goes to the retailer, not to its neighbours.
    entitled = prorata.split(surplus_wh if any(shares) else 0, shares, slot)
    taken = [min(max(wh, 0), most) for wh, most in zip(imbalances_wh, entitled, strict=True)]
    given = prorata.share_out(imbalances_wh, 0, sum(taken), slot)
    return [t + g for t, g in zip(taken, given, strict=True)], price
