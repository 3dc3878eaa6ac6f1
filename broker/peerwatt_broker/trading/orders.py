"""The day ahead on the chain: tariffs and orders."""

import logging
import sqlite3
from collections.abc import Callable

import msgspec

from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.settings import PublishedTariffSettings
from peerwatt_broker.trading.bilateral import BilateralAuctions
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Proposal, Signed
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism

log = logging.getLogger(__name__)

_HOMES_A_TRANSACTION = 100
_PATIENCE_SECONDS = 120  # For slow gateways, so that a zone's orders share a transaction.


class OrderSubmitter:
    def __init__(
        self,
        db: sqlite3.Connection,
        contracts: Contracts,
        follower: ChainFollower,
        key: Key,
        dealing: BilateralAuctions | None,
    ) -> None:
        self._dealing = dealing
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment = contracts.deployment
        self._waiting_since: dict[int, float] = {}

    def publish_tariff(
        self,
        settings: PublishedTariffSettings,
        key: Key,
        now: float,
        prices: Callable[[range, float], list[Tariff] | None],
    ) -> None:
        day, calendar = self._deployment.next_open_day(now), self._deployment.calendar
        if settings.last_day and calendar.local(day.start).date() > settings.last_day:
            return
        query = "SELECT (SELECT max(slot) FROM tariffs), (SELECT min(first_slot) FROM homes)"
        published, first_slot = self._db.execute(query).fetchone()
        due = first_slot is not None and first_slot < day.stop and (published or 0) < day.start
        if due and (tariffs := prices(day, now)):
            self._contracts.publish_day(key, day.start, tariffs)
            self._follower.catch_up()

    def submit(self, zone: int, now: float) -> None:
        first_slot = self._deployment.next_open_day(now).start
        query = """
            SELECT state, proposal, signature FROM homes LEFT JOIN proposals
                ON proposals.home = homes.home AND proposals.first_slot = :first
            WHERE zone = :zone AND homes.first_slot <= :first AND gateway IS NOT NULL
                AND (state IS NULL OR state IN ('proposed', 'signed'))
            ORDER BY seat
        """
        rows = self._db.execute(query, {"first": first_slot, "zone": zone}).fetchall()
        ready = [(proposal, signature) for state, proposal, signature in rows if state == "signed"]
        if not ready:
            self._waiting_since.pop(zone, None)
            return
        latest = min(
            self._waiting_since.setdefault(zone, now),
            self._deployment.gate(first_slot) - 3 * _PATIENCE_SECONDS,
        )
        if len(ready) < len(rows) and now < latest + _PATIENCE_SECONDS:
            return
        signed = [
            Signed(msgspec.json.decode(proposal, type=Proposal).orders, signature) for proposal, signature in ready
        ]
        if self._contracts.auction:
            for start in range(0, len(signed), _HOMES_A_TRANSACTION):
                self._submit_batch(zone, first_slot, signed[start : start + _HOMES_A_TRANSACTION])
            return
        with self._db:
            query = "UPDATE proposals SET state = 'accepted' WHERE first_slot = ? AND home = ?"
            self._db.executemany(query, [(first_slot, each.orders.home) for each in signed])
            if self._dealing and self._deployment.terms.mechanism is Mechanism.SEALED:
                self._dealing.propose_energy(zone, [each.orders for each in signed], now)

    def _submit_batch(self, zone: int, first_slot: int, batch: list[Signed]) -> None:
        """A home that the contract refuses, for want of funds above all, does not keep the others out."""
        while batch:
            try:
                self._contracts.submit_orders(self._key, zone, first_slot, batch)
            except Reverted as refusal:
                home = refusal.values.get("home")
                if home not in {signed.orders.home for signed in batch}:
                    raise
                log.warning("orders refused: %s", refusal)
                with self._db:
                    query = "UPDATE proposals SET state = 'refused', reason = ? WHERE first_slot = ? AND home = ?"
                    self._db.execute(query, (str(refusal), first_slot, home))
                batch = [signed for signed in batch if signed.orders.home != home]
            else:
                self._follower.catch_up()
                return
