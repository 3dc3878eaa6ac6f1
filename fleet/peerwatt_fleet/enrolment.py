"""Brings the chain in line with the gateways that a community has. Every step can be repeated."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from peerwatt_chain.client.connection import Connection, journal_beside
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deploying.deploy import deploy
from peerwatt_fleet.folder import CommunityFolder, vacancy
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_runtime import keyfile
from peerwatt_runtime.clock import open_clock


@dataclass
class EnrolmentResult:
    """Whether anything was sent to the chain, and for each home whose gateway was refused, why."""

    changed: bool = False
    refused: dict[int, str] = field(default_factory=dict)


def enrol(folder: CommunityFolder, gateways: Mapping[int, str], progress: Callable[[str], None]) -> EnrolmentResult:
    """Deploys what is missing, and registers each gateway whose home has none.

    A home without one gets its seat all the same, revoked, so that its zone does not wait for it.
    """
    for home in gateways:
        folder.gateway(home)  # Raises for a home that does not exist, before anything is changed.
    if not folder.community.deployment.exists():
        # Seated with its key at once, a home takes one transaction and not two.
        uses = Counter(gateways.values())
        folder.set_gateways({home: address for home, address in gateways.items() if uses[address] == 1})
    community = folder.community
    operator = keyfile.read(community.operator_key)
    connection = Connection(community.rpc_url)
    nonce_before = connection.nonce(operator.address)
    contracts = deploy(community, open_clock(community.clock_file)(), progress)
    outcome, registered = EnrolmentResult(), dict[int, str]()
    try:
        for home in range(1, len(community.homes) + 1):
            current, wanted = _registered_gateway(contracts, home), gateways.get(home)
            if wanted is None:
                if current == vacancy(home):
                    contracts.registry.send(operator, "revokeGateway", home)
            elif refusal := _register(contracts, operator, home, current, wanted):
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
    community = folder.community
    if not community.deployment.exists():
        return changed
    contracts = Contracts.open(community.rpc_url, community.deployment, journal_beside(community.deployment))
    if home > contracts.registry.read("homeCount") or _registered_gateway(contracts, home) == NO_ADDRESS:
        return changed
    contracts.registry.send(keyfile.read(community.operator_key), "revokeGateway", home)
    return True


def _register(contracts: Contracts, operator: Key, home: int, current: str, wanted: str) -> str | None:
    """Registers a home's gateway. Returns why that cannot be done, if so."""
    if wanted == current:
        return None
    if current not in (NO_ADDRESS, vacancy(home)):
        return f"home {home} has another gateway, {current}; replace.yml puts this one in its place"
    if contracts.registry.read("keyUsed", wanted):
        return f"{wanted} is revoked or serves another home; replace.yml gives home {home} a new key"
    contracts.registry.send(operator, "replaceGateway", home, wanted)
    return None


def _registered_gateway(contracts: Contracts, home: int) -> str:
    *_, seat = contracts.registry.read("seatOf", home)
    return f"0x{seat % 2**160:040x}"  # The gateway's address is the low 160 bits of a seat.
