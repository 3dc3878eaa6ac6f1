"""What the pages and the API are served from, and one consistent view of it."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import msgspec

from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.web_store import WebStore
from peerwatt_broker.settlement.settler import next_slot
from peerwatt_broker.web.guard import RequestBudget
from peerwatt_broker.web.settings import WebSettings
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.messages import Status
from peerwatt_market.slots import Calendar
from peerwatt_market.tariff import Tariff
from peerwatt_runtime import database, keyfile
from peerwatt_runtime.clock import Clock


class Site:
    """`contracts` must have a connection of their own: requests come on other threads than the aggregator's."""

    def __init__(
        self,
        settings: WebSettings,
        records: Path,
        contracts: Contracts,
        clock: Clock,
        problems: Callable[[], dict[str, str]],
    ) -> None:
        self.settings, self.records, self.contracts, self.clock = settings, records, contracts, clock
        self.problems, self.deployment = problems, contracts.deployment
        self.store = WebStore(records, self.deployment.name)
        self.operator_key = keyfile.read(settings.operator_key) if settings.operator_key else None
        # An account allows more than an address does, so that one stranger cannot shut its owner out.
        self.guesses_by_address, self.guesses_by_account = RequestBudget(10, 1), RequestBudget(50, 2)

    @contextmanager
    def view(self) -> Iterator["View"]:
        with database.reading(self.records, SCHEMA) as db, self.store.open() as own:
            yield View(self, db, own, self.clock())


@dataclass(frozen=True)
class View:
    """`db` is the aggregator's database, and `own` the store's."""

    site: Site
    db: sqlite3.Connection
    own: sqlite3.Connection
    now: float

    @property
    def deployment(self) -> Deployment:
        return self.site.deployment

    @cached_property
    def calendar(self) -> Calendar:
        return self.deployment.calendar

    @property
    def today(self) -> date:
        return self.calendar.local(self.calendar.slot_at(self.now)).date()

    @cached_property
    def zones(self) -> list[int]:
        return [zone for (zone,) in self.db.execute("SELECT DISTINCT zone FROM homes ORDER BY zone")]

    @cached_property
    def names(self) -> dict[int, str]:
        return dict(self.own.execute("SELECT home, name FROM names"))

    def name(self, home: int) -> str | None:
        row = self.own.execute("SELECT name FROM names WHERE home = ?", (home,)).fetchone()
        return row[0] if row else None

    def status(self, home: int) -> Status | None:
        row = self.db.execute("SELECT status FROM gateways WHERE home = ?", (home,)).fetchone()
        return msgspec.json.decode(row[0], type=Status) if row else None

    def tariffs(self, slots: range) -> dict[int, Tariff]:
        query = "SELECT slot, retail, export FROM tariffs WHERE slot >= ? AND slot < ?"
        return {slot: Tariff(*prices) for slot, *prices in self.db.execute(query, (slots.start, slots.stop))}

    def problems(self) -> dict[str, str]:
        found = dict(self.site.problems())
        for zone in self.zones:
            slot = next_slot(self.db, zone)
            if slot is not None and self.now > self.deployment.deadline(slot + 1):
                found[f"zone {zone}"] = f"the slot from {self.calendar.local(slot):%Y-%m-%d %H:%M} is overdue"
        return found
