"""Brings the chain in line with the gateways and members that a community has. Every step can be repeated."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date

from peerwatt_chain import version_1
from peerwatt_chain.client.connection import Connection, journal_beside
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.homes import Homes
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_chain.deploying.settings import vacancy
from peerwatt_fleet.folder import CommunityFolder
from peerwatt_market.protocol.crypto import Key
from peerwatt_runtime import keyfile
from peerwatt_runtime.clock import open_clock
from peerwatt_runtime.errors import PeerwattError


@dataclass
class EnrolmentResult:
    """Whether anything was sent to the chain; why each gateway that is not registered is not; and what else waits."""

    changed: bool = False
    refused: dict[int, str] = field(default_factory=dict)
    pending: list[str] = field(default_factory=list)


def enrol(folder: CommunityFolder, gateways: Mapping[int, str], progress: Callable[[str], None]) -> EnrolmentResult:
    """Deploys what is missing, and registers each gateway whose home has none.

    A home without one gets its seat all the same, revoked, so that its zone does not wait for it.
    """
    for home in gateways:
        folder.gateway(home)  # Raises for a home that does not exist, before anything is changed.
    _name_gateways_of_new_homes(folder, gateways)
    community = folder.community
    operator = keyfile.read(community.operator_key)
    connection = Connection(community.rpc_url)
    nonce_before = connection.nonce(operator.address)
    outcome, registered = EnrolmentResult(), dict[int, str]()
    contracts = deploy(community, open_clock(community.clock_file)(), progress, outcome.pending.append)
    homes = Homes(contracts)
    try:
        for home, listed in enumerate(community.homes, 1):
            membership, wanted = homes.membership(home), gateways.get(home)
            if membership.member != listed.member.lower():  # The member has replaced or recovered its key.
                folder.rewrite(folder.with_home_setting(home, "member", membership.member))
            if wanted is None:
                if membership.gateway == vacancy(home):
                    homes.revoke_gateway(operator, home)
            elif refusal := _register(folder, contracts, operator, home, wanted):
                outcome.refused[home] = refusal
            else:
                progress(f"Registered the gateway of home {home}")
                registered[home] = wanted
    finally:
        folder.set_gateways(registered)
    outcome.changed = connection.nonce(operator.address) != nonce_before
    return outcome


def revoke(folder: CommunityFolder, home: int) -> bool:
    """Revokes a home's certificates and its key on the chain. Returns whether there was anything to revoke."""
    had_gateway = folder.gateway(home) is not None
    # The authority first: that much holds even if the chain is away.
    changed = folder.authority.revoke(str(home)) or had_gateway
    folder.set_gateways({home: None})
    if (contracts := _deployed(folder)) is None:
        return changed
    homes = Homes(contracts)
    if home not in homes.numbers() or homes.membership(home).gateway is None:
        return changed
    homes.revoke_gateway(keyfile.read(folder.community.operator_key), home)
    return True


def end(folder: CommunityFolder, home: int, last_day: date) -> None:
    """Ends a membership with `last_day`, on the chain and then in the settings."""
    text = folder.with_home_setting(home, "last_day", last_day)
    if (first_day := folder.community.homes[home - 1].first_day) and last_day < first_day:
        raise PeerwattError(f"home {home} starts only on {first_day}")
    contracts = _deployed(folder)
    if contracts and contracts.deployment.contracts == 1:
        raise PeerwattError(f"version 1 of the contracts cannot end a membership; {version_1.REMEDY}")
    if contracts and home in (homes := Homes(contracts)).numbers():
        calendar = contracts.deployment.calendar
        end_slot, ends_already = calendar.day(last_day).stop, homes.membership(home).end_slot
        if ends_already and ends_already < end_slot:
            raise PeerwattError(f"home {home} already leaves with {calendar.local(ends_already - 1):%Y-%m-%d}")
        if ends_already != end_slot:
            homes.end_membership(keyfile.read(folder.community.operator_key), home, end_slot)
    folder.rewrite(text)


def _deployed(folder: CommunityFolder) -> Contracts | None:
    community = folder.community
    if not community.deployment.exists():
        return None
    return Contracts.open(community.rpc_url, community.deployment, journal_beside(community.deployment))


def _name_gateways_of_new_homes(folder: CommunityFolder, gateways: Mapping[int, str]) -> None:
    """Seated with its gateway at once, a home takes one transaction, and no second key."""
    uses = Counter(gateways.values())
    fresh = {home: address for home, address in gateways.items() if uses[address] == 1}
    if contracts := _deployed(folder):
        enrolled, read = Homes(contracts).numbers(), contracts.registry.read
        fresh = {home: address for home, address in fresh.items() if not (home in enrolled or read("keyUsed", address))}
    folder.set_gateways(fresh)


def _register(folder: CommunityFolder, contracts: Contracts, operator: Key, home: int, wanted: str) -> str | None:
    """Registers a home's gateway. Returns why that cannot be done, if so."""
    homes = Homes(contracts)
    current = homes.membership(home).gateway
    if wanted == current:
        return None
    if current not in (None, vacancy(home)):
        return f"home {home} has another gateway, {current}; replace.yml puts this one in its place"
    if contracts.registry.read("keyUsed", wanted):
        return f"{wanted} is revoked or serves another home; replace.yml gives home {home} a new key"
    if homes.replace_gateway(operator, home, wanted):
        return None
    arbiter = folder.arbiter_key()
    if arbiter and arbiter.address == contracts.registry.read("arbiter"):
        homes.replace_gateway(arbiter, home, wanted)
        return None
    command = f"peerwatt home replace-gateway {folder.community.deployment.name} {home} {wanted}"
    return (
        f"the gateway of home {home} waits for a second key; its member or the arbiter runs "
        f"`{command} --rpc-url URL --key FILE`, and then enrol it again"
    )
