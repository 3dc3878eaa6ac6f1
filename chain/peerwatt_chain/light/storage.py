"""Where version 2 of the contracts keeps what a gateway proves besides its account, and what those words mean.

The slots follow from the order of the contracts' state variables. tests/edge/test_standing.py reads each one from
deployed contracts, and so fails if one moves.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import keccak, tohex
from peerwatt_market.protocol.words import unpack_fields, with_sign
from peerwatt_market.tariff import Tariff

ProveWords: TypeAlias = Callable[[str, Sequence[int]], list[int]]
"""Gives the words at these keys in the storage of the contract at an address."""

_HANDOVERS, _PLACES, _SEATS, _FORMER_SEATS = 6, 14, 15, 18  # In `Registry`.
_JOB_COUNT, _JOBS = 0, 1  # In `Amendments`.
_PRICES = 3  # In `Tariffs`.
_SEAT_BITS = 32, 24, 24, 16, 160  # Home, first slot, end slot, static key, gateway.
_NO_END = 2**24 - 1
_PRICES_A_WORD = 4


class Membership(NamedTuple):
    """What the registry says of a home. `next_key` may take over its account from the Unix time `next_key_from`."""

    zone: int
    end_slot: int | None
    gateway: str | None
    next_key: str | None
    next_key_from: int


class StoredJob(NamedTuple):
    """An amendment. `ready_at` is zero until it is sealed."""

    zone: int
    ready_at: int
    cancelled: bool


def membership(prove: ProveWords, deployment: Deployment, home: int) -> Membership | None:
    """Proves a home's place and keys; None if it is not enrolled."""
    keys = [_mapped(home, slot) for slot in (_PLACES, _FORMER_SEATS, _HANDOVERS)]
    place, seat, handover = prove(deployment.registry, keys)
    index, zone = divmod(place, 2**32)
    if not zone:
        return None
    if not seat:  # No other home has taken it.
        (seat,) = prove(deployment.registry, [_first_element(_mapped(zone, _SEATS)) + index])
    end_slot = unpack_fields(seat, _SEAT_BITS)[2]
    return Membership(
        zone, None if end_slot == _NO_END else end_slot, _address(seat), _address(handover), handover >> 160
    )


def job_count(prove: ProveWords, amendments: str) -> int:
    """Proves how many amendments have been opened."""
    return prove(amendments, [_JOB_COUNT])[0] % 2**32


def jobs(prove: ProveWords, amendments: str, numbers: Sequence[int]) -> dict[int, StoredJob]:
    """Proves the amendments that have these numbers."""
    words = prove(amendments, [_mapped(number, _JOBS) for number in numbers]) if numbers else []
    found = {}
    for number, word in zip(numbers, words, strict=True):
        cancelled, _, ready_at, zone, _ = unpack_fields(word, (8, 8, 48, 32, 160))
        found[number] = StoredJob(zone, ready_at, bool(cancelled))
    return found


def day_tariffs(prove: ProveWords, deployment: Deployment, first_slot: int) -> list[Tariff]:
    """Proves the prices of the day that starts at `first_slot`; none if no published day does."""
    array = _mapped(first_slot, _PRICES)
    (length,) = prove(deployment.tariffs, [array])
    keys = [_first_element(array) + word for word in range(-(-length // _PRICES_A_WORD))]
    words = prove(deployment.tariffs, keys) if keys else []
    pairs = [(word >> 64 * place) % 2**64 for word in words for place in range(_PRICES_A_WORD)]
    return [Tariff(with_sign(pair >> 32, 32), with_sign(pair % 2**32, 32)) for pair in pairs[:length]]


def _mapped(key: int, slot: int) -> int:
    return int.from_bytes(keccak(key.to_bytes(32) + slot.to_bytes(32)))


def _first_element(array: int) -> int:
    return int.from_bytes(keccak(array.to_bytes(32)))


def _address(word: int) -> str | None:
    """The address in a word's lowest bits; None for zero."""
    return tohex((word % 2**160).to_bytes(20)) if word % 2**160 else None
