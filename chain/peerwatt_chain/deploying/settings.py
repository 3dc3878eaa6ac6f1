"""The settings from which a community's contracts are deployed."""

from collections import Counter
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_chain.rpc.jsonrpc import Urls
from peerwatt_market.protocol.crypto import NO_ADDRESS, Address
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_market.terms import Mechanism, Scope, Terms
from peerwatt_market.units import to_basis_points, to_money, to_price, to_wh
from peerwatt_runtime.settings import Section

MAX_SEATS = 512
# What new settings say under [market]. A file that leaves them out keeps the older, weaker terms.
NEW_TERMS = {"adjustment": "delivered", "payout_days": 30}
# In the scope `shared`, where the tariff key is no supplier. It suits euros, pounds and dollars.
NEW_SHARED_TERMS = {"credit_limit": 0, "max_price": 2}


def vacancy(home: int) -> str:
    """Returns the address that stands in for the gateway of a home that has none. Nobody has the key to it."""
    return f"0x{home:040x}"


class GeneratorSettings(Section, frozen=True):
    """A home's generator that burns fuel, for carbon allowances.

    `baseline_kwh` is what it would send to others in a carbon period with no target.
    """

    intensity_g_per_kwh: Annotated[int, Meta(ge=0, le=10_000)]
    baseline_kwh: Annotated[float, Meta(ge=0, le=1_000_000)]


class MemberSettings(Section, frozen=True):
    """A home's membership. They are numbered from 1 in the order of the file, and one that has ended stays in it."""

    member: Address
    gateway: Address
    zone: Annotated[int, Meta(ge=1)] = 1
    deposit: Decimal = Decimal(0)
    share: Annotated[int, Meta(ge=0, lt=2**16)] = 1  # Its static key.
    generator: GeneratorSettings | None = None
    first_day: date | None = None  # Left out: the next day whose gate is open.
    last_day: date | None = None

    def __post_init__(self) -> None:
        _require_amount(self.deposit)
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError("last_day is before first_day")


class StakeSettings(Section, frozen=True):
    """The terms on which members stake credit for the right to clear.

    `loss_coefficients` are by zone: Wh lost for each kWh squared that one home trades in a slot.
    """

    window_minutes: Annotated[int, Meta(ge=1)] = 15
    unstake_days: Annotated[int, Meta(ge=2, le=365)] = 7
    reward_percent: Decimal = Decimal(1)
    slash_percent: Decimal = Decimal(1)
    min_stake: Decimal = Decimal(10)
    loss_coefficients: tuple[Annotated[float, Meta(ge=0, le=1000)], ...] = ()

    def __post_init__(self) -> None:
        _require_amount(self.min_stake)
        if min(to_basis_points(self.reward_percent), to_basis_points(self.slash_percent)) < 0:
            raise ValueError("a percentage cannot be negative")


class MarketSettings(Terms, frozen=True, kw_only=True):
    """The table `[market]`: the market's terms, and its calendar and limits."""

    timezone: str
    slot_minutes: SlotMinutes = 30
    gate_minutes: Annotated[int, Meta(ge=0, le=18 * 60)] = 60
    deadline_minutes: Annotated[int, Meta(ge=1, le=30 * 24 * 60)] = 6 * 60
    max_slot_kwh: Decimal = Decimal(50)
    first_day: date | None = None  # Left out: the next day whose gate is open.
    max_price: Decimal | None = None  # No tariff may lie further from zero, per kWh.
    amendment_days: Annotated[int, Meta(ge=1, le=60)] = 7  # How long an amendment waits.
    amendment_cap_kwh: Annotated[float, Meta(ge=0, le=1_000_000)] = 100  # For one key, of a home in 30 days.
    payout_days: Annotated[int, Meta(ge=0, le=120)] = 0  # How long earnings wait before they can be withdrawn.
    credit_limit: Decimal = Decimal(0)  # In the scope `shared`: a home that owes more buys nothing.

    def __post_init__(self) -> None:
        super().__post_init__()
        Calendar(self.slot_minutes, self.timezone)
        if not 0 < to_wh(self.max_slot_kwh) <= 4_000_000:
            raise ValueError("max_slot_kwh must be above 0 and at most 4000")
        if self.max_price is not None and to_price(self.max_price) <= 0:
            raise ValueError("max_price must be above 0")
        _require_amount(self.credit_limit)
        if self.credit_limit and self.scope is not Scope.SHARED:
            raise ValueError('credit_limit is for scope = "shared"; here the retailer carries arrears')
        if self.mechanism is Mechanism.VCG:
            raise ValueError("vcg runs a deficit that nobody would fund; use it in `peerwatt clear` and studies")
        if self.mechanism is Mechanism.SEALED and self.gate_minutes < 15:
            raise ValueError("sealed bids are revealed after the gate, so gate_minutes must be at least 15")

    @property
    def terms(self) -> Terms:
        """The market's terms alone, without the calendar and the limits."""
        return Terms(**{name: getattr(self, name) for name in Terms.__struct_fields__})


