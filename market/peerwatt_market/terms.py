"""The terms that a community chooses, in its own units. They are fixed when its contracts are deployed."""

from decimal import Decimal
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

from peerwatt_market.tariff import Tariff
from peerwatt_market.units import to_basis_points, to_price

_NOT_BILLED = Tariff(0, 0)


class Mechanism(StrEnum):
    """How orders become positions. docs/mechanisms.md describes each."""

    UNIFORM = "uniform"
    D_CPA = "d-cpa"
    S_CPA = "s-cpa"
    CPA = "cpa"
    SDR = "sdr"
    NEGOTIATION = "negotiation"
    SEALED = "sealed"
    STATIC_KEYS = "static-keys"
    PRO_RATA_KEYS = "pro-rata-keys"
    VCG = "vcg"  # For studies only.

    @property
    def takes_orders(self) -> bool:
        """Whether homes order a day ahead. If not, they only share what is metered."""
        return self not in (Mechanism.STATIC_KEYS, Mechanism.PRO_RATA_KEYS)

    @property
    def is_call_auction(self) -> bool:
        """Whether it clears a book of the orders as they were signed."""
        return self.takes_orders and self is not Mechanism.SEALED


class Rule(StrEnum):
    """How the difference between a home's meter and its position is billed: the adjustment."""

    RETAILER = "retailer"  # Hua et al. 2022: every imbalance goes to the retailer.
    POOLED = "pooled"  # Opposite imbalances in a zone cancel first.
    DELIVERED = "delivered"  # Meters decide how much is shared; orders only price what was promised and delivered.


class Scope(StrEnum):
    """What the market bills."""

    SUPPLY = "supply"  # A home's whole supply, through one retailer.
    SHARED = "shared"  # Only energy between neighbours. Each home's own supplier bills the rest.


class PoolPrice(StrEnum):
    """How energy that neighbours share without a position is priced."""

    MIDPOINT = "midpoint"
    SDR = "sdr"


class IncentiveTerms(Struct, frozen=True, forbid_unknown_fields=True):
    """The service fee of Guo et al. 2023, which also turns on their penalties and discounts."""

    service_fee_percent: Decimal = Decimal(2)

    def __post_init__(self) -> None:
        # With the 10 % compensation, no penalty then passes the paper's 15 %.
        if not 0 <= to_basis_points(self.service_fee_percent) <= 500:
            raise ValueError("service_fee_percent must be from 0 to 5")


class NetworkTerms(Struct, frozen=True, forbid_unknown_fields=True):
    """Whether zones trade with each other, and the grid's fees.

    The fees are per kWh bought from a neighbour, and go to the network operator.
    """

    between_zones: bool = True
    zone_fee: Decimal = Decimal(0)
    between_zones_fee: Decimal = Decimal(0)

    def __post_init__(self) -> None:
        if min(to_price(self.zone_fee), to_price(self.between_zones_fee)) < 0:
            raise ValueError("a grid fee cannot be negative")


class CarbonTerms(Struct, frozen=True, forbid_unknown_fields=True):
    """The carbon allowances of Hua et al. 2020.

    Prices are per kg. `incentive` is their alpha, in currency per kg squared.
    """

    reduction_percent: Decimal = Decimal(10)
    period_days: Annotated[int, Meta(ge=1, le=31)] = 1
    allowance_price: Decimal = Decimal("0.05")
    buyout_price: Decimal = Decimal("0.10")
    incentive: Decimal = Decimal("0.01")

    def __post_init__(self) -> None:
        if not 0 <= to_basis_points(self.reduction_percent) <= 10_000:
            raise ValueError("reduction_percent must be from 0 to 100")
        if not 0 <= to_price(self.allowance_price) <= to_price(self.buyout_price):
            raise ValueError("allowance_price must be from 0 to buyout_price")
        if to_price(self.incentive) < 0:
            raise ValueError("incentive cannot be negative")


class Terms(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """All that decides a bill, besides prices, orders and meters.

    `pool_price` may also be a community price per kWh. `exponent` is the m of Yang et al. 2021.
    """

    mechanism: Mechanism = Mechanism.UNIFORM
    adjustment: Rule = Rule.POOLED
    scope: Scope = Scope.SUPPLY
    pool_price: PoolPrice | float = PoolPrice.MIDPOINT
    exponent: Decimal = Decimal(1)
    incentives: IncentiveTerms | None = None
    network: NetworkTerms | None = None
    carbon: CarbonTerms | None = None

    def __post_init__(self) -> None:
        if not self.exponent.is_finite() or self.exponent * 4 not in range(1, 33):
            raise ValueError(f"the exponent {self.exponent} is not a multiple of 0.25 from 0.25 to 8")
        if not self.mechanism.takes_orders and self.adjustment is Rule.RETAILER:
            raise ValueError(f"{self.mechanism} shares metered energy, which the `retailer` adjustment forbids")
        if not self.mechanism.takes_orders and self.incentives:
            raise ValueError(f"{self.mechanism} takes no orders, so there is nothing for incentives to reward")
        if self.scope is Scope.SHARED and self.mechanism.takes_orders and self.adjustment is not Rule.DELIVERED:
            raise ValueError(
                f"the `{self.adjustment}` adjustment needs a retailer to take what is not delivered, and scope = "
                '"shared" has none; set adjustment = "delivered"'
            )
        _ = self.community_price

    @property
    def quarters(self) -> int:
        """The exponent in quarters, as the contracts hold it."""
        return int(self.exponent * 4)

    @property
    def community_price(self) -> int | None:
        """The pool price, if the community has fixed one."""
        return None if isinstance(self.pool_price, PoolPrice) else to_price(Decimal(str(self.pool_price)))

    @property
    def between_zones(self) -> bool:
        """Whether zones trade what they cannot match with each other."""
        return self.network is not None and self.network.between_zones

    @property
    def clears_zones_together(self) -> bool:
        """Whether zones trade a day ahead. Under `delivered` they do not: only their meters are matched."""
        return self.between_zones and self.mechanism.is_call_auction and self.adjustment is not Rule.DELIVERED

    @property
    def pools_between_zones(self) -> bool:
        """Whether the energy that zones are left with after delivery cancels between them."""
        return self.between_zones and self.adjustment is not Rule.RETAILER

    def grid_prices(self, tariff: Tariff) -> Tariff:
        """The prices at which the market bills energy that no neighbour takes: none, in the scope `shared`."""
        return tariff if self.scope is Scope.SUPPLY else _NOT_BILLED
