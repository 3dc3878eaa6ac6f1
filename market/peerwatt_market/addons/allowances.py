"""Carbon allowances (Hua et al. 2020): issued for a period, traded, and retired against metered emissions."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from peerwatt_market import prorata
from peerwatt_market.mechanisms import cover
from peerwatt_market.mechanisms.lots import Bid, Commodity, Lot
from peerwatt_market.statement import Kind, Line
from peerwatt_market.terms import CarbonTerms
from peerwatt_market.units import MAX_WH, to_basis_points, to_price

MAX_GRAMS = MAX_WH  # A line has the same room for either.


class RegisteredGenerator(NamedTuple):
    """A generator that needs allowances. `baseline_wh` is what it would send to others in a period with no target."""

    intensity_g_per_kwh: int
    baseline_wh: int

    def issued_g(self, terms: CarbonTerms, slots: int = 1, period_slots: int = 1) -> int:
        """The allowance that it gets for a period, or for the `slots` of one in which it takes part. Rounded down."""
        kept = 10_000 - to_basis_points(terms.reduction_percent)
        return min(self.intensity_g_per_kwh * self.baseline_wh * kept // 10**7, MAX_GRAMS) * slots // period_slots

    def emitted_mg(self, metered_wh: int) -> int:
        """The carbon of own generation that goes to others (their eq. 1)."""
        return max(-metered_wh, 0) * self.intensity_g_per_kwh


class Holding(NamedTuple):
    """A home's allowance and emissions in the open period."""

    held_g: int
    emitted_mg: int

    @property
    def emitted_g(self) -> int:
        """Its emissions, rounded up."""
        return min(-(-self.emitted_mg // 1000), MAX_GRAMS)

    @property
    def short_g(self) -> int:
        """The allowance that it lacks; negative if it has some to spare."""
        return self.emitted_g - self.held_g


def auctions(terms: CarbonTerms, holdings: Mapping[int, Holding], slot: int, ends_at: int) -> dict[Lot, list[Bid]]:
    """A zone's open auctions: each home with allowance to spare offers it, and those short bid for the cheapest cover.

    A lot goes whole, so a home bids only if that costs less than buying out what it lacks.
    """
    price, buyout = to_price(terms.allowance_price), to_price(terms.buyout_price)
    offers = [
        Lot(home, slot, ends_at, Commodity.ALLOWANCE, False, holding.short_g, price)
        for home, holding in sorted(holdings.items())
        if holding.short_g < 0
    ]
    placed: dict[Lot, list[Bid]] = {}
    for home, holding in sorted(holdings.items(), key=lambda item: (-item[1].short_g, item[0])):
        if holding.short_g <= 0:
            break
        chosen = [offers[i] for i in cover.cheapest([(-lot.quantity, price) for lot in offers], holding.short_g)]
        grams = -sum(lot.quantity for lot in chosen)
        if grams * price <= min(grams, holding.short_g) * buyout:
            placed |= {lot: [Bid(home, -lot.quantity, price)] for lot in chosen}
            offers = [lot for lot in offers if lot not in placed]
    return placed


def trade_line(slot: int, grams: int, price: int) -> Line:
    """The line for allowance that a home bought, or if `grams` is negative, sold."""
    return Line(slot, kind=Kind.ALLOWANCE, position_wh=grams, payment=grams * price)


def close(terms: CarbonTerms, slot: int, holdings: Sequence[Holding], pot: int) -> list[Line]:
    """Retires a period's allowances. `slot` is its last.

    The traders first match what is short with what is spare, pro rata. The rest of a shortage is bought out, into
    the pot. What stays spare earns the incentive of eq. 2, rounded down, and cut pro rata if the pot cannot pay it.
    """
    bought = prorata.match([holding.short_g for holding in holdings], slot)
    buyouts, rewards = [], []
    for holding, grams in zip(holdings, bought, strict=True):
        held_g = holding.held_g + grams
        buyouts.append(max(holding.emitted_g - held_g, 0) * to_price(terms.buyout_price))
        rewards.append(max(max(held_g, 0) ** 2 - holding.emitted_g**2, 0) * to_price(terms.incentive) // 1000)
    rewards = prorata.split(min(sum(rewards), pot + sum(buyouts)), rewards, slot)
    return [
        Line(
            slot,
            kind=Kind.CARBON,
            position_wh=holding.held_g,
            metered_wh=holding.emitted_g,
            pooled_wh=grams,
            payment=grams * to_price(terms.allowance_price) + buyout - reward,
        )
        for holding, grams, buyout, reward in zip(holdings, bought, buyouts, rewards, strict=True)
    ]
