"""Clears the call auction's slots, for an aggregator and for a solver alike."""

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.trading.day_ahead import (
    AcceptedOrders,
    accepted_orders,
    published_tariffs,
    uncleared_slots,
)
from peerwatt_chain.client.contracts import Contracts, SlotBooks
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.transaction import TooLarge
from peerwatt_market.book import Order
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_runtime.errors import PeerwattError

_ORDERS_A_TRANSACTION = 1500
_DAY_SECONDS = 86_400
_TOO_EARLY = {"GateOpen", "NotYourTurn"}


class SlotClearer:
    """Sends each slot's book of orders to the contract once its gate has closed."""

    def __init__(self, db: Database, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment = contracts.deployment
        self._turns: dict[tuple[int, int], float] = {}  # What `_turn_from` found, by zone and slot.

    def clear(self, zone: int, now: float) -> None:
        """Clears what this key may of a zone's slots. Linked zones clear together, so then it clears them all.

        A slot that the contract will not clear keeps no other waiting, and lapses at its deadline.
        """
        zones = [zone]
        self._turns = {key: time for key, time in self._turns.items() if time > now - _DAY_SECONDS}
        due = uncleared_slots(self._db, zone, self._deployment.next_open_day(now).start)
        if due and self._deployment.terms.clears_zones_together:
            zones = list(range(1, self._contracts.registry.read("zoneCount") + 1))
        due = [each for each in due if now >= self._turn_from(zones[0], each.first_slot, each.slot)]
        orders_by_day = {
            first_slot: [accepted_orders(self._db, linked, first_slot) for linked in zones]
            for first_slot in {each.first_slot for each in due}
        }
        batch: list[SlotBooks] = []
        failures: list[PeerwattError] = []
        for slot, first_slot in due:
            tariff = published_tariffs(self._db, range(slot, slot + 1))[slot]
            batch.append(SlotBooks(slot, tariff, [_book(accepted, slot) for accepted in orders_by_day[first_slot]]))
            size = sum(len(book) for books in batch for book in books.by_zone)
            if slot == due[-1].slot or size >= _ORDERS_A_TRANSACTION:
                # Asked again next time, in case a stake changed just before the gate.
                self._turns.clear()
                failures += self._send(zone, zones, batch, now)
                batch = []
        if failures:
            raise failures[0]

    def _send(self, zone: int, zones: list[int], batch: list[SlotBooks], now: float) -> list[PeerwattError]:
        """Clears a batch, or if that is refused, each of its slots alone. Returns why any is still not cleared."""
        try:
            self._contracts.clear(self._key, zones[0], batch)
        except (Reverted, TooLarge) as refusal:
            self._follower.catch_up()
            left = {each.slot for each in uncleared_slots(self._db, zone, batch[-1].slot + 1)}
            batch_left = [books for books in batch if books.slot in left]
            if isinstance(refusal, Reverted) and refusal.name in _TOO_EARLY:
                raise
            if len(batch) > 1:
                return [failure for books in batch_left for failure in self._send(zone, zones, [books], now)]
            if not batch_left:  # Someone else got there first.
                return []
            slot, tariff, books = batch[0]
            if self._deployment.contracts == 1 or now < self._deployment.deadline(slot):
                start = self._deployment.calendar.local(slot)
                return [PeerwattError(f"the slot from {start:%Y-%m-%d %H:%M} cannot be cleared: {refusal}")]
            self._contracts.lapse(self._key, zone, slot, tariff, books[zones.index(zone)])
        self._follower.catch_up()
        return []

    def _turn_from(self, zone: int, first_slot: int, slot: int) -> float:
        """When this key may clear a slot: in its own turn, after another staker's window, or once the slot begins."""
        staking = self._contracts.staking
        if staking is None:
            return 0
        if (zone, slot) not in self._turns:
            gate = self._deployment.gate(first_slot)
            due, staker = staking.read("chosen", zone, slot, gate), staking.read("stakerOf", self._key.address)
            if due in (NO_ADDRESS, staker):
                self._turns[zone, slot] = gate
            elif staker != NO_ADDRESS and staking.read("stakeOf", staker):
                self._turns[zone, slot] = gate + staking.read("terms")[0]
            else:
                self._turns[zone, slot] = self._deployment.calendar.start(slot)
        return self._turns[zone, slot]


def _book(accepted: list[AcceptedOrders], slot: int) -> list[Order]:
    """One slot's orders out of a zone's orders for the day."""
    orders = (Order(seat, *day.orders[slot - day.first_slot], day.elasticity, tier) for seat, tier, day in accepted)
    return [order for order in orders if order.energy_wh]
