"""Takes to the chain the orders and readings that the aggregator has left out.

Shortly before it would be too late, the gateway tries each as a call. If the contract answers that it has it
already, all is well. If the call would succeed, it was left out, and the gateway sends it.
"""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import msgspec

from peerwatt_chain.deployment import Deployment
from peerwatt_chain.light import calls
from peerwatt_chain.light.client import untrusted_nodes
from peerwatt_chain.rpc.jsonrpc import Node, Refused, quantity
from peerwatt_chain.transaction import may_be_waiting, prepare
from peerwatt_market.protocol.crypto import Key, tohex
from peerwatt_market.protocol.messages import SignedReading
from peerwatt_market.protocol.signed import DayOrders, Reading
from peerwatt_runtime.errors import PeerwattError

_BEFORE_GATE_SECONDS = 15 * 60
_LAST_CALL_SECONDS = 120  # Before the gate. From then on the aggregator is not waited for.
_PATIENCE_SECONDS = 300  # With the aggregator, over what has only just been signed or come through.
_NEXT_BLOCK_SECONDS = 10
_RETRY_SECONDS = 60
_READINGS_A_STEP = 16

# The chain has the reading, or will never take it: it is out of range, or from before the home joined.
_FINAL = {"AlreadyConfirmed", "AlreadySettled", "NothingToCorrect", "EnergyOutOfRange", "UnknownSeat"}


@dataclass(frozen=True)
class _Seat:
    zone: int
    index: int
    first_slot: int  # Of the zone.


