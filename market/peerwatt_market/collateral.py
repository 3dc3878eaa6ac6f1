"""What keeps an order from costing others: a price within the tariff's two, and money held behind it."""

from typing import NamedTuple, Self

from peerwatt_market.book import Order
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import CarbonTerms, Rule, Terms
from peerwatt_market.units import to_price

MAX_PENALTY_PERCENT = 15  # Compensation and the highest service fee together.


def within_tariff(order: Order, tariff: Tariff) -> Order:
    """An order as the market takes it: no bid above the retail price, and no offer below the export price."""
    if order.energy_wh > 0 and order.limit_price > tariff.retail:
        return order._replace(limit_price=tariff.retail)
    if order.energy_wh < 0 and order.limit_price < tariff.export:
        return order._replace(limit_price=tariff.export)
    return order


class Collateral(NamedTuple):
    """The prices that say what an order can cost a home whose meter then shows nothing.

    A buyer would resell at `floor` at the worst, and a seller buy at `ceiling`. `margin` covers fees and penalties.
    """

    floor: int = 0
    ceiling: int = 0
    margin: int = 0

    @classmethod
    def for_energy(cls, terms: Terms, tariff: Tariff) -> Self:
        """That of a slot's orders and lots."""
        margin = -(-max(abs(tariff.retail), abs(tariff.export)) * MAX_PENALTY_PERCENT // 100) if terms.incentives else 0
        if terms.adjustment is Rule.DELIVERED:  # A position that is not delivered is void.
            return cls(margin=margin)
        if terms.network:
            margin += to_price(max(terms.network.zone_fee, terms.network.between_zones_fee))
        return cls(min(tariff.export, 0), max(tariff.retail, 0), margin)

    @classmethod
    def for_allowances(cls, terms: CarbonTerms) -> Self:
        """That of lots of allowance, which a seller may have to buy out later."""
        return cls(ceiling=to_price(terms.buyout_price))

    def escrow(self, quantity: int, price: int) -> int:
        """What is held for buying this quantity at this price, or if it is negative, for selling it."""
        return self.escrow_of_fill(quantity, quantity * price)

    def escrow_of_fill(self, quantity: int, payment: int) -> int:
        """The same for a trade whose whole payment is known."""
        undone_at = self.floor if quantity > 0 else self.ceiling
        return max(payment - quantity * undone_at, 0) + abs(quantity) * self.margin
