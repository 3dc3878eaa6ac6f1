"""Puts a community on a chain: its contracts, its homes and their first deposits."""

from collections.abc import Callable
from pathlib import Path

import msgspec
import tomli_w

from peerwatt_chain import deployment
from peerwatt_chain.client.connection import Connection, journal_beside
from peerwatt_chain.client.contract import Call
from peerwatt_chain.client.contracts import Contracts
from peerwatt_chain.client.homes import Homes
from peerwatt_chain.deploying import creation, memberships
from peerwatt_chain.deploying.settings import CommunitySettings, MarketSettings
from peerwatt_chain.deployment import Deployment
from peerwatt_market.protocol.crypto import NO_ADDRESS, Key
from peerwatt_market.terms import Terms
from peerwatt_market.units import currency, kwh, to_money, to_wh
from peerwatt_runtime import files, keyfile, settings
from peerwatt_runtime.errors import PeerwattError


def deploy(
    community: CommunitySettings,
    now: float,
    progress: Callable[[str], None],
    pending: Callable[[str], None] = lambda _: None,
) -> Contracts:
    """Deploys what the settings describe. Run again, it finishes what is missing, and enrols or ends memberships.

    `pending` is told of each step that now waits for a second key.
    """
    operator = keyfile.read(community.operator_key)
    connection = Connection(community.rpc_url, journal_beside(community.deployment))
    old = Contracts(connection, deployment.load(community.predecessor)) if community.predecessor else None
    if community.deployment.exists():
        contracts = Contracts(connection, deployment.load(community.deployment))
        contracts.require_deployed()
        _require_same_terms(contracts, community)
    else:
        contracts = Contracts(connection, creation.create(connection, operator, community, old, now, progress))
        _save(contracts.deployment, community.deployment)

    first_slot = max(contracts.deployment.first_slot, contracts.deployment.next_open_day(now).start)
    memberships.bring_in_line(contracts, operator, community, first_slot, progress)
    _describe_homes(contracts, operator, community, pending)
    _admit(contracts, operator, community)
    for home in Homes(contracts).unvouched():
        command = f"peerwatt home vouch {community.deployment.name} {home} --rpc-url URL --key FILE"
        pending(f"The exports of home {home} are held until the arbiter vouches for it: {command}")
    if old and not old.settlement.read("closingSlot"):
        opens_at = contracts.deployment.calendar.start(contracts.deployment.first_slot)
        closing_slot = old.deployment.calendar.slot_at(opens_at)  # Its slots may have another length.
        old.settlement.send(operator, "announceMove", contracts.settlement.address, closing_slot)
    _pay_in(contracts, operator, community, progress)
    return contracts


def _save(deployed: Deployment, path: Path) -> None:
    table = settings.without_none({"version": settings.VERSION, **msgspec.to_builtins(deployed)})
    notice = "# Gateways trust what this file says. Hand it over as carefully as their keys.\n"
    files.create(path, notice + tomli_w.dumps(table))


def _require_same_terms(contracts: Contracts, community: CommunitySettings) -> None:
    market, deployed = community.market, contracts.deployment
    pairs: dict[str, tuple[object, object]] = {
        **{name: (getattr(market, name), getattr(deployed.terms, name)) for name in Terms.__struct_fields__},
        "timezone": (market.timezone, deployed.timezone),
        "slot_minutes": (market.slot_minutes, deployed.slot_minutes),
        "gate_minutes": (market.gate_minutes, deployed.gate_minutes),
        "deadline_minutes": (market.deadline_minutes, deployed.deadline_minutes),
        "max_slot_kwh": (to_wh(market.max_slot_kwh), deployed.max_slot_wh),
        "token": ((community.token or deployed.token).lower(), deployed.token.lower()),
        "stake": (creation.stake_terms(community.stake), contracts.staking and contracts.staking.read("terms")),
    }
    for name, (wanted, found) in (pairs | _terms_of_version_2(contracts, market)).items():
        if wanted != found:
            raise PeerwattError(f"{name} was fixed when the contracts in {community.deployment} were deployed")
    if deployed.contracts > 1 and community.arbiter:
        arbiters = [event.values["arbiter"].lower() for event in contracts.events("ArbiterChanged")]
        if community.arbiter.lower() not in arbiters:
            raise PeerwattError(
                f"the arbiter is {arbiters[-1]}, and only it can name another: "
                "`peerwatt operator hand-over --role arbiter`"
            )


