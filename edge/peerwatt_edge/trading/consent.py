"""Decides which proposed orders and plans the household agrees to, and remembers them."""

import sqlite3

import msgspec

from peerwatt_chain.deployment import Deployment
from peerwatt_edge.settings import GatewaySettings
from peerwatt_market.home import Setpoints
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.protocol.messages import Declined, Proposal, Replan, Signed
from peerwatt_market.protocol.signed import DayOrders
from peerwatt_runtime.errors import PeerwattError


class Consent:
    """The days that the household has agreed to, each with its orders and its plan."""

    def __init__(self, db: sqlite3.Connection, settings: GatewaySettings, deployment: Deployment, key: Key) -> None:
        self._db, self._settings, self._deployment, self._key = db, settings, deployment, key

    def answer(self, proposal: Proposal, now: float) -> Signed | Declined:
        """Signs a proposal's orders, or says why not.

        It signs one set of orders for a day, so that nobody can collect several and pick among them.
        """
        orders = proposal.orders
        agreed = self._agreed(orders.first_slot)
        if agreed and agreed.orders != orders:
            return Declined(orders.first_slot, "other orders are already signed for that day")
        if reason := self._objection(proposal, now):
            return Declined(orders.first_slot, reason)
        if agreed is None:
            with self._db:
                query = "INSERT INTO days (first_slot, proposal) VALUES (?, ?)"
                self._db.execute(query, (orders.first_slot, msgspec.json.encode(proposal)))
        return Signed(orders, self._key.sign(self._deployment.orders_domain.digest(orders)))

    def replan(self, message: Replan, now: float) -> None:
        """Replaces the rest of an agreed day's plan. Nothing is signed: the day's orders stand."""
        calendar, first_slot = self._deployment.calendar, message.first_slot
        now_slot = calendar.slot_at(now)
        if first_slot < now_slot:
            return  # It was held up, and the state that it was made for has passed.
        day = calendar.day_of(now_slot)
        agreed = self._agreed(day.start) if first_slot in day else None
        if agreed is None:
            raise PeerwattError(f"refused a new plan from slot {first_slot}: that is not today, or today is not agreed")
        if reason := message.plan.breach(self._settings.equipment, day.stop - first_slot):
            raise PeerwattError(f"refused a new plan from slot {first_slot}: {reason}")
        revised = Proposal(agreed.orders, agreed.plan.spliced(first_slot - day.start, message.plan))
        with self._db:
            query = "UPDATE days SET proposal = ? WHERE first_slot = ?"
            self._db.execute(query, (msgspec.json.encode(revised), day.start))

    def setpoints(self, slot: int) -> Setpoints | None:
        """The agreed plan's setpoints for a slot; None if its day is not agreed."""
        first_slot = self._deployment.calendar.day_of(slot).start
        agreed = self._agreed(first_slot)
        return agreed.plan.at(slot - first_slot) if agreed else None

    def orders_for(self, slot: int) -> DayOrders | None:
        """The signed orders of the day in which a slot lies; None if there are none."""
        agreed = self._agreed(self._deployment.calendar.day_of(slot).start)
        return agreed.orders if agreed else None

    def _agreed(self, first_slot: int) -> Proposal | None:
        row = self._db.execute("SELECT proposal FROM days WHERE first_slot = ?", (first_slot,)).fetchone()
        return msgspec.json.decode(row[0], type=Proposal) if row else None

    def _objection(self, proposal: Proposal, now: float) -> str | None:
        orders, plan, equipment = proposal.orders, proposal.plan, self._settings.equipment
        day = self._deployment.next_open_day(now)
        if orders.home != self._settings.home:
            return f"the orders are for home {orders.home}"
        if orders.first_slot != day.start or len(orders.orders) != len(day):
            return f"the orders are not for the next open day, which has {len(day)} slots from {day.start}"
        return plan.breach(equipment, len(day)) or self._settings.limits.breach(orders)
