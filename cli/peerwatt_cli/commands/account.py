"""`peerwatt account`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments

if TYPE_CHECKING:
    from peerwatt_chain.client.contracts import Contracts


def register(commands: arguments.Commands) -> None:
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


def _open(given: Namespace) -> "Contracts":
    from peerwatt_chain import deployment
    from peerwatt_chain.client.connection import Connection
    from peerwatt_chain.client.contracts import Contracts

    contracts = Contracts(
        Connection(given.rpc_url, given.key.with_suffix(".sending.json")), deployment.load(given.deployment)
    )
    contracts.require_deployed()
    return contracts


def _deposit(given: Namespace) -> None:
    from peerwatt_chain.client.contracts import present
    from peerwatt_market.protocol.crypto import NO_ADDRESS
    from peerwatt_market.units import currency
    from peerwatt_runtime import keyfile

    key, contracts = keyfile.read(given.key), _open(given)
    payee = present(contracts.carbon).address if given.carbon_pot else NO_ADDRESS
    contracts.pay_in(key, [("deposit", given.home, given.amount) if given.home else ("fund", payee, given.amount)])
    print(f"Paid in {currency(given.amount):g}.")


def _withdraw(given: Namespace) -> None:
    from peerwatt_market.units import currency
    from peerwatt_runtime import keyfile

    key, settlement = keyfile.read(given.key), _open(given).settlement
    if given.home:
        settlement.send(key, "withdraw", given.home, given.amount)
    else:
        settlement.send(key, "withdrawRetailer" if given.retailer else "withdrawFunds", given.amount)
    print(f"{currency(given.amount):g} went to {key.address}.")


def _move(given: Namespace) -> None:
    from peerwatt_runtime import keyfile

    key, contracts = keyfile.read(given.key), _open(given)
    homes = [given.home] if given.home else range(1, contracts.registry.read("homeCount") + 1)
    calls = [("moveOut", home) for home in homes if contracts.account(home).balance]
    contracts.settlement.send_batched(key, calls)
    print(f"Moved the balances of {len(calls)} homes to {contracts.settlement.read('successor')}.")
