"""Checks and stores what gateways send. Taking a message twice changes nothing."""

import logging

from peerwatt_broker.records.connection import Database
from peerwatt_broker.records.gateways import store_reading
from peerwatt_broker.records.homes import home_record
from peerwatt_broker.records.plans import decline_proposal, sign_proposal, signable_orders
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.messages import Declined, Readings, Signed, SignedReading, Stored
from peerwatt_runtime.errors import SparingLog

log = logging.getLogger(__name__)

_CLOCK_TOLERANCE_SECONDS = 120


class Ingest:
    """Checks gateways' messages against the address that signs for their home.

    Its methods write within the caller's transaction.
    """

    def __init__(self, db: Database, deployment: Deployment) -> None:
        self._db, self._calendar = db, deployment.calendar
        self._readings_domain, self._orders_domain = deployment.readings_domain, deployment.orders_domain
        self._log = SparingLog(log)

    def take_readings(self, home: int, gateway: str, message: Readings, now: float) -> Stored:
        """Stores the sound readings, and returns the answer that names their slots.

        The answer may be sent only after the commit.
        """
        slots, faults, end_slot = [], [], home_record(self._db, home).end_slot
        for signed in message.readings:
            if fault := self._fault(home, gateway, signed, now):
                faults.append(fault)
                continue
            if signed.reading.slot < end_slot:  # Later ones tell of whoever lives there now.
                store_reading(self._db, signed, gateway)
            slots.append(signed.reading.slot)
        if faults:
            self._log.tell(f"home {home}", f"refused {len(faults)} readings: {faults[0]}")
        return Stored(slots)

    def take_signature(self, home: int, gateway: str, message: Signed) -> None:
        """Stores a gateway's signature, if it is of the very orders that were proposed."""
        first_slot = message.orders.first_slot
        if (proposed := signable_orders(self._db, first_slot, home)) is None:
            return
        if self._orders_domain.signer(proposed, message.signature) != gateway:
            self._log.tell(f"home {home}", "refused orders: its gateway did not sign what was proposed")
            return
        sign_proposal(self._db, first_slot, home, message.signature)

    def take_refusal(self, home: int, message: Declined) -> None:
        """Notes that a gateway will not sign the orders that were proposed."""
        if decline_proposal(self._db, message.first_slot, home, message.reason):
            log.warning("home %d declined its orders: %r", home, message.reason)

    def _fault(self, home: int, gateway: str, signed: SignedReading, now: float) -> str | None:
        """Why a reading is refused; None if it is sound."""
        reading = signed.reading
        if reading.home != home:
            return f"it is for home {reading.home}"
        if self._calendar.end(reading.slot) > now + _CLOCK_TOLERANCE_SECONDS:
            return f"slot {reading.slot} is not over; is the gateway's clock right?"
        if self._readings_domain.signer(reading, signed.signature) != gateway:
            return "the signature is not from the home's registered key"
        return None
