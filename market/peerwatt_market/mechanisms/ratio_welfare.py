"""The welfare functions of Yang et al. 2021 (eq. 25 to 33), and their search for the best exponent."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from peerwatt_market.mechanisms import ratio
from peerwatt_market.tariff import Tariff


@dataclass(frozen=True)
class Slot:
    """What the welfare of one slot depends on.

    `generation_cost` and the stakers' `reward` are money. `loss_wh` is the sum in eq. 19.
    """

    tariff: Tariff
    demands_wh: Sequence[int]
    supply_wh: int
    loss_wh: int = 0
    generation_cost: int = 0
    reward: int = 0


@dataclass(frozen=True)
class Welfare:
    """What each group gains, in money."""

    consumers: int
    producers: int
    stakers: int

    @property
    def total(self) -> int:
        """What all gain together."""
        return self.consumers + self.producers + self.stakers


def utility(local_wh: Fraction, demand_wh: int, weight: int) -> Fraction:
    """What local energy is worth to a consumer (eq. 25 and 27). `weight` is their w, in money for each Wh squared."""
    return weight * (demand_wh**2 - max(Fraction(0), demand_wh - local_wh) ** 2)


def welfare(slots: Sequence[Slot], quarters: int, weight: int) -> Welfare:
    """Each group's welfare over these slots (eq. 30 to 32), rounded down.

    As in eq. 31, producers are paid the local price for all that they supply.
    """
    consumers, producers, stakers = Fraction(0), 0, 0
    for slot in slots:
        demand_wh = sum(slot.demands_wh)
        price = ratio.price(slot.tariff, slot.supply_wh, demand_wh, quarters)
        served = min(Fraction(slot.supply_wh, demand_wh or 1), Fraction(1))
        for home_wh in slot.demands_wh:
            consumers += utility(served * home_wh, home_wh, weight) - price * served * home_wh
        producers += price * (slot.supply_wh + slot.loss_wh) - slot.generation_cost
        stakers += slot.reward - price * slot.loss_wh
    return Welfare(consumers // 1, producers, stakers)


def best_exponent(slots: Sequence[Slot], weight: int) -> int:
    """The exponent with the highest welfare (eq. 33), in quarters.

    The price only moves money between the three groups, so their sum ties for every exponent. Among those that tie,
    this takes the one that splits the gain over the grid's prices most evenly between consumers and producers.
    """

    def merit(quarters: int) -> tuple[int, int]:
        lead = 0
        for slot in slots:
            demand_wh, tariff = sum(slot.demands_wh), slot.tariff
            price = ratio.price(tariff, slot.supply_wh, demand_wh, quarters)
            lead += min(slot.supply_wh, demand_wh) * (tariff.retail + tariff.export - 2 * price)
        return welfare(slots, quarters, weight).total, -abs(lead)

    return max(range(1, ratio.MAX_QUARTERS + 1), key=merit)
