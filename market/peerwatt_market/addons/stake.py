"""Who clears a slot, and what it earns (Yang et al. 2021)."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from peerwatt_market import delivered
from peerwatt_market.book import Position

_SLOT_STRIDE = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio.
_ZONE_STRIDE = 0x6A09E667F3BCC909  # 2^64 times the fraction of the root of two.


def chosen(stakes: Sequence[int], zone: int, slot: int) -> int | None:
    """The place of the staker whose turn it is; None if nothing is staked.

    Turns follow an evenly spread sequence, not a random one: each staker gets its share within a few slots,
    and there is no seed that a block's proposer could grind.
    """
    point = (slot * _SLOT_STRIDE + zone * _ZONE_STRIDE) % 2**64 * sum(stakes) >> 64
    return bisect_right(list(accumulate(stakes)), point) if any(stakes) else None


def as_delivered(positions: Sequence[Position], metered_wh: Sequence[int], slot: int) -> list[Position]:
    """The positions cut to what the meters bear out on both sides. Rewards are worked out from these."""
    return [
        Position(wh, abs(position.payment) * wh // position.energy_wh) if wh else Position()
        for position, wh in zip(positions, delivered.promised(positions, metered_wh, slot), strict=True)
    ]


def loss_wh(positions: Sequence[Position], coefficient: int) -> int:
    """The energy that the lines lose (eq. 19), rounded down.

    A zone has one coefficient, in Wh lost for each 10^12 Wh squared.
    """
    return coefficient * sum(position.energy_wh**2 for position in positions) // 10**12


def reward(positions: Sequence[Position], coefficient: int, share_bp: int, stake: int) -> tuple[int, int]:
    """The solver's reward, and the part of it that compensates line losses (eq. 14).

    The compensation stays below the reward, and the reward below both the stake and the value of the traded
    energy: eq. 15 to 18. A slot too small for that earns nothing.
    """
    volume_wh = sum(position.energy_wh for position in positions if position.energy_wh > 0)
    value = sum(abs(position.payment) for position in positions if position.energy_wh > 0)
    most = min(value, stake) - 1
    if most < 1:
        return 0, 0
    compensation = min(loss_wh(positions, coefficient) * value // volume_wh, most - 1)
    return min(compensation + max(value * share_bp // 10_000, 1), most), compensation
