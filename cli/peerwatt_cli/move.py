"""`peerwatt operator move`: the guided move to new contracts."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.moving.books import BookRow, MoveBooks
    from peerwatt_chain.moving.steps import MoveStatus

_COLUMNS = {"paid_in": "Paid in", "earned": "Earned", "moved": "Moved", "escrow": "In escrow", "left": "Left"}


def register(group: arguments.Commands) -> None:
    """Adds the command `move` to a group."""
    summary = "move to new contracts; each run takes the next step, and exits 1 if the money does not add up"
    parser = arguments.command(group, "move", summary, "peerwatt operator move community.toml --key retailer.key", _run)
    parser.add_argument("settings", type=Path, metavar="COMMUNITY.toml", help="that of the present contracts")
    others = "another key that is at hand: the retailer's, the arbiter's, a payee's or a staker's"
    parser.add_argument("--key", type=Path, action="append", default=[], metavar="FILE", help=others)
    arguments.add_json(parser)
    add = parser.add_argument_group("for the first run, which writes the new settings").add_argument
    add("--first-day", type=arguments.day, metavar="DATE", help="of the new contracts (default: in three weeks)")
    add("--arbiter", type=arguments.address, metavar="ADDRESS", help="(default: the present one, or the retailer)")


def _run(given: Namespace) -> int:
    from peerwatt_chain.moving import successor

    new_settings = successor.numbered_on(given.settings)
    with output.progress() as progress:
        status = _advance(given, new_settings, progress)
    books = status.books
    if given.json:
        result = {"stage": status.stage, "settings": new_settings, "did": status.did, "next": status.next}
        output.print_json(result | {"notes": status.notes} | (_as_json(books) if books else {}))
    else:
        _print(status, new_settings)
    return int(bool(books and books.faults))


def _advance(given: Namespace, new_settings: Path, progress: Callable[[str], None]) -> "MoveStatus":
    from peerwatt_chain.client.connection import journal_beside
    from peerwatt_chain.client.contracts import Contracts
    from peerwatt_chain.deploying.deploy import deploy
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_chain.deployment import load
    from peerwatt_chain.moving.steps import CommunityMove
    from peerwatt_runtime import keyfile, settings
    from peerwatt_runtime.clock import open_clock

    community = settings.load(given.settings, CommunitySettings)
    keys = [keyfile.read(path) for path in (community.operator_key, *given.key)]
    now = open_clock(community.clock_file)()
    old = Contracts.open(community.rpc_url, community.deployment, journal_beside(community.deployment))
    announced = old.settlement.read("successor") if old.settlement.read("closingSlot") else None
    if not new_settings.exists():
        if announced:
            raise PeerwattError(f"a move to {announced} is announced; save its settings as {new_settings}")
        return _write_settings(given, old, now)
    if given.first_day or given.arbiter:
        raise PeerwattError(f"--first-day and --arbiter are for the first run; {new_settings} has the terms now")
    planned = settings.load(new_settings, CommunitySettings)
    if not planned.predecessor or planned.predecessor.resolve() != community.deployment.resolve():
        raise PeerwattError(f"{new_settings} does not name {community.deployment} as its predecessor")
    if announced and announced != load(planned.deployment).settlement:
        raise PeerwattError(f"the move that is announced is to {announced}, and not to {planned.deployment}")
    pending: list[str] = []
    new = deploy(planned, now, progress, pending.append)
    status = CommunityMove(old, new, keys, community.deployment.name, planned.deployment.name).advance(now, progress)
    status.did[:0] = (
        [] if announced else [f"Deployed {planned.deployment}, and announced the move on the old contracts."]
    )
    status.notes += pending
    return status


def _write_settings(given: Namespace, old: "Contracts", now: float) -> "MoveStatus":
    from peerwatt_chain.deploying.settings import CommunitySettings
    from peerwatt_chain.moving import successor
    from peerwatt_chain.moving.steps import MoveStage, MoveStatus
    from peerwatt_runtime import settings

    path = successor.write(given.settings, old, now, given.first_day, given.arbiter)
    planned = settings.load(path, CommunitySettings)
    market = planned.market
    terms = f"the adjustment `{market.adjustment}`, earnings that wait {market.payout_days} days"
    status = MoveStatus(MoveStage.WRITTEN, [f"Wrote {path}: from {market.first_day}, with {terms}."])
    status.next += [
        f"Read its terms, and change any. The arbiter, {planned.arbiter}, must not be in the operator's hands.",
        "Then run this command again. That deploys the contracts and announces the move, which cannot be undone.",
    ]
    if old.carbon and old.deployment.contracts == 1:
        status.notes.append("Version 1 has no way to take money out of the carbon pot, so add no more to it.")
    if old.staking and old.money_credit:
        status.notes.append(
            "The present credit stays the market's money. Stakes go back to their members, and the new contracts "
            "have a credit of their own to stake, which `peerwatt operator issue --for-stake` makes."
        )
    return status


def _as_json(books: "MoveBooks") -> dict[str, Any]:
    from peerwatt_market.units import currency

    def amounts(row: "BookRow") -> dict[str, float]:
        return {column: currency(getattr(row, column)) for column in _COLUMNS}

    return {
        "accounts": [{"holder": row.holder, "who": row.who, **amounts(row)} for row in books.rows],
        "total": {column: currency(books.total(column)) for column in _COLUMNS},
        "stakes": [{"member": member, "left": currency(left)} for member, left in books.stakes.items()],
        "statement_lines": books.statement_lines,
        "faults": books.faults,
    }


def _print(status: "MoveStatus", new_settings: Path) -> None:
    from peerwatt_chain.moving.steps import MoveStage

    if status.books:
        _print_books(status.books)
    for heading, lines in (("Done now:", status.did), ("Note:", status.notes), ("Next:", status.next)):
        if lines:
            print(heading, *lines, sep="\n- ")
    if status.stage is MoveStage.DONE:
        print(f"The move is complete. Use {new_settings} from now on.")


def _print_books(books: "MoveBooks") -> None:
    from decimal import Decimal

    from peerwatt_chain.moving.books import Holder

    def name(row: "BookRow") -> str:
        fixed = {Holder.FLOAT: "Retailer's float", Holder.ADVANCED: "Owed by arrears", Holder.CARBON_POT: "Carbon pot"}
        return fixed.get(row.holder) or f"{row.holder.replace('-', ' ').capitalize()} {str(row.who)[:10]}"

    def exact(amount: int) -> str:
        return f"{Decimal(amount).scaleb(-9):,.9f}"  # Every digit, so that the columns add up.

    rows = [(name(row), *(exact(getattr(row, column)) for column in _COLUMNS)) for row in books.rows]
    total = "Total", *(exact(books.total(column)) for column in _COLUMNS)
    output.print_table([("In the old contracts", *_COLUMNS.values()), *rows, total], left=[0])
    for member, left in books.stakes.items():
        print(f"Stake of {member}: {f'{exact(left)} in the old contracts' if left else 'back in its wallet'}")
    adds_up = f"It adds up, and all {books.statement_lines:,} statement lines match the digests in the homes' accounts."
    print(*([f"DOES NOT ADD UP: {fault}." for fault in books.faults] or [adds_up]), "", sep="\n")