def _terms_of_version_2(contracts: Contracts, market: MarketSettings) -> dict[str, tuple[object, object]]:
    """What the settings want and the contracts have. Version 1 has what the settings mean when they say nothing."""
    wanted = creation.Safeguards.of(market)
    found = creation.Safeguards.of(MarketSettings(timezone=market.timezone))
    if contracts.amendments:
        found = creation.Safeguards(
            max_price=contracts.tariffs.read("maxPrice"),
            amendment_seconds=contracts.amendments.read("waitSeconds"),
            amendment_cap_wh=contracts.amendments.read("capWh"),
            payout_seconds=contracts.settlement.read("payoutSeconds"),
            credit_limit=contracts.settlement.read("creditLimit"),
        )
    names = "max_price", "amendment_days", "amendment_cap_kwh", "payout_days", "credit_limit"
    return dict(zip(names, zip(wanted, found, strict=True), strict=True))


def _describe_homes(
    contracts: Contracts, operator: Key, community: CommunitySettings, pending: Callable[[str], None]
) -> None:
    """Brings static keys, generators and loss coefficients in line with the settings."""
    shares, generators = {}, {}
    for event in contracts.events("ShareChanged", "GeneratorSet"):
        if event.name == "ShareChanged":
            shares[event.values["home"]] = event.values["share"]
        else:
            generators[event.values["home"]] = event.values["intensity"], event.values["baselineWh"]
    homes = list(enumerate(community.homes, 1))
    contracts.registry.send_batched(
        operator, [("setShare", number, home.share) for number, home in homes if home.share != shares.get(number, 1)]
    )
    for number, home in homes:
        given = home.generator
        generator = (given.intensity_g_per_kwh, round(given.baseline_kwh * 1000)) if given else (0, 0)
        differs = contracts.carbon and generator != generators.get(number, (0, 0))
        if differs and not Homes(contracts).set_generator(operator, number, *generator):
            command = f"peerwatt home generator {community.deployment.name} {number} {generator[0]} {kwh(generator[1])}"
            pending(f"The generator of home {number} waits for the arbiter: {command} --rpc-url URL --key FILE")
    if contracts.staking and community.stake:
        for zone, coefficient in enumerate(community.stake.loss_coefficients, 1):
            if contracts.staking.read("lossCoefficient", zone) != round(coefficient * 10**6):
                contracts.staking.send(operator, "setLossCoefficient", zone, round(coefficient * 10**6))


def _admit(contracts: Contracts, operator: Key, community: CommunitySettings) -> None:
    """Lets those who are not members, but have to be paid, hold the community's credit."""
    accounts = [operator.address, contracts.settlement.address, community.treasury, community.network_operator]
    accounts += [community.retailer.account] if community.retailer else []
    if contracts.deployment.inherits_credit:  # That credit knows only the members of its own contracts.
        accounts += [keys[-1] for keys in Homes(contracts).member_keys().values()]
    for credit in filter(None, (contracts.credit, contracts.money_credit)):
        for account in filter(None, accounts):
            if not credit.read("mayHold", account.lower()):
                credit.send(operator, "admit", account.lower())


def _pay_in(contracts: Contracts, operator: Key, community: CommunitySettings, progress: Callable[[str], None]) -> None:
    """Makes the first deposit, from the operator's tokens, into each account that has never had one."""
    events = contracts.events("Deposited", "Funded")
    paid_homes = {event.values["home"] for event in events if event.name == "Deposited"}
    paid_payees = {event.values["payee"].lower() for event in events if event.name == "Funded"}
    funds = {NO_ADDRESS: community.retailer.deposit} if community.retailer else {}  # The float has no payee.
    if contracts.carbon:
        funds[contracts.carbon.address] = community.carbon_pot
    calls: list[Call] = []
    for number, home in enumerate(community.homes, 1):
        if home.deposit and number not in paid_homes:
            calls.append(("deposit", number, to_money(home.deposit)))
    for payee, amount in funds.items():
        if amount and payee not in paid_payees:
            calls.append(("fund", payee, to_money(amount)))
    if not calls:
        return
    total = sum(amount for *_, amount in calls)
    progress(f"Depositing {currency(total):,.2f}")
    if contracts.money_credit:
        lacking = contracts.tokens(total) - contracts.token.read("balanceOf", operator.address)
        contracts.money_credit.send(operator, "mint", operator.address, max(lacking, 0))
    contracts.pay_in(operator, calls)
