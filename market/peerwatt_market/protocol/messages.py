"""What gateways and the aggregator say to each other: JSON, with a version and a type.

Fields that a reader does not know are ignored, so a later release can add some within one version.
"""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from peerwatt_market.home import DeviceState, Equipment, Limits, Plan
from peerwatt_market.mechanisms.lots import Lot
from peerwatt_market.protocol.nesting import shallow
from peerwatt_market.protocol.signed import DayOrders, Move, Reading
from peerwatt_market.units import Index, Price, Wh

VERSION = 1
MAX_BYTES = 128 * 1024
MAX_READINGS = 200
MAX_LINES = 1000
MAX_PROBLEM = 500
MAX_DEALS = 200
MAX_DISPUTED = 100

Signature = Annotated[bytes, Meta(min_length=65, max_length=65)]
_Word = Annotated[bytes, Meta(min_length=32, max_length=32)]
_Part = Annotated[str, Meta(max_length=40)]
_Problem = Annotated[str, Meta(max_length=MAX_PROBLEM)]


class Message(Struct, frozen=True, kw_only=True, tag=str.lower):
    """What every message has: its version, and its class's name in lower case as its type."""

    v: int = VERSION


class SignedReading(Struct, frozen=True):
    """A reading with the gateway's signature, and what else the home knows of that slot, unsigned."""

    reading: Reading
    signature: Signature
    devices_wh: Wh | None = None  # The battery's and heat pump's part of the reading, if known.
    state: DeviceState | None = None
    solar_wh: Wh | None = None  # What a solar meter counted, if the home has one.


class Deal(Struct, frozen=True):
    """A lot for the home to open if it is its own, or else a bid for it."""

    lot: Lot
    quantity: Wh = 0
    price: Price = 0


class SignedMove(Struct, frozen=True):
    """A move in a bilateral auction, with the gateway's signature."""

    move: Move
    signature: Signature
    salt: _Word = bytes(32)  # Opens a sealed bid.


class Deals(Message, frozen=True):
    """The aggregator asks the gateway to sign these."""

    deals: Annotated[list[Deal], Meta(max_length=MAX_DEALS)]


class Moves(Message, frozen=True):
    """The answer to `Deals`."""

    moves: Annotated[list[SignedMove], Meta(max_length=MAX_DEALS)]
    declined: Annotated[list[Lot], Meta(max_length=MAX_DEALS)]


class Readings(Message, frozen=True):
    """A gateway's readings that the aggregator has not yet answered with `Stored`."""

    readings: Annotated[list[SignedReading], Meta(max_length=MAX_READINGS)]


class Signed(Message, frozen=True):
    """The gateway agrees to a `Proposal`."""

    orders: DayOrders
    signature: Signature


class Declined(Message, frozen=True):
    """The gateway refuses a `Proposal`, and says why."""

    first_slot: Index
    reason: Annotated[str, Meta(max_length=500)]


class Status(Message, frozen=True):
    """A gateway's heartbeat. The aggregator sends statement lines from `next_line` on."""

    equipment: Equipment
    limits: Limits
    next_line: Index
    lines_verified: Index
    lines_disputed: Index
    readings_queued: Index = 0
    problems: Annotated[dict[_Part, _Problem], Meta(max_length=32)] = {}  # What is wrong at the home, by part.
    disputed: Annotated[list[Index], Meta(max_length=MAX_DISPUTED)] = []  # The numbers of the latest such lines.


class Stored(Message, frozen=True):
    """The aggregator has these slots' readings on disk."""

    slots: Annotated[list[Index], Meta(max_length=MAX_READINGS)]


class Proposal(Message, frozen=True):
    """The aggregator's orders for a home's day, and the plan that they rest on."""

    orders: DayOrders
    plan: Plan


class Replan(Message, frozen=True):
    """A new plan from `first_slot` to the end of its day. The day's orders stand."""

    first_slot: Index
    plan: Plan


class Statement(Message, frozen=True):
    """Packed lines from number `first_line` on, all of which were on chain by `block`."""

    first_line: Index
    lines: Annotated[list[_Word], Meta(max_length=MAX_LINES)]
    block: Annotated[int, Meta(ge=0, le=2**63 - 1)]


Up = Readings | Signed | Declined | Moves | Status
Down = Stored | Proposal | Replan | Deals | Statement


class _Versioned(Struct):
    v: int


_version = msgspec.json.Decoder(_Versioned)
_any = msgspec.json.Decoder(Up | Down)


def encode(message: Message) -> bytes:
    """The message as an MQTT payload."""
    return msgspec.json.encode(message)


def decode(payload: bytes) -> Up | Down:
    """Reads an MQTT payload. Raises ValueError, with the cause, for anything but a whole message of this version."""
    if len(payload) > MAX_BYTES:
        raise ValueError(f"the message has {len(payload)} bytes; the limit is {MAX_BYTES}")
    if (version := _version.decode(shallow(payload)).v) != VERSION:
        raise ValueError(f"the message is of version {version}; this release reads version {VERSION}")
    message: Up | Down = _any.decode(payload)
    return message
