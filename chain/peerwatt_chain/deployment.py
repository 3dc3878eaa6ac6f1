"""The record of a deployed community, which every gateway and aggregator holds a copy of."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from peerwatt_chain.compiled import ContractsVersion
from peerwatt_market.book import Order
from peerwatt_market.collateral import within_tariff
from peerwatt_market.protocol.crypto import Address
from peerwatt_market.protocol.signed import Domain
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Terms
from peerwatt_runtime import settings
from peerwatt_runtime.errors import PeerwattError

Count = Annotated[int, Meta(ge=0, lt=2**32)]


class Deployment(settings.Section, frozen=True, kw_only=True):
    """Where a community's contracts are, and the terms that were fixed with them: `deployment.toml`."""

    chain_id: Annotated[int, Meta(gt=0)]
    contracts: ContractsVersion = 1  # Their version. The first did not name it.
    first_block: Count
    registry: Address
    tariffs: Address
    settlement: Address
    token: Address
    inherits_credit: bool = False  # Whether the token is the credit of contracts that these succeed.
    billing: Address | None = None  # These four came with version 2.
    caps: Address | None = None
    revisions: Address | None = None
    amendments: Address | None = None
    auction: Address | None = None
    bilateral: Address | None = None
    incentives: Address | None = None
    trader: Address | None = None
    carbon: Address | None = None
    credit: Address | None = None
    staking: Address | None = None
    code_hashes: dict[str, str] = msgspec.field(default_factory=dict)  # By lower-case address.
    terms: Terms = msgspec.field(default_factory=Terms)
    first_slot: Count = 0
    validators: list[Address]
    timezone: str
    slot_minutes: SlotMinutes
    gate_minutes: Count
    deadline_minutes: Count
    max_slot_wh: Count

    def __post_init__(self) -> None:
        Calendar(self.slot_minutes, self.timezone)

    @property
    def calendar(self) -> Calendar:
        """The community's slots and market days."""
        return Calendar(self.slot_minutes, self.timezone)

    @property
    def name(self) -> str:
        """A short name that tells this community from others in MQTT topics and databases."""
        return f"{self.chain_id}-{self.settlement[2:14].lower()}"

    @property
    def readings_domain(self) -> Domain:
        """The EIP-712 domain in which gateways sign readings."""
        return Domain(self.chain_id, self.settlement)

    @property
    def orders_domain(self) -> Domain:
        """The EIP-712 domain in which gateways sign a day's orders."""
        return Domain(self.chain_id, self.auction or self.settlement)  # Without an auction, no contract takes them.

    @property
    def moves_domain(self) -> Domain:
        """The EIP-712 domain in which gateways sign moves in bilateral auctions."""
        return Domain(self.chain_id, self.bilateral or self.settlement)

    def as_booked(self, orders: Sequence[Order], tariff: Tariff) -> list[Order]:
        """Returns signed orders as these contracts keep them. Version 1 leaves a limit beyond the tariff as it is."""
        return list(orders) if self.contracts == 1 else [within_tariff(order, tariff) for order in orders]

    def carbon_period(self, slot: int) -> range:
        """Returns the slots of the carbon period that holds `slot`.

        Periods are a fixed number of hours from the community's first slot, whatever the clocks do.
        """
        days = self.terms.carbon.period_days if self.terms.carbon else 1
        length = days * 24 * 60 // self.slot_minutes
        start = slot - (slot - self.first_slot) % length
        return range(start, start + length)

    def gate(self, first_slot: int) -> int:
        """Returns the Unix time at which the day that starts at `first_slot` stops taking orders."""
        return self.calendar.start(first_slot) - self.gate_minutes * 60

    def deadline(self, slot: int) -> int:
        """Returns the Unix time at which `slot` stops waiting for silent gateways."""
        return self.calendar.end(slot) + self.deadline_minutes * 60

    def next_open_day(self, now: float) -> range:
        """Returns the slots of the earliest market day whose gate has not closed."""
        calendar = self.calendar
        last_closed_day = calendar.day_of(calendar.slot_at(now + self.gate_minutes * 60))
        return calendar.day_of(last_closed_day.stop)


def load(path: Path) -> Deployment:
    """Reads a deployment file."""
    if not path.exists():
        raise PeerwattError(f"{path} does not exist; `peerwatt chain deploy` writes it")
    return settings.load(path, Deployment)
