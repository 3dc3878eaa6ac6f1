"""The settings from which a community's contracts are deployed."""

from collections import Counter
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from peerwatt_market.adjustment import Rule
from peerwatt_market.crypto import Address
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_market.units import to_money, to_wh
from peerwatt_runtime.settings import Section, Url

MAX_SEATS = 512


class Member(Section, frozen=True):
    """A home. Homes are numbered from 1 in the order of the file."""

    member: Address
    gateway: Address
    zone: Annotated[int, Meta(ge=1)] = 1
    deposit: Decimal = Decimal(0)

    def __post_init__(self) -> None:
        if to_money(self.deposit) < 0:
            raise ValueError("a deposit cannot be negative")


class Market(Section, frozen=True):
    timezone: str
    slot_minutes: SlotMinutes = 30
    adjustment: Rule = Rule.POOLED
    gate_minutes: Annotated[int, Meta(ge=0, le=18 * 60)] = 60
    deadline_minutes: Annotated[int, Meta(ge=1, le=30 * 24 * 60)] = 6 * 60
    max_slot_kwh: Decimal = Decimal(50)
    first_day: date | None = None  # Left out: the next day whose gate is open.

    def __post_init__(self) -> None:
        Calendar(self.slot_minutes, self.timezone)
        if to_wh(self.max_slot_kwh) <= 0:
            raise ValueError("max_slot_kwh must be positive")


class Retailer(Section, frozen=True):
    account: Address
    tariff_publisher: Address
    deposit: Decimal = Decimal(0)

    def __post_init__(self) -> None:
        if to_money(self.deposit) < 0:
            raise ValueError("a deposit cannot be negative")


class Community(Section, frozen=True):
    rpc_url: Url
    operator_key: Path
    deployment: Path
    validators: list[Address]
    market: Market
    retailer: Retailer
    homes: Annotated[list[Member], Meta(min_length=1)]
    token: Address | None = None  # Left out: play money.
    clock_file: Path | None = None

    def __post_init__(self) -> None:
        gateway, uses = Counter(home.gateway.lower() for home in self.homes).most_common(1)[0]
        if uses > 1:
            raise ValueError(f"the gateway {gateway} is given to {uses} homes")
        sizes = Counter(home.zone for home in self.homes)
        for zone in range(1, len(sizes) + 1):
            if not 0 < sizes[zone] <= MAX_SEATS:
                raise ValueError(f"zone {zone} has {sizes[zone]} homes; each from 1 up needs 1 to {MAX_SEATS}")
