"""After delivery: confirmations, settlement, and corrections for readings that came late."""

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.follower import ChainFollower
from peerwatt_broker.records.incidents import Incident, has_incident
from peerwatt_broker.records.progress import closing_slot
from peerwatt_broker.records.settlement import late_readings, next_slot_to_settle, unconfirmed_readings
from peerwatt_broker.records.trading.day_ahead import cleared_positions
from peerwatt_chain.client.contracts import Contracts
from peerwatt_market.book import Position
from peerwatt_market.protocol.crypto import Key
from peerwatt_market.terms import Mechanism

_SLOTS_A_STEP = 8  # So that a backlog does not keep readings waiting.
_CORRECTIONS_A_TRANSACTION = 100
_STALLED_SECONDS = 14 * 86_400  # From a slot's deadline until the contract lets its escrow go.


class Settler:
    """Takes readings to the contract, which bills them."""

    def __init__(self, db: Database, contracts: Contracts, follower: ChainFollower, key: Key) -> None:
        self._db, self._contracts, self._follower, self._key = db, contracts, follower, key
        self._deployment, self._calendar = contracts.deployment, contracts.deployment.calendar
        self._freed_until: dict[int, int] = {}  # By zone. It only spares looking at those slots again.

    def settle(self, zone: int, now: float, *, listening: bool) -> bool:
        """Settles the slots that are ready, and returns whether more may be.

        Unless the aggregator has been `listening`, a gateway's silence may be the aggregator's own.
        """
        for _ in range(_SLOTS_A_STEP):
            slot = next_slot_to_settle(self._db, zone)
            if slot is None or now < self._calendar.end(slot) or slot >= closing_slot(self._db):
                return False
            readings, awaited = unconfirmed_readings(self._db, zone, slot, self._deployment.max_slot_wh)
            if awaited and not (listening and now >= self._deployment.deadline(slot)):
                self._confirm_stalled(zone, slot, now)
                return False
            self._contracts.settle(self._key, zone, slot, self.positions(zone, slot), readings)
            self._follower.catch_up()
        return True

    def correct(self) -> bool:
        """Settles late readings, and returns whether more may be waiting."""
        if late := late_readings(self._db, self._deployment.max_slot_wh, _CORRECTIONS_A_TRANSACTION):
            self._contracts.correct(self._key, late)
            self._follower.catch_up()
        return len(late) == _CORRECTIONS_A_TRANSACTION

    def free_escrow(self, zone: int, now: float) -> None:
        """Hands back the escrow of slots that have long waited to be settled, as with an empty retailer's float."""
        first = next_slot_to_settle(self._db, zone)
        if self._deployment.contracts == 1 or first is None:
            return
        stalled_until = self._calendar.slot_at(now - _STALLED_SECONDS - self._deployment.deadline_minutes * 60)
        slots = range(max(first, self._freed_until.get(zone, 0)), min(stalled_until, closing_slot(self._db)))
        for slot in slots[:_SLOTS_A_STEP]:
            positions = self.positions(zone, slot)
            freed = has_incident(self._db, Incident.ESCROW_FREED, zone, slot)
            if not freed and any(position.escrow for position in positions):
                self._contracts.settlement.send(self._key, "freeEscrow", zone, slot, [p.pack() for p in positions])
                self._follower.catch_up()
            self._freed_until[zone] = slot + 1

    def positions(self, zone: int, slot: int) -> list[Position]:
        """What each seat of a zone has bought or sold for a slot; empty if nothing was cleared."""
        if self._contracts.bilateral and self._deployment.terms.mechanism is Mechanism.SEALED:
            return [Position.unpack(word) for word in self._contracts.bilateral.read("positionsOf", zone, slot)]
        return cleared_positions(self._db, zone, range(slot, slot + 1)).get(slot, [])

    def _confirm_stalled(self, zone: int, first: int, now: float) -> None:
        """Puts on chain the readings of slots that wait for another home's.

        Anyone may settle at the deadline with what is on chain, so readings go there well before it.
        """
        stop = self._calendar.slot_at(now - self._deployment.deadline_minutes * 60 / 2)
        for slot in range(first, stop):
            if readings := unconfirmed_readings(self._db, zone, slot, self._deployment.max_slot_wh).by_seat:
                self._contracts.confirm(self._key, zone, slot, readings)
                self._follower.catch_up()
