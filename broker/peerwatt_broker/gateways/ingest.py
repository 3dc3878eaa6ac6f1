"""Checks and stores what gateways send. Taking a message twice changes nothing."""

import logging
import sqlite3

import msgspec

from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.messages import Declined, Proposal, Readings, Signed, SignedReading, Status, Stored
from peerwatt_runtime.errors import SparingLog

log = logging.getLogger(__name__)

_CLOCK_TOLERANCE_SECONDS = 120

# The first reading of a slot stands, unless its key has been replaced since.
_STORE = """
    INSERT OR REPLACE INTO readings SELECT :home, :slot, :energy_wh, :quality, :signature, :signer,
        :devices_wh, :devices, :solar_wh
    WHERE NOT EXISTS (SELECT 1 FROM readings WHERE home = :home AND slot = :slot AND signer = :signer)
"""


class Ingest:
    """Its methods write within the caller's transaction."""

    def __init__(self, db: sqlite3.Connection, deployment: Deployment) -> None:
        self._db, self._calendar = db, deployment.calendar
        self._readings_domain, self._orders_domain = deployment.readings_domain, deployment.orders_domain
        self._log = SparingLog(log)

    def gateway_of(self, home: int) -> str | None:
        """The key that signs for a home; None if it is revoked or there is no such home."""
        row = self._db.execute("SELECT gateway FROM homes WHERE home = ?", (home,)).fetchone()
        return row[0] if row else None

    def readings(self, home: int, gateway: str, message: Readings, now: float) -> Stored:
        """The answer may be sent only after the commit."""
        slots, faults = [], []
        for signed in message.readings:
            if fault := self._fault(home, gateway, signed, now):
                faults.append(fault)
                continue
            row = msgspec.structs.asdict(signed.reading) | {"signature": signed.signature, "signer": gateway}
            devices = msgspec.json.encode(signed.state) if signed.state else None
            self._db.execute(
                _STORE, row | {"devices_wh": signed.devices_wh, "devices": devices, "solar_wh": signed.solar_wh}
            )
            slots.append(signed.reading.slot)
        if faults:
            self._log.tell(f"home {home}", f"refused {len(faults)} readings: {faults[0]}")
        return Stored(slots)

    def signed(self, home: int, gateway: str, message: Signed) -> None:
        key = message.orders.first_slot, home
        query = "SELECT proposal FROM proposals WHERE first_slot = ? AND home = ? AND state IN ('proposed', 'declined')"
        row = self._db.execute(query, key).fetchone()
        if row is None:
            return
        proposed = msgspec.json.decode(row[0], type=Proposal).orders
        if self._orders_domain.signer(proposed, message.signature) != gateway:
            self._log.tell(f"home {home}", "refused orders: its gateway did not sign what was proposed")
            return
        query = "UPDATE proposals SET state = 'signed', signature = ?, reason = NULL WHERE first_slot = ? AND home = ?"
        self._db.execute(query, (message.signature, *key))

    def declined(self, home: int, message: Declined) -> None:
        query = """
            UPDATE proposals SET state = 'declined', reason = ?
            WHERE first_slot = ? AND home = ? AND state = 'proposed'
        """
        if self._db.execute(query, (message.reason, message.first_slot, home)).rowcount:
            log.warning("home %d declined its orders: %r", home, message.reason)

    def status(self, home: int, message: Status, now: float) -> None:
        self._db.execute(
            "INSERT OR REPLACE INTO gateways VALUES (?, ?, ?)", (home, msgspec.json.encode(message), int(now))
        )

    def _fault(self, home: int, gateway: str, signed: SignedReading, now: float) -> str | None:
        reading = signed.reading
        if reading.home != home:
            return f"it is for home {reading.home}"
        if self._calendar.end(reading.slot) > now + _CLOCK_TOLERANCE_SECONDS:
            return f"slot {reading.slot} is not over; is the gateway's clock right?"
        if self._readings_domain.signer(reading, signed.signature) != gateway:
            return "the signature is not from the home's registered key"
        return None
