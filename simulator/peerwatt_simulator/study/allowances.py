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
    """With no market for them, each home buys out its own shortage and gets nothing for what it has to spare."""

    terms: CarbonTerms
    generators: Mapping[int, RegisteredGenerator]
    market: Market | None
    slots: range  # The market days'.
    slots_an_hour: int

    def __post_init__(self) -> None:
        if not self.market:
            self.terms = replace(self.terms, allowance_price=Decimal(0), incentive=Decimal(0))
        self._emitted_mg = dict.fromkeys(self.generators, 0)

    def for_plan(self, home: int, slots: range, now_slot: int) -> EmissionCost | None:
        if not (generator := self.generators.get(home)):
            return None
        period, holding = self._period(slots[len(slots) // 2]), Holding(generator.issued_g(self.terms), 0)
        if now_slot in period:
            holding = self.market.holdings[home] if self.market else holding._replace(emitted_mg=self._emitted_mg[home])
        share = carbon.share(slots, period, now_slot)
        return carbon.allowance(self.terms, generator.intensity_g_per_kwh, holding, share)

    def after(self, slot: int, metered_wh: Mapping[int, int]) -> list[tuple[int, int]]:
        """Once the slot is settled. Returns what homes now pay."""
        period, lines = self._period(slot), []
        if self.market:
            if slot + 1 == period.stop - _AUCTION_HOURS * self.slots_an_hour:
                lines = self.market.trade_allowances(period[-1])
            elif slot == period[-1]:
                lines = self.market.close_period(slot)
        else:
            for home, generator in self.generators.items():
                self._emitted_mg[home] += generator.emitted_mg(metered_wh[home])
                if slot == period[-1]:
                    holding = Holding(generator.issued_g(self.terms), self._emitted_mg[home])
                    lines.append((home, close(self.terms, slot, [holding], 0)[0]))
                    self._emitted_mg[home] = 0
        return [(home, line.cost) for home, line in lines]

    def _period(self, slot: int) -> range:
        """The last ends with the study, which a change of the clocks can move by an hour."""
        length = self.terms.period_days * 24 * self.slots_an_hour
        last = max(round(len(self.slots) / length) - 1, 0)
        number = min((slot - self.slots.start) // length, last)
        start = self.slots.start + number * length
        return range(start, self.slots.stop if number == last else start + length)
