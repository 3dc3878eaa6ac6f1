"""The matching of Hua et al. 2020 (eq. 18 and 19): the cheapest set of whole offers that covers a demand."""

from collections.abc import Sequence


def cheapest(offers: Sequence[tuple[int, int]], demand: int) -> list[int]:
    """Indices into `offers`, each a positive quantity and a price. If they cannot cover the demand, all of them.

    It is a knapsack problem, solved exactly in time proportional to the offers times the demand.
    """
    # An offer that pays its buyer belongs in every cheapest set.
    free = tuple(index for index, (_, price) in enumerate(offers) if price < 0)
    best = {min(demand, sum(offers[index][0] for index in free)): (0, free)}
    for index, (quantity, price) in enumerate(offers):
        if price < 0:
            continue
        for covered, (cost, chosen) in list(best.items()):
            reach, total = min(demand, covered + quantity), cost + quantity * price
            if reach not in best or total < best[reach][0]:
                best[reach] = total, (*chosen, index)
    return sorted(best[max(best)][1])
