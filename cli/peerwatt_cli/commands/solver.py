"""`peerwatt solver`."""

import threading
from argparse import Namespace
from pathlib import Path

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError


def register(commands: arguments.Commands) -> None:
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


def _stake(given: Namespace) -> None:
    from peerwatt_broker import solver
    from peerwatt_chain.client.contracts import present
    from peerwatt_market.units import currency
    from peerwatt_runtime import keyfile, settings

    loaded, member = settings.load(given.settings, solver.SolverSettings), keyfile.read(given.member_key)
    contracts = solver.staked_contracts(loaded, given.member_key.with_suffix(".sending.json"))
    staking, key = (
        present(contracts.staking),
        keyfile.read(loaded.key) if loaded.key.exists() else keyfile.create(loaded.key),
    )
    present(contracts.credit).send(member, "approve", staking.address, given.amount * 10**9)
    staking.send(member, "stake", given.amount, key.address)
    staked = currency(staking.read("stakeOf", member.address))
    print(f"{member.address} has staked {staked:g}; {key.address} solves for it.")


def _unstake(given: Namespace) -> None:
    from datetime import UTC, datetime

    from peerwatt_broker import solver
    from peerwatt_chain.client.contracts import present
    from peerwatt_market.units import currency
    from peerwatt_runtime import keyfile, settings

    member = keyfile.read(given.member_key)
    loaded = settings.load(given.settings, solver.SolverSettings)
    staking = present(solver.staked_contracts(loaded, given.member_key.with_suffix(".sending.json")).staking)
    if staking.read("stakeOf", member.address):
        staking.send(member, "unstake")
        amount, free_at = staking.read("leaving", member.address)
        print(f"{currency(amount):g} can be taken from {datetime.fromtimestamp(free_at, UTC):%Y-%m-%d %H:%M} UTC.")
    elif amount := staking.read("leaving", member.address)[0]:
        staking.send(member, "withdraw", member.address)
        print(f"{currency(amount):g} is back in the wallet of {member.address}.")
    else:
        raise PeerwattError(f"{member.address} has no stake")
