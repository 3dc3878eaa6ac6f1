"""`peerwatt account`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments

if TYPE_CHECKING:
    from peerwatt_chain.client.wallet import Wallet


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt account`, with `deposit`, `withdraw` and `move`."""
    common = "deployment.toml --rpc-url http://127.0.0.1:8545 --key member.key"
    summary = "pay into the contracts or take money out, as a member, the retailer or another payee"
    group = arguments.group(commands, "account", summary, f"peerwatt account deposit {common} 50 --home 3")
    for name, what, rest, run in (
        ("deposit", "pay tokens in from the key's wallet", "50 --home 3", _deposit),
        ("withdraw", "take money out to the key's wallet", "20 --home 3", _withdraw),
        ("move", "take balances to the contracts that succeed these", "--home 3", _move),
    ):
        parser = arguments.command(group, name, what, f"peerwatt account {name} {common} {rest}", run)
        parser.add_argument("deployment", type=Path, metavar="DEPLOYMENT.toml")
        parser.add_argument("--rpc-url", required=True, metavar="URL", help="of a chain node")
        parser.add_argument("--key", type=Path, required=True, metavar="FILE", help="of the wallet")
        whose = parser.add_mutually_exclusive_group(required=name != "withdraw")
        whose.add_argument("--home", type=arguments.whole_number(1, 2**32 - 1), metavar="N", help="a home's balance")
        if name == "move":
            whose.add_argument("--all", action="store_true", help="every home's, as the retailer")
            continue
        parser.add_argument("amount", type=arguments.money, metavar="AMOUNT", help="in whole currency")
        whose.add_argument("--retailer", action="store_true", help="the retailer's float")
        if name == "deposit":
            whose.add_argument("--carbon-pot", action="store_true", help="the pot for the low-carbon incentive")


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
    print(f"Paid in {currency(given.amount):g}.")


def _withdraw(given: Namespace) -> None:
    from peerwatt_market.units import currency

    wallet = _wallet(given)
    if given.home:
        wallet.withdraw(given.home, given.amount)
    elif given.retailer:
        wallet.withdraw_float(given.amount)
    else:
        wallet.withdraw_earnings(given.amount)
    print(f"{currency(given.amount):g} went to {wallet.key.address}.")


def _move(given: Namespace) -> None:
    wallet = _wallet(given)
    homes = [given.home] if given.home else range(1, wallet.contracts.registry.read("homeCount") + 1)
    moved = wallet.move_to_successor(homes)
    print(f"Moved the balances of {moved} homes to {wallet.contracts.settlement.read('successor')}.")
