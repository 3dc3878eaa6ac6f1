"""Creates the contracts that a community's settings call for."""

from typing import NamedTuple

import rlp
from msgspec.structs import replace

from peerwatt_chain.client.abi import interface
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deploying.settings import CommunitySettings, StakeSettings
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key, keccak, tohex, unhex
from peerwatt_market.terms import Mechanism, PoolPrice, Rule, Terms
from peerwatt_market.units import to_basis_points, to_money, to_price, to_wh
from peerwatt_runtime.errors import PeerwattError

# The values of the contracts' enums.
_PADDINGS = [Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA]
_RULE_RETAILER, _RULE_POOLED, _RULE_STATIC_KEYS = range(3)
_PRICING_MIDPOINT, _PRICING_RATIO, _PRICING_FIXED = range(3)

_ADMIT_NETWORK_OPERATOR = "admit"  # A step that creates no contract, but takes a nonce.
_DEPLOYING_SECONDS = 3600  # Allowed for, between now and the announcement of a move.


class _ClearingRule(NamedTuple):
    """A contract that clears in place of the uniform price, and its constructor's arguments."""

    contract: str
    arguments: tuple[object, ...]


class _Payees(NamedTuple):
    treasury: str
    network_operator: str


def create(
    connection: Connection, operator: Key, community: CommunitySettings, old: Contracts | None, now: float
) -> Deployment:
    """Creates a community's contracts, as successors to `old` if that is given, and returns their record.

    The contracts name each other for good, so every address is worked out before any of them exists.
    """
    token = old.token.address if old else community.token
    if token is not None and not connection.has_code(token):
        raise PeerwattError(f"the chain at {connection.url} has no token at {token}")
    steps = _steps(community, has_token=token is not None)
    first_nonce = connection.nonce(operator.address)
    addresses = {step: _contract_address(operator, nonce) for nonce, step in enumerate(steps, first_nonce)}
    deployed = _record(connection, community, addresses, token)
    deployed = replace(deployed, first_slot=_first_slot(deployed, community, old, now))
    treasury = (community.treasury or operator.address).lower()
    payees = _Payees(treasury, network_operator=(community.network_operator or treasury).lower())
    arguments = _constructor_arguments(community, deployed, addresses, operator.address, payees, old)

    code_hashes = {}
    for step in steps:
        if step == _ADMIT_NETWORK_OPERATOR:
            admit = interface("Credit").encode_call("admit", payees.network_operator)
            connection.transact(operator, addresses["Credit"], admit)
            continue
        receipt = connection.transact(operator, None, interface(step).encode_creation(*arguments[step]))
        if receipt.created != addresses[step]:
            raise PeerwattError("the operator's key sent something else during the deployment; deploy again")
        code_hashes[addresses[step]] = tohex(keccak(connection.code(addresses[step])))
    return replace(deployed, code_hashes=code_hashes)


def stake_terms(stake: StakeSettings | None) -> tuple[int, ...] | None:
    """Returns the terms of staking as the contract takes and gives them."""
    if stake is None:
        return None
    return (
        stake.window_minutes * 60,
        stake.unstake_days * 86_400,
        to_basis_points(stake.reward_percent),
        to_basis_points(stake.slash_percent),
        to_money(stake.min_stake),
    )


def _steps(community: CommunitySettings, *, has_token: bool) -> list[str]:
    """The operator's transactions in order. All but one create the contract of that name."""
    market = community.market
    steps = [] if has_token or community.stake else ["TrialToken"]
    steps += ["Registry", "Tariffs"]
    if community.stake:
        steps += ["Credit", _ADMIT_NETWORK_OPERATOR, "Staking"]
    steps.append("Settlement")
    if market.incentives:
        steps.append("Incentives")
    if market.network:
        steps.append("Trader")
    if market.carbon:
        steps.append("Carbon")
    if market.carbon or market.mechanism is Mechanism.SEALED:
        steps.append("Bilateral")
    if rule := _clearing_rule(market):
        steps.append(rule.contract)
    if market.mechanism.is_call_auction:
        steps.append("CallAuction")
    return steps


