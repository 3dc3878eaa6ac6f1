"""Creates the contracts that a community's settings call for."""

from collections.abc import Callable
from typing import NamedTuple, Self

import rlp
from msgspec.structs import replace

from peerwatt_chain import compiled
from peerwatt_chain.client.abi import interface
from peerwatt_chain.client.connection import Connection
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.deploying import capacity
from peerwatt_chain.deploying.settings import CommunitySettings, MarketSettings, StakeSettings
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key, keccak, tohex, unhex
from peerwatt_market.terms import Mechanism, PoolPrice, Rule, Scope, Terms
from peerwatt_market.units import MAX_PRICE, to_basis_points, to_money, to_price, to_wh
from peerwatt_runtime.errors import PeerwattError

# The values of the contracts' enums.
_PADDINGS = [Mechanism.D_CPA, Mechanism.S_CPA, Mechanism.CPA]
_SHARING_NONE, _SHARING_PRO_RATA, _SHARING_STATIC_KEYS = range(3)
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


class Safeguards(NamedTuple):
    """The limits and waits of a community's settings, as the contracts take and give them."""

    max_price: int
    amendment_seconds: int
    amendment_cap_wh: int
    payout_seconds: int
    credit_limit: int

    @classmethod
    def of(cls, market: MarketSettings) -> Self:
        """Converts them from the table `[market]`."""
        return cls(
            to_price(market.max_price) if market.max_price else MAX_PRICE,
            market.amendment_days * 86_400,
            round(market.amendment_cap_kwh * 1000),
            market.payout_days * 86_400,
            to_money(market.credit_limit),
        )


def create(
    connection: Connection,
    operator: Key,
    community: CommunitySettings,
    old: Contracts | None,
    now: float,
    progress: Callable[[str], None],
) -> Deployment:
    """Creates a community's contracts, as successors to `old` if that is given, and returns their record.

    The contracts name each other for good, so every address is worked out before any of them exists.
    """
    token = old.token.address if old else community.token
    if token is not None and not connection.has_code(token):
        raise PeerwattError(f"the chain at {connection.url} has no token at {token}")
    if (community.arbiter or "").lower() == operator.address:
        raise PeerwattError("the arbiter must be another key than the operator's, in other hands")
    room = capacity.plan(community, connection.block_gas())
    steps = _steps(community, has_token=token is not None)
    first_nonce = connection.nonce(operator.address)
    addresses = {step: _contract_address(operator, nonce) for nonce, step in enumerate(steps, first_nonce)}
    deployed = _record(connection, community, addresses, token)
    first_slot = _first_slot(deployed, community, old, now)
    deployed = replace(deployed, first_slot=first_slot, inherits_credit=bool(old and old.money_credit))
    treasury = (community.treasury or operator.address).lower()
    payees = _Payees(treasury, network_operator=(community.network_operator or treasury).lower())
    arguments = _constructor_arguments(community, deployed, addresses, operator.address, payees, old, room)

    progress("Deploying the contracts")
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
    steps += ["Billing", "Settlement", "SpendingCaps", "Revisions", "Amendments"]
    if market.incentives:
        steps.append("Incentives")
    if market.pools_between_zones:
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
        contracts=compiled.NEWEST,
        first_block=connection.head(),
        registry=addresses["Registry"],
        tariffs=addresses["Tariffs"],
        settlement=addresses["Settlement"],
        token=(token or addresses.get("Credit") or addresses["TrialToken"]).lower(),
        billing=addresses["Billing"],
        caps=addresses["SpendingCaps"],
        revisions=addresses["Revisions"],
        amendments=addresses["Amendments"],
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
    room: capacity.Capacity,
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
        address("Billing"),
        address("SpendingCaps"),
        address("Revisions"),
        address("Amendments"),
        community.retailer.account.lower() if community.retailer else NO_ADDRESS,
        payees.treasury,
        payees.network_operator,
        mechanism,
        address("Bilateral"),
        address("Incentives"),
        address("Trader"),
        address("Carbon"),
        address("Staking"),
        old.settlement.address if old else NO_ADDRESS,
    )
    limits = Safeguards.of(market)
    rule_address = address(rule.contract) if rule else NO_ADDRESS
    arguments: dict[str, tuple[object, ...]] = {
        "TrialToken": (operator,),
        "Registry": (
            operator,
            community.arbiter_beside(operator),
            settlement,
            slot_seconds,
            deployed.max_slot_wh,
            (room.seats_in_zone, room.zones, room.seats),
        ),
        "Tariffs": (community.publisher, slot_seconds, market.gate_minutes * 60, deployed.first_slot, limits.max_price),
        "Credit": (deployed.registry, address("Staking")),
        "Staking": (address("Credit"), address("CallAuction"), payees.network_operator, stake_terms(community.stake)),
        "Billing": (_billing_terms(market),),
        "Settlement": (settlement_parts, market.deadline_minutes * 60, limits.payout_seconds, limits.credit_limit),
        "SpendingCaps": (settlement,),
        "Revisions": (settlement,),
        "Amendments": (settlement, limits.amendment_seconds, limits.amendment_cap_wh),
        "Incentives": (settlement,),
        "Trader": (settlement,),
        "Bilateral": (settlement,),
        "CallAuction": (settlement, rule_address, market.clears_zones_together),
    }
    if rule:
        arguments[rule.contract] = rule.arguments
    if carbon := market.carbon:
        period = deployed.carbon_period(deployed.first_slot)
        prices = map(to_price, (carbon.allowance_price, carbon.buyout_price, carbon.incentive))
        carbon_terms = period.start, len(period), to_basis_points(carbon.reduction_percent), *prices
        arguments["Carbon"] = settlement, carbon_terms, room.generators
    return arguments


def _clearing_rule(terms: Terms) -> _ClearingRule | None:
    if terms.mechanism in _PADDINGS:
        return _ClearingRule("PaddingAuction", (_PADDINGS.index(terms.mechanism),))
    if terms.mechanism is Mechanism.SDR:
        return _ClearingRule("RatioAuction", (terms.quarters,))
    if terms.mechanism is Mechanism.NEGOTIATION:
        return _ClearingRule("Negotiation", ())
    return None


def _adjustment(terms: Terms) -> tuple[int, int, int]:
    """The contract's `Adjustment.Terms`: a way to share, a way to price the pool, and that price's parameter."""
    if terms.mechanism is Mechanism.STATIC_KEYS:
        rule = _SHARING_STATIC_KEYS
    else:
        rule = _SHARING_NONE if terms.adjustment is Rule.RETAILER else _SHARING_PRO_RATA
    if terms.community_price is not None:
        return rule, _PRICING_FIXED, terms.community_price
    return rule, _PRICING_RATIO if terms.pool_price is PoolPrice.SDR else _PRICING_MIDPOINT, terms.quarters


def _billing_terms(terms: Terms) -> tuple[object, ...]:
    """The contract's `Billing.Terms`."""
    network = terms.network
    return (
        _adjustment(terms),
        terms.adjustment is Rule.DELIVERED or not terms.mechanism.takes_orders,  # Without positions, both are alike.
        terms.scope is Scope.SHARED,
        terms.incentives is not None,
        to_basis_points(terms.incentives.service_fee_percent) if terms.incentives else 0,
        network is not None,
        to_price(network.zone_fee) if network else 0,
        to_price(network.between_zones_fee) if network else 0,
    )


def _contract_address(creator: Key, nonce: int) -> str:
    """Where the EVM puts the contract that `creator` creates with that nonce."""
    return tohex(keccak(rlp.encode([unhex(creator.address), nonce]))[12:])
