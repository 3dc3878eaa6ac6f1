"""What the pages and the API are served from, and one consistent view of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.homes import served_zones
from peerwatt_broker.records.progress import closing_slot
from peerwatt_broker.records.schema import SCHEMA
from peerwatt_broker.records.settlement import next_slot_to_settle
from peerwatt_broker.records.web.web_store import WebStore, name_of, names_by_home
from peerwatt_broker.settings import WebSettings
from peerwatt_broker.web.guard import RequestBudget
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.slots import Calendar
from peerwatt_market.terms import Scope
from peerwatt_runtime import database, keyfile
from peerwatt_runtime.clock import Clock


class Site:
    """What all requests share: the settings, the databases, the chain and the limits on guessing passwords.

    `contracts` must have a connection of their own: requests come on other threads than the aggregator's.
    """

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
        """Opens the databases for one request. The aggregator's stays as it was at that moment."""
        with database.reading(self.records, SCHEMA) as db, self.store.open() as web_db:
            yield View(self, db, web_db, self.clock())


@dataclass(frozen=True)
class View:
    """The records at one moment, `now`. `db` is the aggregator's database, and `web_db` the pages' own."""

    site: Site
    db: Database
    web_db: Database
    now: float

    @property
    def deployment(self) -> Deployment:
        """The community's contracts and terms."""
        return self.site.deployment

    @cached_property
    def calendar(self) -> Calendar:
        """The community's slots and days."""
        return self.deployment.calendar

    @property
    def scope(self) -> Scope:
        """What the market bills."""
        return self.deployment.terms.scope

    @property
    def today(self) -> date:
        """The local date at `now`."""
        return self.calendar.local(self.calendar.slot_at(self.now)).date()

    @cached_property
    def zones(self) -> list[int]:
        """The zones that this aggregator serves, in order."""
        return served_zones(self.db)

    @cached_property
    def names(self) -> dict[int, str]:
        """The name of each home that has one."""
        return names_by_home(self.web_db)

    def name(self, home: int) -> str | None:
        """One home's name, without reading them all; None if it has none."""
        return name_of(self.web_db, home)

    def problems(self) -> dict[str, str]:
        """What is wrong, by part: the aggregator's own problems, and each zone whose settlement is overdue."""
        found = dict(self.site.problems())
        for zone in self.zones:
            slot = next_slot_to_settle(self.db, zone)
            if slot is not None and slot < closing_slot(self.db) and self.now > self.deployment.deadline(slot + 1):
                found[f"zone {zone}"] = f"the slot from {self.calendar.local(slot):%Y-%m-%d %H:%M} is overdue"
        return found
