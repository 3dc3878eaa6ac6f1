"""Sharing an amount by weight, in whole units that add up exactly."""

from collections.abc import Sequence

_STRIDE = 2654435769  # 2^32 over the golden ratio: its multiples spread evenly.


def split(amount: int, weights: Sequence[int], slot: int) -> list[int]:
    """Splits an amount by weight.

    Each share is within one unit of exact, and no more than its weight if `amount` is within their sum. A share rounds
    down and hands its remainder to the next. The first starts with a remainder that moves with the slot, so the odd
    units do not keep going to the same homes.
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


def match(amounts: Sequence[int], slot: int) -> list[int]:
    """The part of each amount that those of the opposite sign cancel, pro rata. It adds up to zero."""
    matched = min(sum(amount for amount in amounts if amount > 0), -sum(amount for amount in amounts if amount < 0))
    return share_out(amounts, matched, matched, slot)


def share_out(amounts: Sequence[int], to_positive: int, to_negative: int, slot: int) -> list[int]:
    """Splits one total over the positive amounts and another over the negative ones, keeping their signs."""
    positive = split(to_positive, [max(0, amount) for amount in amounts], slot)
    negative = split(to_negative, [max(0, -amount) for amount in amounts], slot)
    return [p - n for p, n in zip(positive, negative, strict=True)]
