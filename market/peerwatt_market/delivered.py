"""The `delivered` adjustment: meters decide how much is shared, and orders only the price of what was delivered."""

from collections.abc import Sequence

from peerwatt_market import prorata
from peerwatt_market.book import Position
from peerwatt_market.tariff import Tariff


def promised(positions: Sequence[Position], flows_wh: Sequence[int], slot: int) -> list[int]:
    """The part of each home's flow that its position covers. The larger side is cut pro rata to equal the other."""
    covered_wh = [overlap(position.energy_wh, wh) for position, wh in zip(positions, flows_wh, strict=True)]
    return prorata.match(covered_wh, slot)


def overlap(first_wh: int, second_wh: int) -> int:
    """The smaller of two energies that flow the same way, and zero if they do not."""
    return max(min(first_wh, second_wh), 0) + min(max(first_wh, second_wh), 0)


def payments(positions: Sequence[Position], promised_wh: Sequence[int], tariff: Tariff, slot: int) -> list[int]:
    """What each home pays for its promised part: the export price, and its position's premium above that.

    Where homes hold different prices, a cut can unbalance the premiums. Sellers then share a gap, and buyers get back
    whatever passes the surplus that the auction itself made. So no price leaves the tariff's two.
    """
    premiums = [
        _premium(position, wh, tariff) if wh else 0 for position, wh in zip(positions, promised_wh, strict=True)
    ]
    offered = sum(premium for premium in premiums if premium > 0)
    claimed = offered - sum(premiums)
    if offered != claimed:
        surplus = max(sum(position.payment for position in positions), 0)
        premiums = prorata.share_out(premiums, min(offered, claimed + surplus), min(offered, claimed), slot)
    return [wh * tariff.export + premium for wh, premium in zip(promised_wh, premiums, strict=True)]


def _premium(position: Position, energy_wh: int, tariff: Tariff) -> int:
    """What this much of a position costs above the export price, rounded towards zero. A seller's is negative."""
    sign = 1 if energy_wh > 0 else -1
    whole = sign * (position.payment - position.energy_wh * tariff.export)
    whole = min(max(whole, 0), abs(position.energy_wh) * (tariff.retail - tariff.export))
    return sign * (whole * energy_wh // position.energy_wh)
