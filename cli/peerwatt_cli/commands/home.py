"""`peerwatt home`."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from peerwatt_cli import arguments, chain_access, gateway_keys, output
from peerwatt_cli.chain_access import AS_ARBITER, AS_MEMBER, EXAMPLE_ADDRESS
from peerwatt_cli.gateway_keys import ask_second_key

if TYPE_CHECKING:
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.client.homes import Homes
    from peerwatt_market.protocol.crypto import Key


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt home`, with what a member, the operator and the arbiter can do about one home."""
    usage = "peerwatt home show community.toml 3"
    group = arguments.group(commands, "home", "see a home's account, cap its spending, and change its keys", usage)

    def add(name: str, summary: str, rest: str, run: arguments.Run) -> arguments.Parser:
        parser = arguments.command(group, name, summary, f"peerwatt home {name} deployment.toml 3 {rest}", run)
        chain_access.add_to(parser, sends=name != "show")
        parser.add_argument("home", type=arguments.home, metavar="HOME")
        if EXAMPLE_ADDRESS in rest:
            parser.add_argument("address", type=arguments.address, metavar="ADDRESS", help="of the new key")
        return parser

    add("show", "show a home's keys, balance, cap and payout", "--rpc-url http://127.0.0.1:8545", _show)
    parser = add("cap", "as its member, limit what a home's gateway can spend in a day", f"20 {AS_MEMBER}", _cap)
    parser.add_argument("amount", type=_cap_amount, metavar="AMOUNT", help="in whole currency, or `none`")
    add(
        "revoke-gateway",
        "leave a home without a gateway key, as its member or the arbiter",
        AS_MEMBER,
        gateway_keys.revoke,
    )
    summary = "name a new gateway key; two of the member, the operator and the arbiter must name the same"
    add("replace-gateway", summary, f"{EXAMPLE_ADDRESS} {AS_MEMBER}", gateway_keys.replace)
    summary = "as a member, name your new key, which then runs `accept-key`"
    add("offer-key", summary, f"{EXAMPLE_ADDRESS} {AS_MEMBER}", _offer_key)
    summary = "name a new key for a member that has lost its own; the operator and the arbiter must name the same"
    add("recover-key", summary, f"{EXAMPLE_ADDRESS} {AS_ARBITER}", _recover_key)
    add("accept-key", "take over a home with the key that was named for it", AS_MEMBER, _accept_key)
    add("keep-key", "as a member, withdraw an offer of a new key, or stop a recovery", AS_MEMBER, _keep_key)
    summary = "as the arbiter, say that a home which joined later is real; until then its exports are held"
    add("vouch", summary, AS_ARBITER, _vouch)
    summary = "as its member or the arbiter, let a home bring arrears into these contracts from the ones before"
    parser = add("accept-arrears", summary, f"12.5 {AS_MEMBER}", _accept_arrears)
    parser.add_argument("amount", type=arguments.money, metavar="AMOUNT", help="the most, in whole currency")
    parser = add("leave", "end a membership; the balance stays its member's", f"2026-09-30 {AS_MEMBER}", _leave)
    parser.add_argument("last_day", type=arguments.day, metavar="LAST_DAY")
    summary = "as the arbiter, agree to a generator that the operator's `chain deploy` has asked for"
    parser = add("generator", summary, f"400 20 {AS_ARBITER}", _generator)
    parser.add_argument("intensity", type=arguments.whole_number(0, 10_000), metavar="G_PER_KWH")
    parser.add_argument("baseline", type=_baseline, metavar="BASELINE_KWH", help="for one carbon period")


def _cap_amount(text: str) -> int:
    return 0 if text == "none" else arguments.at_most(arguments.money, 4_000_000, 10**9)(text)


def _baseline(text: str) -> int:
    return arguments.at_most(arguments.energy, 8000, 1000)(text)


def _open(given: Namespace, what: str) -> tuple["Contracts", "Homes", "Key"]:
    from peerwatt_chain.client.homes import Homes

    contracts, key = chain_access.sending(given)
    chain_access.require_version_2(contracts, what)
    return contracts, Homes(contracts), key


