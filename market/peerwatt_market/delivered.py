"""The `delivered` adjustment: meters decide how much is shared, and orders only the price of what was delivered."""

from collections.abc import Sequence

from peerwatt_market import prorata
from peerwatt_market.book import Position
from peerwatt_market.tariff import Tariff


def promised(positions: Sequence[Position], flows_wh: Sequence[int], slot: int) -> list[int]:
    """The part of each home's flow that its position covers. The larger side is cut pro rata to equal the other."""
    covered_wh = [overlap(position.energy_wh, wh) for position, wh in zip(positions, flows_wh, strict=True)]
    return prorata.match(covered_wh, slot)


def overlap(first: int, second: int) -> int:
    """The smaller of two amounts of the same sign, and zero if their signs differ."""
    return max(min(first, second), 0) + min(max(first, second), 0)


def payments(positions: Sequence[Position], promised_wh: Sequence[int], tariff: Tariff, slot: int) -> list[int]:
    """What each home pays for its promised part: the export price, and its position's premium above that.

    Where homes hold different prices, the two sides' premiums can differ, and the larger is cut pro rata. Sellers so
    share a gap, and buyers a surplus. No price leaves the tariff's two, and nothing is left for a third party, who
    could otherwise widen a surplus with orders that cost it nothing.
    """
    claimed = [_premium(position, wh, tariff) if wh else 0 for position, wh in zip(positions, promised_wh, strict=True)]
    premiums = prorata.match(claimed, slot) if sum(claimed) else claimed
    return [wh * tariff.export + premium for wh, premium in zip(promised_wh, premiums, strict=True)]


def _premium(position: Position, energy_wh: int, tariff: Tariff) -> int:
    """What this much of a position costs above the export price, rounded towards zero. A seller's is negative."""
    whole = position.payment - position.energy_wh * tariff.export
    whole = overlap(whole, position.energy_wh * (tariff.retail - tariff.export))
    share = abs(whole) * energy_wh // position.energy_wh
    return share if whole > 0 else -share
