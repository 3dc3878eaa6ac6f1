"""`peerwatt account`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, chain_access, output

if TYPE_CHECKING:
    from peerwatt_chain.client.wallet import Wallet


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt account`, with the commands that move a key's money."""
    common = f"deployment.toml {chain_access.AS_MEMBER}"
    summary = "pay into the contracts or take money out, as a member, the retailer or another payee"
    group = arguments.group(commands, "account", summary, f"peerwatt account deposit {common} 50 --home 3")
    for name, what, rest, run in (
        ("deposit", "pay tokens in from the key's wallet", "50 --home 3", _deposit),
        ("withdraw", "take money out to the key's wallet", "20 --home 3", _withdraw),
        ("request-payout", "start the wait after which a home's earnings can be withdrawn", "--home 3", _request),
        ("free-escrow", "hand back the escrow of slots that have waited 14 days to be settled", "", _free_escrow),
        ("move", "take balances or funds to the contracts that succeed these", "--home 3", _move),
    ):
        parser = arguments.command(group, name, what, f"peerwatt account {name} {common} {rest}".strip(), run)
        parser.add_argument("deployment", type=Path, metavar="DEPLOYMENT.toml")
        parser.add_argument("--rpc-url", required=True, metavar="URL", help="of a chain node")
        parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="of the wallet")
        arguments.add_json(parser)
        if name == "free-escrow":
            continue
        whose = parser.add_mutually_exclusive_group(required=name != "withdraw")
        whose.add_argument("--home", type=arguments.home, metavar="N", help="a home's balance")
        if name == "request-payout":
            continue
        whose.add_argument("--retailer", action="store_true", help="the retailer's float")
        if name != "withdraw":
            whose.add_argument("--carbon-pot", action="store_true", help="the pot for the low-carbon incentive")
        if name == "move":
            whose.add_argument("--all", action="store_true", help="every home's: as arbiter; on version 1, retailer")
            whose.add_argument("--earnings", action="store_true", help="the key's, as treasury or another payee")
        else:
            parser.add_argument("amount", type=arguments.money, metavar="AMOUNT", help="in whole currency")


def _wallet(given: Namespace) -> "Wallet":
    from peerwatt_chain.client.connection import journal_beside
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.client.wallet import Wallet
    from peerwatt_runtime import keyfile

    key = keyfile.read(given.key)
    return Wallet(Contracts.open(given.rpc_url, given.deployment, journal_beside(given.key)), key)


def _deposit(given: Namespace) -> None:
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    if given.home:
        wallet.deposit(given.home, given.amount)
    elif given.carbon_pot:
        wallet.fund_carbon_pot(given.amount)
    else:
        wallet.fund_retailer(given.amount)
    output.print_result(given, {"amount": currency(given.amount)}, f"Paid in {currency(given.amount):g}.")


def _withdraw(given: Namespace) -> None:
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    if given.home:
        wallet.withdraw(given.home, given.amount)
    elif given.retailer:
        wallet.withdraw_float(given.amount)
    else:
        wallet.withdraw_earnings(given.amount)
    amount = currency(given.amount)
    output.print_result(given, {"amount": amount}, f"{amount:g} went to {wallet.key.address}.")


def _request(given: Namespace) -> None:
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    payout = wallet.request_payout(given.home)
    ready = chain_access.local_time(wallet.contracts.deployment, payout.ready_at) if payout.waiting else None
    result = {
        "can_withdraw": currency(payout.available),
        "payout_waiting": currency(payout.waiting),
        "payout_ready": ready.isoformat(timespec="minutes") if ready else None,
    }
    later = f", and {currency(payout.waiting):g} more from {ready:%Y-%m-%d %H:%M %Z}" if ready else ""
    output.print_result(given, result, f"Home {given.home} can withdraw {currency(payout.available):g} now{later}.")


def _free_escrow(given: Namespace) -> None:
    from peerwatt_chain.client.stalled import free_escrow
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    chain_access.require_version_2(wallet.contracts, "free the escrow of a slot that is not settled")
    with output.progress() as progress:
        slots, amount = free_escrow(wallet.contracts, wallet.key, progress)
    text = f"Handed back {currency(amount):g} from {slots} slots. They are still billed when they can be."
    none = "No slot that holds escrow has waited 14 days to be settled."
    output.print_result(given, {"slots": slots, "amount": currency(amount)}, text if slots else none)


def _move(given: Namespace) -> None:
    from peerwatt_chain.client.contracts import present
    from peerwatt_chain.client.homes import Homes
    from peerwatt_market.protocol.crypto import NO_ADDRESS
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    contracts = wallet.contracts
    successor = contracts.settlement.read("successor")
    if given.home or given.all:
        moved = wallet.move_to_successor([given.home] if given.home else Homes(contracts).numbers())
        text = f"Moved the balances of {moved} homes to {successor}."
        output.print_result(given, {"homes": moved, "successor": successor}, text)
        return
    if given.carbon_pot:
        payee = present(contracts.carbon).address
    else:
        payee = NO_ADDRESS if given.retailer else wallet.key.address
    amount = currency(wallet.move_funds(payee))
    output.print_result(given, {"amount": amount, "successor": successor}, f"Moved {amount:g} to {successor}.")