def _facts(contracts: "Contracts", home: int) -> dict[str, Any]:
    from peerwatt_chain.client.homes import Homes
    from peerwatt_chain.client.wallet import payout_of
    from peerwatt_market.units import currency

    def local(unix_time: int) -> str:
        return chain_access.local_time(contracts.deployment, unix_time).isoformat(timespec="minutes")

    homes, calendar = Homes(contracts), contracts.deployment.calendar
    membership, payout = homes.membership(home), payout_of(contracts, home)
    cap, spent, debt, offer = 0, 0, 0, None
    if contracts.caps:
        cap, spent = contracts.caps.read("dailyCapOf", home, calendar.slot_at(contracts.connection.now()))
        (_, debt), offer = contracts.settlement.read("debtOf", home), homes.key_offer(home)
    return {
        "home": home,
        "zone": membership.zone,
        "member": membership.member,
        "gateway": membership.gateway,
        "awaits_vouching": home in homes.unvouched(),
        "last_day": calendar.local(membership.end_slot - 1).date() if membership.end_slot else None,
        "balance": currency(contracts.account(home).balance),
        "owed_to_former_retailer": currency(debt),
        "can_withdraw": currency(payout.available),
        "payout_waiting": currency(payout.waiting),
        "payout_ready": local(payout.ready_at) if payout.waiting else None,
        "daily_cap": currency(cap) if cap else None,
        "spent_against_cap": currency(spent) if cap else None,
        "new_key": offer.address if offer else None,
        "new_key_from": local(offer.not_before) if offer else None,
    }


def _show(given: Namespace) -> None:
    facts = _facts(chain_access.reading(given), given.home)
    if given.json:
        output.print_json(facts)
        return
    rows = [(name.replace("_", " ").capitalize(), "none" if fact is None else fact) for name, fact in facts.items()]
    output.print_table(rows, left=(0, 1))


def _cap(given: Namespace) -> None:
    contracts, homes, key = _open(given, "cap a gateway's spending")
    homes.set_daily_cap(key, given.home, given.amount)
    facts = _facts(contracts, given.home)
    text = f"Home {given.home} has no daily cap now."
    if given.amount:
        text = f"The gateway of home {given.home} can spend {facts['daily_cap']:g} in a UTC day. "
        text += "A reading beyond that is held for review, and an order is refused."
    output.print_result(given, facts, text)


def _offer_key(given: Namespace) -> None:
    contracts, homes, key = _open(given, "replace a member's key")
    homes.offer_key(key, given.home, given.address)
    text = f"{given.address} can now run `peerwatt home accept-key`. Until it does, nothing changes."
    output.print_result(given, _facts(contracts, given.home), text)


def _recover_key(given: Namespace) -> None:
    contracts, homes, key = _open(given, "recover a member's key")
    done = homes.recover_key(key, given.home, given.address)
    facts = _facts(contracts, given.home)
    text = ask_second_key("The other of the operator and the arbiter", "recover-key", given, given.address)
    if done:
        text = f"{given.address} can run `peerwatt home accept-key` from {facts['new_key_from']}. "
        text += "Until it has, the present key can stop that with `peerwatt home keep-key`."
    output.print_result(given, facts | {"done": done}, text)


def _accept_key(given: Namespace) -> None:
    contracts, homes, key = _open(given, "replace a member's key")
    homes.accept_key(key, given.home)
    text = f"{key.address} is the member of home {given.home} now, with its balance and its statement."
    output.print_result(given, _facts(contracts, given.home), text)


def _keep_key(given: Namespace) -> None:
    contracts, homes, key = _open(given, "replace a member's key")
    homes.offer_key(key, given.home, None)
    output.print_result(given, _facts(contracts, given.home), f"No other key can take over home {given.home} now.")


def _vouch(given: Namespace) -> None:
    contracts, homes, key = _open(given, "have an arbiter")
    homes.membership(given.home)  # Raises if there is no such home.
    homes.vouch(key, given.home)
    text = f"The exports of home {given.home} count from now on. `peerwatt operator release` bills any that were held."
    output.print_result(given, _facts(contracts, given.home), text)


def _accept_arrears(given: Namespace) -> None:
    from peerwatt_market.units import currency

    _, homes, key = _open(given, "check the arrears that come to it")
    homes.accept_arrears(key, given.home, given.amount)
    amount = currency(given.amount)
    output.print_result(given, {"amount": amount}, f"Home {given.home} can bring arrears of up to {amount} here.")


def _leave(given: Namespace) -> None:
    contracts, homes, key = _open(given, "end a membership")
    homes.end_membership(key, given.home, contracts.deployment.calendar.day(given.last_day).stop)
    text = f"Home {given.home} takes part until the end of {given.last_day}. Its balance stays its member's."
    output.print_result(given, _facts(contracts, given.home), text)


def _generator(given: Namespace) -> None:
    from peerwatt_market.units import kwh

    _, homes, key = _open(given, "register a generator with two keys")
    done = homes.set_generator(key, given.home, given.intensity, given.baseline)
    text = f"The generator of home {given.home} counts from the next carbon period."
    if not done:
        values = f"{given.intensity} {kwh(given.baseline)}"
        text = ask_second_key("The other of the operator and the arbiter", "generator", given, values)
    output.print_result(given, {"done": done}, text)
