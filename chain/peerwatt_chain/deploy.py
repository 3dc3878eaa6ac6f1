"""Puts a community on a chain: its contracts, its homes and their first deposits."""

from collections.abc import Callable
from typing import Any

import rlp

from peerwatt_chain import deployment
from peerwatt_chain.abi import interface
from peerwatt_chain.community import Community
from peerwatt_chain.connection import Connection
from peerwatt_chain.contracts import Contracts
from peerwatt_chain.deployment import Deployment
from peerwatt_market.adjustment import Rule
from peerwatt_market.crypto import Key, keccak, tohex, unhex
from peerwatt_market.units import currency, to_money, to_wh
from peerwatt_runtime import keyfile
from peerwatt_runtime.errors import PeerwattError

_DEPOSITS_A_TRANSACTION = 100


def deploy(community: Community, now: float, progress: Callable[[str], None]) -> Contracts:
    """Deploys what the settings describe. Run again, it finishes what is missing and enrols added homes."""
    operator = keyfile.read(community.operator_key)
    connection = Connection(community.rpc_url)
    if community.deployment.exists():
        contracts = Contracts(connection, deployment.load(community.deployment))
        contracts.require_deployed()
        _require_same_terms(contracts, community)
    else:
        progress("Deploying the contracts")
        contracts = Contracts(connection, create_contracts(connection, operator, community))
        deployment.save(contracts.deployment, community.deployment)

    first_slot = contracts.deployment.next_open_day(now).start
    if community.market.first_day is not None:
        first_slot = max(first_slot, contracts.deployment.calendar.day(community.market.first_day).start)
    _enrol(contracts, operator, community, first_slot, progress)
    _pay_in(contracts, operator, community, progress)
    return contracts


def create_contracts(connection: Connection, operator: Key, community: Community) -> Deployment:
    def create(name: str, *args: object) -> str:
        return str(connection.transact(operator, None, interface(name).creation(*args)).created)

    market, retailer = community.market, community.retailer
    if community.token is not None and not connection.has_code(community.token):
        raise PeerwattError(f"the chain at {connection.url} has no token at {community.token}")
    first_block = connection.head()
    token = community.token or create("TrialToken", operator.address)
    registry = create("Registry", operator.address, market.slot_minutes * 60, to_wh(market.max_slot_kwh))
    tariffs = create("Tariffs", retailer.tariff_publisher.lower(), market.slot_minutes * 60, market.gate_minutes * 60)
    # The last two name each other for good, so the auction's address is worked out before it exists.
    auction = tohex(keccak(rlp.encode([unhex(operator.address), connection.nonce(operator.address) + 1]))[12:])
    terms = retailer.account.lower(), list(Rule).index(market.adjustment), market.deadline_minutes * 60
    settlement = create("Settlement", token.lower(), registry, tariffs, auction, *terms)
    create("CallAuction", settlement)
    return Deployment(
        chain_id=connection.chain_id,
        first_block=first_block,
        registry=registry,
        tariffs=tariffs,
        settlement=settlement,
        auction=auction,
        token=token,
        validators=community.validators,
        timezone=market.timezone,
        slot_minutes=market.slot_minutes,
        gate_minutes=market.gate_minutes,
        deadline_minutes=market.deadline_minutes,
        max_slot_wh=to_wh(market.max_slot_kwh),
    )


def _require_same_terms(contracts: Contracts, community: Community) -> None:
    market, deployed = community.market, contracts.deployment
    pairs = {
        "timezone": (market.timezone, deployed.timezone),
        "slot_minutes": (market.slot_minutes, deployed.slot_minutes),
        "gate_minutes": (market.gate_minutes, deployed.gate_minutes),
        "deadline_minutes": (market.deadline_minutes, deployed.deadline_minutes),
        "adjustment": (market.adjustment, list(Rule)[contracts.settlement.read("rule")]),
        "max_slot_kwh": (to_wh(market.max_slot_kwh), deployed.max_slot_wh),
        "the retailer's account": (
            community.retailer.account.lower(),
            contracts.settlement.read("retailer").lower(),
        ),
        "token": ((community.token or deployed.token).lower(), deployed.token.lower()),
    }
    for name, (wanted, found) in pairs.items():
        if wanted != found:
            raise PeerwattError(f"{name} was fixed when the contracts in {community.deployment} were deployed")


def _enrol(
    contracts: Contracts,
    operator: Key,
    community: Community,
    first_slot: int,
    progress: Callable[[str], None],
) -> None:
    registry = contracts.registry
    for _ in range(registry.read("zoneCount"), max(home.zone for home in community.homes)):
        registry.send(operator, "addZone")
    enrolled = registry.read("homeCount")
    for number, home in enumerate(community.homes, 1):
        if number > enrolled:
            progress(f"Enrolling home {number} of {len(community.homes)}")
            registry.send(operator, "enrol", home.zone, home.member.lower(), home.gateway.lower(), first_slot)
            continue
        member, zone, _ = registry.read("homeOf", number)
        if (member.lower(), zone) != (home.member.lower(), home.zone):
            raise PeerwattError(f"home {number} is enrolled for {member} in zone {zone}; add new homes at the end")


def _pay_in(contracts: Contracts, operator: Key, community: Community, progress: Callable[[str], None]) -> None:
    """Makes the first deposit, from the operator's tokens, into each account that has never had one."""
    history = contracts.history(contracts.deployment.first_block, only=("Deposited", "RetailerFunded"))
    events = [event for _, batch in history for event in batch]
    funded = {event.values["home"] for event in events if event.name == "Deposited"}
    calls: list[tuple[Any, ...]] = [
        ("deposit", number, to_money(home.deposit))
        for number, home in enumerate(community.homes, 1)
        if home.deposit and number not in funded
    ]
    if community.retailer.deposit and not any(event.name == "RetailerFunded" for event in events):
        calls.append(("fundRetailer", to_money(community.retailer.deposit)))
    if not calls:
        return
    total = sum(call[-1] for call in calls)
    progress(f"Depositing {currency(total):,.2f}")
    tokens = total * 10 ** contracts.token.read("decimals") // 10**9
    contracts.token.send(operator, "approve", contracts.settlement.address, tokens)
    for start in range(0, len(calls), _DEPOSITS_A_TRANSACTION):
        contracts.settlement.send_all(operator, calls[start : start + _DEPOSITS_A_TRANSACTION])