def _record(
    connection: Connection, community: CommunitySettings, addresses: dict[str, str], token: str | None
) -> Deployment:
    """The deployment, still without its first slot and its code hashes."""
    market = community.market
    return Deployment(
        chain_id=connection.chain_id,
        first_block=connection.head(),
        registry=addresses["Registry"],
        tariffs=addresses["Tariffs"],
        settlement=addresses["Settlement"],
        token=(token or addresses.get("Credit") or addresses["TrialToken"]).lower(),
        auction=addresses.get("CallAuction"),
        bilateral=addresses.get("Bilateral"),
        incentives=addresses.get("Incentives"),
        trader=addresses.get("Trader"),
        carbon=addresses.get("Carbon"),
        credit=addresses.get("Credit"),
        staking=addresses.get("Staking"),
        terms=market.terms,
        validators=community.validators,
        timezone=market.timezone,
        slot_minutes=market.slot_minutes,
        gate_minutes=market.gate_minutes,
        deadline_minutes=market.deadline_minutes,
        max_slot_wh=to_wh(market.max_slot_kwh),
    )


def _first_slot(deployed: Deployment, community: CommunitySettings, old: Contracts | None, now: float) -> int:
    first_slot = deployed.next_open_day(now).start
    if community.market.first_day:
        first_slot = max(first_slot, deployed.calendar.day(community.market.first_day).start)
    if old and deployed.calendar.start(first_slot) < now + old.settlement.read("NOTICE_SECONDS") + _DEPLOYING_SECONDS:
        raise PeerwattError(
            "members get 14 days' notice of a move to new contracts: set market.first_day later than that"
        )
    return first_slot


def _constructor_arguments(
    community: CommunitySettings,
    deployed: Deployment,
    addresses: dict[str, str],
    operator: str,
    payees: _Payees,
    old: Contracts | None,
) -> dict[str, tuple[object, ...]]:
    """By contract, also for some that the community does not need."""

    def address(contract: str) -> str:
        return addresses.get(contract, NO_ADDRESS)

    market, rule = community.market, _clearing_rule(community.market)
    slot_seconds, settlement = market.slot_minutes * 60, deployed.settlement
    mechanism = address("Bilateral" if market.mechanism is Mechanism.SEALED else "CallAuction")
    settlement_parts = (
        deployed.token,
        deployed.registry,
        deployed.tariffs,
        community.retailer.account.lower(),
        payees.treasury,
        mechanism,
        address("Bilateral"),
        address("Incentives"),
        address("Trader"),
        address("Carbon"),
        old.settlement.address if old else NO_ADDRESS,
    )
    rule_address = address(rule.contract) if rule else NO_ADDRESS
    arguments: dict[str, tuple[object, ...]] = {
        "TrialToken": (operator,),
        "Registry": (operator, slot_seconds, deployed.max_slot_wh),
        "Tariffs": (community.retailer.tariff_publisher.lower(), slot_seconds, market.gate_minutes * 60),
        "Credit": (deployed.registry, address("Staking")),
        "Staking": (address("Credit"), address("CallAuction"), payees.network_operator, stake_terms(community.stake)),
        "Settlement": (settlement_parts, _adjustment(market), market.deadline_minutes * 60),
        "Bilateral": (settlement,),
        "CallAuction": (settlement, rule_address, address("Staking"), market.between_zones),
    }
    if rule:
        arguments[rule.contract] = rule.arguments
    return arguments | _add_on_arguments(deployed, payees.network_operator)


def _clearing_rule(terms: Terms) -> _ClearingRule | None:
    if terms.mechanism in _PADDINGS:
        return _ClearingRule("PaddingAuction", (_PADDINGS.index(terms.mechanism),))
    if terms.mechanism is Mechanism.SDR:
        return _ClearingRule("RatioAuction", (terms.quarters,))
    if terms.mechanism is Mechanism.NEGOTIATION:
        return _ClearingRule("Negotiation", ())
    return None


def _adjustment(terms: Terms) -> tuple[int, int, int]:
    """The contract's `Adjustment.Terms`: a rule, a way to price the pool, and that price's parameter."""
    if terms.mechanism is Mechanism.STATIC_KEYS:
        rule = _RULE_STATIC_KEYS
    else:
        rule = _RULE_POOLED if terms.adjustment is Rule.POOLED else _RULE_RETAILER
    if terms.community_price is not None:
        return rule, _PRICING_FIXED, terms.community_price
    return rule, _PRICING_RATIO if terms.pool_price is PoolPrice.SDR else _PRICING_MIDPOINT, terms.quarters


def _add_on_arguments(deployed: Deployment, network_operator: str) -> dict[str, tuple[object, ...]]:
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


def _contract_address(creator: Key, nonce: int) -> str:
    """Where the EVM puts the contract that `creator` creates with that nonce."""
    return tohex(keccak(rlp.encode([unhex(creator.address), nonce]))[12:])
