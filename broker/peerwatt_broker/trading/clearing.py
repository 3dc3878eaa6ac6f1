"""Clears the call auction's slots, for an aggregator and for a solver alike."""

import sqlite3

from peerwatt_broker.records.follower import ChainFollower
from peerwatt_chain.client.contracts import Contracts, SlotBooks
from peerwatt_market.book import Order
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_market.tariff import Tariff

_ORDERS_A_TRANSACTION = 1500
_DAY_SECONDS = 86_400

_Accepted = list[tuple[int, int, DayOrders]]


class SlotClearer:
    def __init__(self, db: sqlite3.Connection, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment = contracts.deployment
        self._turns: dict[tuple[int, int], float] = {}

    def clear(self, zone: int, now: float) -> None:
        """Clears what this key may of a zone's slots. Linked zones clear together, so then it clears them all."""
        zones = [zone]
        self._turns = {key: time for key, time in self._turns.items() if time > now - _DAY_SECONDS}
        query = "SELECT first_slot, slot FROM uncleared WHERE zone = ? AND first_slot < ? ORDER BY slot"
        due = self._db.execute(query, (zone, self._deployment.next_open_day(now).start)).fetchall()
        if due and self._deployment.terms.between_zones:
            zones = list(range(1, self._contracts.registry.read("zoneCount") + 1))
        due = [(first_slot, slot) for first_slot, slot in due if now >= self._turn_from(zones[0], first_slot, slot)]
        days = {first: [self._accepted(each, first) for each in zones] for first in {first for first, _ in due}}
        batch: list[SlotBooks] = []
        for first_slot, slot in due:
            tariff = Tariff(*self._db.execute("SELECT retail, export FROM tariffs WHERE slot = ?", (slot,)).fetchone())
            batch.append(SlotBooks(slot, tariff, [_book(accepted, slot) for accepted in days[first_slot]]))
            size = sum(len(book) for books in batch for book in books.by_zone)
            if slot == due[-1][1] or size >= _ORDERS_A_TRANSACTION:
                # Asked again next time, in case a stake changed just before the gate.
                self._turns.clear()
                self._contracts.clear(self._key, zones[0], batch)
                self._follower.catch_up()
                batch = []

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

    def _accepted(self, zone: int, first_slot: int) -> _Accepted:
        query = """
            SELECT seat, tier, home, packed, elasticity FROM orders JOIN seats USING (home)
            WHERE orders.zone = ? AND orders.first_slot = ? ORDER BY accepted
        """
        rows = self._db.execute(query, (zone, first_slot))
        return [(seat, tier, DayOrders.unpack(home, first_slot, *rest)) for seat, tier, home, *rest in rows]


def _book(accepted: _Accepted, slot: int) -> list[Order]:
    orders = (Order(seat, *day.orders[slot - day.first_slot], day.elasticity, tier) for seat, tier, day in accepted)
    return [order for order in orders if order.energy_wh]
