"""Creates the contracts that a community's settings call for."""

import msgspec
import rlp

from peerwatt_chain.client.abi import interface
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deploying.settings import CommunitySettings, StakeSettings
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key, keccak, tohex, unhex
from peerwatt_market.terms import Mechanism, PoolPrice, Rule, Terms
from peerwatt_market.units import to_basis_points, to_money, to_price, to_wh
from peerwatt_runtime.errors import PeerwattError

_PADDINGS = [Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA]  # In the order of the contract's enum.


def create(
    connection: Connection, operator: Key, community: CommunitySettings, old: Contracts | None, now: float
) -> Deployment:
    """The parts name each other for good, so every address is worked out before any of them exists."""
    market, retailer = community.market, community.retailer
    token = old.token.address if old else community.token
    if token is not None and not connection.has_code(token):
        raise PeerwattError(f"the chain at {connection.url} has no token at {token}")
    rule = _clearing_rule(market)
    wanted = {
        "TrialToken": token is None and not community.stake,
        "Registry": True,
        "Tariffs": True,
        "Credit": community.stake,
        "admit": community.stake,  # Not a contract, but it takes a nonce.
        "Staking": community.stake,
        "Settlement": True,
        "Incentives": market.incentives,
        "Trader": market.network,
        "Carbon": market.carbon,
        "Bilateral": market.carbon or market.mechanism is Mechanism.SEALED,
        **({rule[0]: True} if rule else {}),
        "CallAuction": market.mechanism.is_call_auction,
    }
    names = [name for name, needed in wanted.items() if needed]
    at = {name: _address(operator, nonce) for nonce, name in enumerate(names, connection.nonce(operator.address))}
    deployed = Deployment(
        chain_id=connection.chain_id,
        first_block=connection.head(),
        registry=at["Registry"],
        tariffs=at["Tariffs"],
        settlement=at["Settlement"],
        token=(token or at.get("Credit") or at["TrialToken"]).lower(),
        auction=at.get("CallAuction"),
        bilateral=at.get("Bilateral"),
        incentives=at.get("Incentives"),
        trader=at.get("Trader"),
        carbon=at.get("Carbon"),
        credit=at.get("Credit"),
        staking=at.get("Staking"),
        terms=market.terms,
        validators=community.validators,
        timezone=market.timezone,
        slot_minutes=market.slot_minutes,
        gate_minutes=market.gate_minutes,
        deadline_minutes=market.deadline_minutes,
        max_slot_wh=to_wh(market.max_slot_kwh),
    )
    first_slot = max(
        deployed.next_open_day(now).start, deployed.calendar.day(market.first_day).start if market.first_day else 0
    )
    if old and deployed.calendar.start(first_slot) < now + old.settlement.read("NOTICE_SECONDS") + 3600:
        raise PeerwattError(
            "members get 14 days' notice of a move to new contracts: set market.first_day later than that"
        )
    deployed = msgspec.structs.replace(deployed, first_slot=first_slot)

    def part(name: str) -> str:
        return at.get(name, NO_ADDRESS)

    treasury = (community.treasury or operator.address).lower()
    network_operator = (community.network_operator or treasury).lower()
    slot_seconds, settlement = market.slot_minutes * 60, at["Settlement"]
    parts = (
        *(deployed.token, at["Registry"], at["Tariffs"], retailer.account.lower(), treasury),
        part("Bilateral" if market.mechanism is Mechanism.SEALED else "CallAuction"),
        *map(part, ("Bilateral", "Incentives", "Trader", "Carbon")),
        old.settlement.address if old else NO_ADDRESS,
    )
    arguments: dict[str, tuple[object, ...]] = {
        "TrialToken": (operator.address,),
        "Registry": (operator.address, slot_seconds, deployed.max_slot_wh),
        "Tariffs": (retailer.tariff_publisher.lower(), slot_seconds, market.gate_minutes * 60),
        "Credit": (at["Registry"], part("Staking")),
        "Staking": (part("Credit"), part("CallAuction"), network_operator, stake_terms(community.stake)),
        "Settlement": (parts, _adjustment(market), market.deadline_minutes * 60),
        "Bilateral": (settlement,),
        "CallAuction": (settlement, at[rule[0]] if rule else NO_ADDRESS, part("Staking"), market.between_zones),
        **dict([rule] if rule else []),
        **_add_ons(deployed, network_operator),
    }
    code_hashes = {}
    for name in names:
        if name == "admit":
            connection.transact(operator, at["Credit"], interface("Credit").encode_call("admit", network_operator))
            continue
        if connection.transact(operator, None, interface(name).encode_creation(*arguments[name])).created != at[name]:
            raise PeerwattError("the operator's key sent something else during the deployment; deploy again")
        code_hashes[at[name]] = tohex(keccak(connection.code(at[name])))
    return msgspec.structs.replace(deployed, code_hashes=code_hashes)


def stake_terms(stake: StakeSettings | None) -> tuple[int, ...] | None:
    if stake is None:
        return None
    percents = to_basis_points(stake.reward_percent), to_basis_points(stake.slash_percent)
    return stake.window_minutes * 60, stake.unstake_days * 86_400, *percents, to_money(stake.min_stake)


def _clearing_rule(terms: Terms) -> tuple[str, tuple[object, ...]] | None:
    """The contract that clears in place of the uniform price, and its arguments."""
    if terms.mechanism in _PADDINGS:
        return "PaddingAuction", (_PADDINGS.index(terms.mechanism),)
    if terms.mechanism is Mechanism.SDR:
        return "RatioAuction", (terms.quarters,)
    return ("Negotiation", ()) if terms.mechanism is Mechanism.NEGOTIATION else None


def _adjustment(terms: Terms) -> tuple[int, int, int]:
    """`Adjustment.Terms`."""
    rule = 2 if terms.mechanism is Mechanism.STATIC_KEYS else int(terms.adjustment is Rule.POOLED)
    if terms.community_price is not None:
        return rule, 2, terms.community_price
    return rule, int(terms.pool_price is PoolPrice.SDR), terms.quarters


def _add_ons(deployed: Deployment, network_operator: str) -> dict[str, tuple[object, ...]]:
    terms, settlement = deployed.terms, deployed.settlement
    arguments: dict[str, tuple[object, ...]] = {}
    if terms.incentives:
        arguments["Incentives"] = settlement, to_basis_points(terms.incentives.service_fee_percent)
    if network := terms.network:
        fees = to_price(network.zone_fee), to_price(network.between_zones_fee)
        arguments["Trader"] = (
            settlement,
            network_operator,
            *fees,
            terms.between_zones and terms.adjustment is Rule.POOLED,
        )
    if carbon := terms.carbon:
        period = deployed.carbon_period(deployed.first_slot)
        prices = map(to_price, (carbon.allowance_price, carbon.buyout_price, carbon.incentive))
        arguments["Carbon"] = (
            settlement,
            (period.start, len(period), to_basis_points(carbon.reduction_percent), *prices),
        )
    return arguments


def _address(creator: Key, nonce: int) -> str:
    return tohex(keccak(rlp.encode([unhex(creator.address), nonce]))[12:])