class RetailerSettings(Section, frozen=True):
    """The retailer's account, the key that publishes its tariffs, and its first deposit."""

    account: Address
    tariff_publisher: Address
    deposit: Decimal = Decimal(0)

    def __post_init__(self) -> None:
        _require_amount(self.deposit)


class CommunitySettings(Section, frozen=True):
    """Everything from which a community is deployed: `community.toml`."""

    rpc_url: Urls
    operator_key: Path
    deployment: Path
    validators: list[Address]
    market: MarketSettings
    homes: Annotated[list[MemberSettings], Meta(min_length=1)]
    retailer: RetailerSettings | None = None  # In the scope `supply` only.
    tariff_publisher: Address | None = None  # In the scope `shared`, where the tariff only bounds neighbours' prices.
    arbiter: Address | None = None  # The second, independent key. Left out: the retailer's account.
    token: Address | None = None  # Left out: play money, or with [stake], the community's credit.
    treasury: Address | None = None  # For service fees and surplus. Left out: the operator.
    network_operator: Address | None = None  # For grid fees and line losses. Left out: the treasury.
    carbon_pot: Decimal = Decimal(0)
    stake: StakeSettings | None = None
    predecessor: Path | None = None  # The deployment that this one takes over from.
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        _require_amount(self.carbon_pot)
        self._check_roles()
        if self.stake and not self.market.mechanism.is_call_auction:
            raise ValueError(f"{self.market.mechanism} has no clearing for stakers to submit; leave [stake] out")
        if self.stake and self.stake.window_minutes >= self.market.gate_minutes:
            raise ValueError("stake.window_minutes must be below market.gate_minutes")
        gateway, uses = Counter(home.gateway.lower() for home in self.homes).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"the gateway {gateway} is given to {uses} homes")
        zones, staying = {home.zone for home in self.homes}, self.zone_sizes
        for zone in range(1, len(zones) + 1):
            if zone not in zones or staying[zone] > MAX_SEATS:
                raise ValueError(f"zone {zone} has {staying[zone]} homes; each from 1 up needs 1 to {MAX_SEATS}")

    @property
    def zone_sizes(self) -> Counter[int]:
        """How many homes each zone has, without those whose membership has an end."""
        return Counter(home.zone for home in self.homes if home.last_day is None)

    @property
    def publisher(self) -> str:
        """The address that publishes the tariffs."""
        return (self.retailer.tariff_publisher if self.retailer else self.tariff_publisher or NO_ADDRESS).lower()

    def arbiter_beside(self, operator: str) -> str:
        """The address of the second key. A retailer that is also the operator is none, which the zero address says."""
        if self.arbiter:
            return self.arbiter.lower()
        retailer = self.retailer.account.lower() if self.retailer else NO_ADDRESS
        return NO_ADDRESS if retailer == operator else retailer

    def _check_roles(self) -> None:
        if self.market.scope is Scope.SUPPLY:
            if not self.retailer:
                raise ValueError('[retailer] is missing; a market without one needs scope = "shared" under [market]')
            if self.tariff_publisher:
                raise ValueError("tariff_publisher belongs under [retailer] in this scope")
        elif self.retailer:
            raise ValueError('scope = "shared" has no retailer; leave [retailer] out, and name a tariff_publisher')
        elif not (self.tariff_publisher and self.arbiter):
            raise ValueError('scope = "shared" needs a tariff_publisher, and an arbiter who is not the operator')
        elif self.market.max_price is None:
            raise ValueError('scope = "shared" needs max_price under [market], or the tariff key could name any price')


def _require_amount(amount: Decimal) -> None:
    if to_money(amount) < 0:
        raise ValueError(f"the amount {amount} cannot be negative")
