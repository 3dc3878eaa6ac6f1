"""The record of a deployed community, which every gateway and aggregator holds a copy of."""

import json
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from peerwatt_market.crypto import Address
from peerwatt_market.signed import Domain
from peerwatt_market.slots import Calendar, SlotMinutes
from peerwatt_runtime import files, settings
from peerwatt_runtime.errors import PeerwattError

Count = Annotated[int, Meta(ge=0, lt=2**32)]


class Deployment(settings.Section, frozen=True, kw_only=True):
    chain_id: Annotated[int, Meta(gt=0)]
    first_block: Count
    registry: Address
    tariffs: Address
    settlement: Address
    auction: Address
    token: Address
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
        return Calendar(self.slot_minutes, self.timezone)

    @property
    def name(self) -> str:
        """Tells this community from others in MQTT topics and databases."""
        return f"{self.chain_id}-{self.settlement[2:14].lower()}"

    @property
    def readings_domain(self) -> Domain:
        return Domain(self.chain_id, self.settlement)

    @property
    def orders_domain(self) -> Domain:
        return Domain(self.chain_id, self.auction)

    def gate(self, first_slot: int) -> int:
        """When the day that starts at `first_slot` stops taking orders."""
        return self.calendar.start(first_slot) - self.gate_minutes * 60

    def deadline(self, slot: int) -> int:
        """When `slot` stops waiting for silent gateways."""
        return self.calendar.end(slot) + self.deadline_minutes * 60

    def next_open_day(self, now: float) -> range:
        """The earliest market day whose gate has not closed."""
        calendar = self.calendar
        return calendar.day_of(calendar.day_of(calendar.slot_at(now + self.gate_minutes * 60)).stop)


def load(path: Path) -> Deployment:
    if not path.exists():
        raise PeerwattError(f"{path} does not exist; `peerwatt chain deploy` writes it")
    return settings.load(path, Deployment)


def save(deployment: Deployment, path: Path) -> None:
    # For integers, strings and lists of strings, JSON is TOML.
    entries = {"version": settings.VERSION, **msgspec.structs.asdict(deployment)}
    body = "".join(f"{key} = {json.dumps(value)}\n" for key, value in entries.items())
    files.create(path, "# Gateways trust what this file says. Hand it over as carefully as their keys.\n" + body)
