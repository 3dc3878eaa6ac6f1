"""A supply or demand curve, for pricing any stretch of it quickly."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, starmap
from operator import mul


class Curve:
    """Steps of energy, each at a price. `ends[i]` is the energy of the first `i` steps."""

    def __init__(self, energies_wh: Sequence[int], prices: Sequence[int]) -> None:
        self.prices = prices
        self.ends = [0, *accumulate(energies_wh)]
        self._values = [0, *accumulate(starmap(mul, zip(energies_wh, prices, strict=True)))]

    def step_of(self, energy_wh: int) -> int:
        """The step that holds the last of the first `energy_wh`, which must be positive and within the curve."""
        return bisect_left(self.ends, energy_wh) - 1

    def locate(self, energy_wh: int) -> tuple[int, int]:
        """Both `step_of` and `value`, for one search."""
        step = self.step_of(energy_wh)
        return step, self._values[step] + (energy_wh - self.ends[step]) * self.prices[step]

    def value(self, energy_wh: int) -> int:
        """What the first `energy_wh` are worth."""
        return self.locate(energy_wh)[1] if energy_wh else 0
