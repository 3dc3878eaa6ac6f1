"""One case's carbon allowances through a study."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from msgspec.structs import replace

from peerwatt_market.addons.allowances import Holding, RegisteredGenerator, close
from peerwatt_market.community import Market
from peerwatt_market.terms import CarbonTerms
from peerwatt_optimizer.home import carbon
from peerwatt_optimizer.home.carbon import EmissionCost

_AUCTION_HOURS = 2  # Before a period ends, as in the aggregator.


@dataclass
class Allowances:
    """Keeps the homes' emissions against their allowances, and says what they pay for them.

    With no market for them, each home buys out its own shortage and gets nothing for what it has to spare.
    """

    terms: CarbonTerms
    generators: Mapping[int, RegisteredGenerator]
    market: Market | None
    slots: range  # The market days'.
    slots_per_hour: int

    def __post_init__(self) -> None:
        if not self.market:
            self.terms = replace(self.terms, allowance_price=Decimal(0), incentive=Decimal(0))
        self._emitted_mg = dict.fromkeys(self.generators, 0)

    def for_plan(self, home: int, slots: range, now_slot: int) -> EmissionCost | None:
        """What emitting in `slots` would cost the home, for its planner. None for a home without allowances."""
        generator = self.generators.get(home)
        if not generator:
            return None
        period = self._period(slots[len(slots) // 2])
        if now_slot not in period:
            holding = Holding(generator.issued_g(self.terms), 0)
        elif self.market:
            holding = self.market.holdings[home]
        else:
            holding = Holding(generator.issued_g(self.terms), self._emitted_mg[home])
        share = carbon.share(slots, period, now_slot)
        return carbon.allowance(self.terms, generator.intensity_g_per_kwh, holding, share)

    def payments_after(self, slot: int, metered_wh: Mapping[int, int]) -> list[tuple[int, int]]:
        """The homes that pay for allowances once this slot is settled, each with its cost. Call it for every slot."""
        period = self._period(slot)
        lines = []
        if not self.market:
            for home, generator in self.generators.items():
                self._emitted_mg[home] += generator.emitted_mg(metered_wh[home])
                if slot == period[-1]:
                    holding = Holding(generator.issued_g(self.terms), self._emitted_mg[home])
                    lines.append((home, close(self.terms, slot, [holding], 0)[0]))
                    self._emitted_mg[home] = 0
        elif slot + 1 == period.stop - _AUCTION_HOURS * self.slots_per_hour:
            lines = self.market.trade_allowances(period[-1])
        elif slot == period[-1]:
            lines = self.market.close_period(slot)
        return [(home, line.cost) for home, line in lines]

    def _period(self, slot: int) -> range:
        """The period that holds a slot. The last ends with the study, whose end a clock change can move."""
        length = self.terms.period_days * 24 * self.slots_per_hour
        last = max(round(len(self.slots) / length) - 1, 0)
        number = min((slot - self.slots.start) // length, last)
        start = self.slots.start + number * length
        return range(start, self.slots.stop if number == last else start + length)
