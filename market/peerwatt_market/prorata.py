"""Sharing an amount by weight, in whole units that add up exactly."""

from collections.abc import Sequence

_STRIDE = 2654435769  # 2^32 over the golden ratio: its multiples spread evenly.


def split(amount: int, weights: Sequence[int], slot: int) -> list[int]:
    """Each share is within one unit of exact, and no more than its weight if `amount` is within their sum.

    A share rounds down and hands its remainder to the next. The first starts with a remainder that moves
    with the slot, so the odd units do not keep going to the same homes.
    """
    if amount == 0:
        return [0] * len(weights)
    total = sum(weights)
    remainder = (slot * _STRIDE % 2**32 * total) >> 32
    shares = []
    for weight in weights:
        share, remainder = divmod(remainder + weight * amount, total)
        shares.append(share)
    return shares
