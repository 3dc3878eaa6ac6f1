"""The day ahead on the chain: tariffs and orders."""

import logging
from collections.abc import Callable

from peerwatt_broker.records.connection import Database, transaction
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.homes import earliest_first_slot
from peerwatt_broker.records.plans import accept_proposals, order_queue, ready_orders, refuse_proposal
from peerwatt_broker.records.trading.day_ahead import last_published_slot
from peerwatt_broker.settings import PublishedTariffSettings
from peerwatt_broker.trading.bilateral import BilateralAuctions
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.reverts import Reverted
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Signed
from peerwatt_market.tariff import Tariff
from peerwatt_market.terms import Mechanism

log = logging.getLogger(__name__)

_HOMES_A_TRANSACTION = 100
_PATIENCE_SECONDS = 120  # For slow gateways, so that a zone's orders share a transaction.


class OrderSubmitter:
    """Puts the next open day on the chain: its prices, and the orders that gateways have signed."""

    def __init__(
        self,
        db: Database,
        contracts: Contracts,
        follower: ChainFollower,
        key: Key,
        auctions: BilateralAuctions | None,
    ) -> None:
        self._auctions = auctions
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
        """Publishes the next open day's prices with the retailer's key, once `prices` has them."""
        day, calendar = self._deployment.next_open_day(now), self._deployment.calendar
        if settings.last_day and calendar.local(day.start).date() > settings.last_day:
            return
        published, first_slot = last_published_slot(self._db), earliest_first_slot(self._db)
        due = first_slot is not None and first_slot < day.stop and (published or 0) < day.start
        if due and (tariffs := prices(day, now)):
            self._contracts.publish_day(key, day.start, tariffs)
            self._follower.catch_up()

    def submit(self, zone: int, now: float) -> None:
        """Takes a zone's signed orders to the market, when all are signed or the rest have had their time."""
        first_slot = self._deployment.next_open_day(now).start
        queue = order_queue(self._db, zone, first_slot)
        if not queue.ready:
            self._waiting_since.pop(zone, None)
            return
        # Close to the gate, the wait is cut short.
        waiting_since = min(
            self._waiting_since.setdefault(zone, now),
            self._deployment.gate(first_slot) - 3 * _PATIENCE_SECONDS,
        )
        if queue.awaited and now < waiting_since + _PATIENCE_SECONDS:
            return
        signed = ready_orders(self._db, zone, first_slot)
        if self._contracts.auction:
            for start in range(0, len(signed), _HOMES_A_TRANSACTION):
                self._submit_batch(zone, first_slot, signed[start : start + _HOMES_A_TRANSACTION])
            return
        with transaction(self._db):
            accept_proposals(self._db, first_slot, [each.orders.home for each in signed])
            if self._auctions and self._deployment.terms.mechanism is Mechanism.SEALED:
                self._auctions.propose_energy(zone, [each.orders for each in signed], now)

    def _submit_batch(self, zone: int, first_slot: int, batch: list[Signed]) -> None:
        """Submits orders. A home that the contract refuses, as for want of funds, does not keep the others out."""
        while batch:
            try:
                self._contracts.submit_orders(self._key, zone, first_slot, batch)
            except Reverted as refusal:
                home = refusal.values.get("home", 0)  # No home has that number.
                if home not in {signed.orders.home for signed in batch}:
                    raise
                log.warning("orders refused: %s", refusal)
                with transaction(self._db):
                    refuse_proposal(self._db, first_slot, home, str(refusal))
                batch = [signed for signed in batch if signed.orders.home != home]
            else:
                self._follower.catch_up()
                return
