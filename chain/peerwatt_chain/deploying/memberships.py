"""Enrols the homes that a community's settings add, and ends the memberships that they give a last day."""

from collections.abc import Callable

from peerwatt_chain import version_1
from peerwatt_chain.client.contract import Call
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.homes import Homes
from peerwatt_chain.client.reverts import Reverted
from peerwatt_chain.deploying.settings import CommunitySettings, MemberSettings, vacancy
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime.errors import PeerwattError


def bring_in_line(
    contracts: Contracts,
    operator: Key,
    community: CommunitySettings,
    first_slot: int,
    progress: Callable[[str], None],
) -> None:
    """Makes the registry's homes those of the settings. No new one starts before `first_slot`."""
    if contracts.deployment.contracts == 1 and any(home.last_day for home in community.homes):
        raise PeerwattError(f"version 1 of the contracts cannot end a membership (last_day); {version_1.REMEDY}")
    enrolled = {event.values["home"]: event.values for event in contracts.events("Enrolled")}
    member_keys = Homes(contracts).member_keys()
    known = list(enumerate(community.homes[: len(enrolled)], 1))
    for number, home in known:
        zone, keys = enrolled[number]["zone"], member_keys[number]
        if home.member.lower() not in keys or home.zone != zone:  # The settings may still have an earlier key.
            raise PeerwattError(f"home {number} is enrolled for {keys[-1]} in zone {zone}; add new homes at the end")
    for number, home in known:
        if home.last_day:
            _end(contracts, operator, number, _end_slot(contracts, home, enrolled[number]["firstSlot"]))
    if new := dict(enumerate(community.homes[len(enrolled) :], len(enrolled) + 1)):
        progress(f"Enrolling homes {min(new)} to {max(new)}")
        _enrol(contracts, operator, new, first_slot)


def _end(contracts: Contracts, operator: Key, number: int, end_slot: int) -> None:
    homes = Homes(contracts)
    ends_already = homes.membership(number).end_slot  # The member may have chosen an earlier day itself.
    if ends_already is None or end_slot < ends_already:
        homes.end_membership(operator, number, end_slot)


def _end_slot(contracts: Contracts, home: MemberSettings, first_slot: int) -> int:
    """A home that left before a move keeps its number and its balance in the new contracts, but takes no part."""
    return max(contracts.deployment.calendar.day(home.last_day).stop if home.last_day else 0, first_slot)


def _enrol(contracts: Contracts, operator: Key, homes: dict[int, MemberSettings], earliest_slot: int) -> None:
    registry = contracts.registry
    calls: list[Call] = [("addZone",)] * (max(home.zone for home in homes.values()) - registry.read("zoneCount"))
    for number, home in homes.items():
        first_slot = max(
            earliest_slot, contracts.deployment.calendar.day(home.first_day).start if home.first_day else 0
        )
        calls.append(("enrol", home.zone, home.member.lower(), home.gateway.lower(), first_slot))
        if home.gateway.lower() == vacancy(number):  # So that its zone does not wait for it.
            calls.append(("revokeGateway", number))
        if home.last_day:
            calls.append(("endMembership", number, _end_slot(contracts, home, first_slot)))
    try:
        registry.send_batched(operator, calls)
    except Reverted as refusal:
        if refusal.name not in ("ZoneFull", "CommunityFull") or contracts.deployment.contracts == 1:
            raise
        in_zone, zones, seats = registry.read("capacity")
        raise PeerwattError(
            f"{refusal}. These contracts take {in_zone} homes in a zone, and {seats:,} in {zones:,} zones; "
            "a home that leaves frees its seat once its last slot is settled"
        ) from None
