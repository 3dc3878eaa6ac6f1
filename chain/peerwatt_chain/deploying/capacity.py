"""How large a community may grow, so that each transaction that cannot be split fits in a block.

The figures bound the worst cases that tests/support/gas.py measures, with about a tenth to spare.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt_chain.deploying.settings import MAX_SEATS, CommunitySettings
from peerwatt_market.terms import Mechanism, Terms
from peerwatt_runtime.errors import PeerwattError

_NO_LIMIT = 2**32 - 1
_GAS_TO_CLEAR_AN_ORDER = {
    Mechanism.UNIFORM: 4_300,
    Mechanism.SDR: 5_200,
    Mechanism.D_CPA: 7_600,
    Mechanism.S_CPA: 7_600,
    Mechanism.CPA: 7_600,
    Mechanism.NEGOTIATION: 38_000,  # Every order stays open for all nine rounds.
}
_GAS_FOR_EACH_ZONE = 12_000  # To ask whether it has settled a slot, and what it was left with.


class Capacity(NamedTuple):
    """The most homes in one zone, zones, homes in all, and generators under carbon allowances."""

    seats_in_zone: int
    zones: int
    seats: int
    generators: int


@dataclass(frozen=True)
class GasModel:
    """The most gas that each such transaction needs under some terms; zero where they have none."""

    terms: Terms
    is_staked: bool

    def clearing(self, seats: int, zones: int = 1) -> int:
        """To clear a slot with an order from each of `seats` homes, in `zones` that clear together."""
        if not self.terms.mechanism.is_call_auction:
            return 0
        gas = 100_000 + seats * _GAS_TO_CLEAR_AN_ORDER[self.terms.mechanism]
        if self.terms.clears_zones_together:
            gas += seats * 2_500 + zones * 55_000 + _memory(14 * seats)
        # The draw reads up to 64 stakes, and a missed turn is slashed.
        return gas + (900_000 + zones * 25_000 if self.is_staked else 0)

    def billing(self, seats: int) -> int:
        """To settle a zone's slot with a fresh copy of its roster, or to bill it again."""
        terms = self.terms
        add_ons = (terms.incentives, 16_000), (terms.network, 8_000), (terms.carbon, 9_000), (self.is_staked, 3_000)
        return 500_000 + seats * (72_000 + sum(gas for is_on, gas in add_ons if is_on))

    def pooling(self, seats: int, zones: int) -> int:
        """To give a zone of `seats` its part of what `zones` cancel."""
        if not self.terms.pools_between_zones:
            return 0
        return 150_000 + seats * 11_000 + zones * _GAS_FOR_EACH_ZONE + _memory(8 * zones)

    def closing_carbon(self, generators: int, zones: int) -> int:
        """To close a carbon period, or to close it again."""
        if not self.terms.carbon:
            return 0
        return 200_000 + generators * 34_000 + zones * _GAS_FOR_EACH_ZONE + _memory(60 * generators)

    def needs(self, size: Capacity) -> dict[str, int]:
        """Returns the gas of each such transaction in a community of this size, by what it does and how to lower it."""
        together = self.terms.clears_zones_together
        in_zone, split = f"a zone of {size.seats_in_zone} homes", "split the zone, or do without an add-on"
        clearing = f"clearing {size.seats:,} homes in {size.zones} linked zones" if together else f"clearing {in_zone}"
        unlink = 'set adjustment = "delivered" or between_zones = false' if together else "split the zone"
        return {
            f"settling {in_zone}; {split}": self.billing(size.seats_in_zone),
            f"{clearing} under `{self.terms.mechanism}`; {unlink}, or choose another mechanism": (
                self.clearing(size.seats, size.zones) if together else self.clearing(size.seats_in_zone)
            ),
            f"pooling between {size.zones:,} zones; use fewer, or set between_zones = false": (
                self.pooling(size.seats_in_zone, size.zones)
            ),
            f"closing a carbon period for {size.generators:,} generators; register fewer, or do without carbon": (
                self.closing_carbon(size.generators, size.zones)
            ),
        }


def plan(community: CommunitySettings, block_gas: int) -> Capacity:
    """Returns the limits to deploy a community with. Raises if it could exceed a block as it is."""
    model, sizes = GasModel(community.market, community.stake is not None), community.zone_sizes
    zones = max(home.zone for home in community.homes)
    generators = sum(home.generator is not None for home in community.homes)
    size = Capacity(max(sizes.values(), default=1), zones, sizes.total(), generators)
    for need, gas in model.needs(size).items():
        if gas > block_gas:
            what, remedy = need.split("; ")
            raise PeerwattError(
                f"{what} could need {gas / 10**6:.1f} million gas, and a block of this chain holds "
                f"{block_gas / 10**6:g} million; raise the chain's gas limit, or {remedy}"
            )

    def most(grown: Callable[[int], Capacity], limit: int = _NO_LIMIT) -> int:
        return bisect_right(range(limit + 1), block_gas, key=lambda n: max(model.needs(grown(n)).values())) - 1

    # Where they compete for a block, more zones get a quarter of what is spare, and homes and generators the rest.
    most_zones = most(lambda n: size._replace(zones=n))
    size = size._replace(zones=most_zones if most_zones == _NO_LIMIT else zones + (most_zones - zones) // 4)
    return Capacity(
        seats_in_zone=most(lambda n: size._replace(seats_in_zone=n), MAX_SEATS),
        zones=size.zones,
        seats=most(lambda n: size._replace(seats=n)),
        generators=most(lambda n: size._replace(generators=n)),
    )


def _memory(words: int) -> int:
    """The part of the EVM's price for memory that grows with the square."""
    return words * words // 512
