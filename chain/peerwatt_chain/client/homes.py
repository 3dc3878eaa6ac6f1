"""A community's homes on the chain: who answers for each, and the steps that change that."""

from typing import NamedTuple

from peerwatt_chain.client.connection import Receipt
from peerwatt_chain.client.contracts import Contracts, present
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.protocol.words import unpack_fields
from peerwatt_runtime.errors import PeerwattError

_SEAT_BITS = 32, 24, 24, 16, 160  # Home, first slot, end slot, static key, gateway.
_NO_END = 2**24 - 1


class EnrolledHome(NamedTuple):
    """A home as the registry has it. `end_slot` is the first slot without it; None while it stays."""

    member: str
    zone: int
    seat: int
    gateway: str | None
    end_slot: int | None


class KeyOffer(NamedTuple):
    """A key that may take over a home, and the Unix time from which it may."""

    address: str
    not_before: int


class Homes:
    """Reads and changes homes. A step that takes two keys is sent by each, and says whether it has taken effect."""

    def __init__(self, contracts: Contracts) -> None:
        self._contracts, self._registry = contracts, contracts.registry

    def numbers(self) -> range:
        """Returns the number of every home that was ever enrolled."""
        return range(1, self._registry.read("homeCount") + 1)

    def membership(self, home: int) -> EnrolledHome:
        """Reads a home's keys and its place."""
        member, zone, seat = self._registry.read("homeOf", home)
        *_, word = self._registry.read("seatOf", home)
        _, _, end_slot, _, gateway = unpack_fields(word, _SEAT_BITS)  # In version 1, only the gateway lies so.
        stays = self._contracts.deployment.contracts == 1 or end_slot == _NO_END
        return EnrolledHome(member, zone, seat, f"0x{gateway:040x}" if gateway else None, None if stays else end_slot)

    def member_keys(self) -> dict[int, list[str]]:
        """Returns each home's member keys, from its first to its present one."""
        keys: dict[int, list[str]] = {}
        for event in self._contracts.events("Enrolled", "MemberKeyChanged"):
            keys.setdefault(event.values["home"], []).append(event.values["member"].lower())
        return keys

    def revoke_gateway(self, key: Key, home: int) -> None:
        """Leaves a home without a gateway."""
        self._registry.send(key, "revokeGateway", home)

    def replace_gateway(self, key: Key, home: int, gateway: str) -> bool:
        """Names a home's new gateway, as its member, the operator or the arbiter. Version 1 needs only the operator."""
        return self._took_effect(self._registry.send(key, "replaceGateway", home, gateway))

    def unvouched(self) -> list[int]:
        """Returns the homes that joined after the founding, and whose exports are held until the arbiter vouches."""
        joined = [event.values["home"] for event in self._contracts.events("AwaitsVouching")]
        return [home for home in joined if self._registry.read("awaitsVouching", home)]

    def vouch(self, arbiter: Key, home: int) -> None:
        """Says that a home is real, and that its gateway sits at its meter."""
        self._registry.send(arbiter, "vouch", home)

    def accept_arrears(self, key: Key, home: int, amount: int) -> None:
        """Lets a home bring up to this much arrears from the contracts before these, as its member or the arbiter."""
        self._registry.send(key, "acceptArrears", home, amount)

    def key_offer(self, home: int) -> KeyOffer | None:
        """Reads which key may take over a home, if any."""
        offer = KeyOffer(*self._registry.read("handoverOf", home))
        return None if offer.address == NO_ADDRESS else offer

    def offer_key(self, member: Key, home: int, address: str | None) -> None:
        """Names a member's new key. None withdraws an offer, or stops a recovery."""
        self._registry.send(member, "offerMemberKey", home, address or NO_ADDRESS)

    def recover_key(self, key: Key, home: int, address: str) -> bool:
        """Names a new key for a member that has lost its own, as the operator or the arbiter."""
        return self._took_effect(self._registry.send(key, "recoverMemberKey", home, address))

    def accept_key(self, key: Key, home: int) -> None:
        """Takes over a home with the key that was named for it."""
        self._registry.send(key, "acceptMemberKey", home)

    def end_membership(self, key: Key, home: int, end_slot: int) -> None:
        """Ends a membership before `end_slot`, as its member, the operator or the arbiter."""
        deployment = self._contracts.deployment
        calendar = deployment.calendar
        next_slot = calendar.slot_at(self._contracts.connection.now()) + 1
        earliest = max(next_slot, self._contracts.tariffs.read("publishedUntil"))
        if end_slot < earliest:
            raise PeerwattError(
                f"the last day of home {home} cannot be before {calendar.local(earliest - 1):%Y-%m-%d}, "
                "as that day has begun or takes orders"
            )
        self._registry.send(key, "endMembership", home, end_slot)

    def set_daily_cap(self, member: Key, home: int, amount: int) -> None:
        """Limits what a home's gateway can spend in a day. Zero lifts the limit."""
        present(self._contracts.caps).send(member, "setDailyCap", home, amount)

    def set_generator(self, key: Key, home: int, intensity_g_per_kwh: int, baseline_wh: int) -> bool:
        """Registers a generator: as the operator while the community is founded, and then also as the arbiter."""
        carbon = present(self._contracts.carbon)
        return self._took_effect(carbon.send(key, "setGenerator", home, intensity_g_per_kwh, baseline_wh))

    def _took_effect(self, receipt: Receipt) -> bool:
        return not self._contracts.events_of(receipt, "SecondKeyNeeded")