class DirectSubmitter:
    """Sends to the chain what the aggregator should have sent.

    `unsettled(first_slot, limit)` gives the oldest readings that no verified line covers, from a slot on.
    """

    def __init__(
        self,
        rpc_url: str | Sequence[str],
        deployment: Deployment,
        home: int,
        key: Key,
        unsettled: Callable[[int, int], Sequence[SignedReading]],
        orders_for: Callable[[int], DayOrders | None],
    ) -> None:
        self._nodes, self._deployment, self._home, self._key = untrusted_nodes(rpc_url), deployment, home, key
        self._unsettled, self._orders_for = unsettled, orders_for
        self._log = logging.getLogger(f"gateway {home}")
        self._seats: dict[Node, _Seat] = {}
        self._next_slot = self._next_day = 0  # What comes before these is known to be on the chain.
        self._orders_seen_for: int | None = None  # The first slot of their day.
        self._orders_seen_at = 0.0
        self._overdue_since: float | None = None
        self._step_at = 0.0
        self._problem: str | None = None

    def step(self, now: float) -> str | None:
        """Sends at most one transaction, and does not wait for it. Returns what is wrong, if anything."""
        if 0 < self._step_at - now <= _RETRY_SECONDS:
            return self._problem
        problems, self._step_at = [], now + _RETRY_SECONDS / 2
        for part in (self._orders, self._readings):
            try:
                if part(now):
                    self._step_at = now + _NEXT_BLOCK_SECONDS
                    break
            except PeerwattError as error:
                problems.append(str(error))
                self._step_at = now + _RETRY_SECONDS
        self._problem = "; ".join(dict.fromkeys(problems)) or None
        return self._problem

    def _orders(self, now: float) -> bool:
        auction, first_slot = self._deployment.auction, self._deployment.next_open_day(now).start
        if auction is None or first_slot < self._next_day or (day := self._orders_for(first_slot)) is None:
            return False
        if self._orders_seen_for != first_slot:
            self._orders_seen_for, self._orders_seen_at = first_slot, now
        gate = self._deployment.gate(first_slot)
        waited = max(gate - _BEFORE_GATE_SECONDS, self._orders_seen_at + _PATIENCE_SECONDS)
        if now < min(waited, gate - _LAST_CALL_SECONDS):
            return False
        if self._on_every_node(f"the orders from slot {first_slot}", partial(self._submit, auction, day)):
            return True
        self._next_day = first_slot + 1
        return False

    def _readings(self, now: float) -> bool:
        # The aggregator confirms a reading by half of the time that its slot waits for it.
        waits = self._deployment.deadline_minutes * 60
        due_before = self._deployment.calendar.slot_at(now - waits * 3 / 4)
        due = [each for each in self._unsettled(self._next_slot, _READINGS_A_STEP) if each.reading.slot < due_before]
        self._overdue_since = (self._overdue_since or now) if due else None
        if self._overdue_since is None or now < self._overdue_since + min(_PATIENCE_SECONDS, waits / 8):
            return False
        for signed in due:
            if self._on_every_node(f"the reading of slot {signed.reading.slot}", partial(self._deliver, signed)):
                return True
            self._next_slot = signed.reading.slot + 1
        return False

    def _on_every_node(self, what: str, offer: Callable[[Node], bool]) -> bool:
        """A node may claim falsely that the chain has something, so one that says otherwise gets it."""
        outcomes, failures = [], []
        for node in self._nodes:
            try:
                with closing(node):
                    outcomes.append(offer(node))
            except PeerwattError as failure:
                failures.append(failure)
        if not outcomes:
            raise PeerwattError(f"cannot make sure that the chain has {what}: {failures[0]}")
        if any(outcomes):
            self._log.warning("the aggregator has left out %s, so the gateway has sent that to the chain", what)
        return any(outcomes)

    def _submit(self, auction: str, day: DayOrders, node: Node) -> bool:
        signature = _compact(self._key.sign(self._deployment.orders_domain.digest(day)))
        fields = msgspec.structs.asdict(day) | {"orders": day.pack(), "signature": signature}
        data = calls.call("CallAuction", "submit", self._seat(node).zone, day.first_slot, [fields])
        return self._send(node, auction, data, unless={"AlreadyOrdered"}) is None

    def _deliver(self, signed: SignedReading, node: Node) -> bool:
        reading, signature, seat = signed.reading, _compact(signed.signature), self._seat(node)
        if reading.slot < seat.first_slot:
            return False
        in_time = "confirm", seat.zone, reading.slot, [{"metered": _packed(seat, reading), "signature": signature}]
        late = "correct", self._home, reading.slot, reading.energy_wh, reading.quality, signature
        for call in (in_time, late):
            refusal = self._send(node, self._deployment.settlement, calls.call("Settlement", *call), unless=_FINAL)
            if refusal != "AlreadySettled":
                break
        return refusal is None

    def _send(self, node: Node, to: str, data: bytes, *, unless: Collection[str]) -> str | None:
        """Returns the contract's error, if it is one of `unless`, and then sends nothing."""
        try:
            transaction = prepare(node.batch, self._deployment.chain_id, self._key.address, to, data)
            node.call("eth_sendRawTransaction", tohex(transaction.signed(self._key)))
        except Refused as refusal:
            if may_be_waiting(refusal):
                return None
            if refusal.revert_data is None:
                raise
            name = calls.error_name(refusal.revert_data)
            if name not in unless:
                in_words = re.sub("(?=[A-Z])", " ", name).lower()  # A space goes before each capital.
                raise PeerwattError(f"the contract refuses:{in_words}") from None
            return name
        return None

    def _seat(self, node: Node) -> _Seat:
        """On that node's word: a false one misleads only what is sent through it."""

        def read(function: str, argument: int, count: int) -> list[int]:
            call = {"to": self._deployment.registry, "data": tohex(calls.call("Registry", function, argument))}
            digits = str(node.call("eth_call", call, "latest")).removeprefix("0x")
            return [quantity(digits[64 * word :][:64]) % 2**32 for word in range(count)]

        if node not in self._seats:
            zone, index = read("seatOf", self._home, 2)
            self._seats[node] = _Seat(zone, index, *read("firstSlotOf", zone, 1))
        return self._seats[node]


def _packed(seat: _Seat, reading: Reading) -> int:
    """A reading as `Settlement.confirm` takes it: the seat's index, 24 bits of signed energy, and 8 of quality."""
    return (seat.index << 32) | ((reading.energy_wh % 2**24) << 8) | reading.quality


def _compact(signature: bytes) -> dict[str, bytes]:
    """EIP-2098: the parity goes into the top bit of s."""
    return {"r": signature[:32], "vs": (int.from_bytes(signature[32:64]) | signature[64] << 255).to_bytes(32)}
