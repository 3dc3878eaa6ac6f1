"""`peerwatt solver`."""

import threading
from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output

if TYPE_CHECKING:
    from peerwatt_broker.solver import SolverSettings
    from peerwatt_chain.client.wallet import Wallet


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt solver`, with `run`, `stake` and `unstake`."""
    usage = "peerwatt solver run solver.toml"
    group = arguments.group(commands, "solver", "stake a member's credit, and clear slots for it", usage)
    arguments.service(group, "run", "clear the slots that are this solver's turn, or that others miss", usage, _run)
    usage = "peerwatt solver stake solver.toml 50 --member-key member.key"
    stake = arguments.command(group, "stake", "stake credit from the member's wallet for this solver", usage, _stake)
    usage = "peerwatt solver unstake solver.toml --member-key member.key"
    unstake = arguments.command(
        group, "unstake", "leave; run it again after the delay to take the stake", usage, _unstake
    )
    for parser in (stake, unstake):
        arguments.add_settings(parser)
        parser.add_argument("--member-key", type=Path, required=True, metavar="FILE", help="the member's own key")
    stake.add_argument("amount", type=arguments.money, metavar="AMOUNT", help="in whole credits")


def _run(given: Namespace) -> None:
    from peerwatt_broker import solver
    from peerwatt_runtime import loop, settings

    loaded = settings.load(given.settings, solver.SolverSettings)
    with solver.running(loaded) as running:
        output.started("solver", "running")
        loop.run(running.step, threading.Event(), rehearsal=False)


def _wallet(given: Namespace) -> tuple["SolverSettings", "Wallet"]:
    from peerwatt_broker import solver
    from peerwatt_chain.client.connection import journal_beside
    from peerwatt_chain.client.wallet import Wallet
    from peerwatt_runtime import keyfile, settings

    loaded, member = settings.load(given.settings, solver.SolverSettings), keyfile.read(given.member_key)
    return loaded, Wallet(solver.staked_contracts(loaded, journal_beside(given.member_key)), member)


def _stake(given: Namespace) -> None:
    from peerwatt_market.units import currency
    from peerwatt_runtime import keyfile

    loaded, wallet = _wallet(given)
    solver_key = keyfile.read(loaded.key) if loaded.key.exists() else keyfile.create(loaded.key)
    staked = wallet.stake(given.amount, solver_key.address)
    print(f"{wallet.key.address} has staked {currency(staked):g}; {solver_key.address} solves for it.")


def _unstake(given: Namespace) -> None:
    from peerwatt_market.units import currency

    _, wallet = _wallet(given)
    amount, locked_until = wallet.unstake()
    if locked_until is None:
        print(f"{currency(amount):g} is back in the wallet of {wallet.key.address}.")
    else:
        print(f"{currency(amount):g} can be taken from {datetime.fromtimestamp(locked_until, UTC):%Y-%m-%d %H:%M} UTC.")
