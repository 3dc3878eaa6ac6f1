"""`peerwatt amendment`."""

from argparse import Namespace
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, chain_access, output
from peerwatt_cli.amendment_text import describe, outlook
from peerwatt_cli.chain_access import AS_ARBITER, AS_MEMBER
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_chain.client.contracts import Contracts


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt amendment`, with the commands for jobs that `peerwatt operator` has filed."""
    usage = "peerwatt amendment list community.toml"
    group = arguments.group(
        commands, "amendment", "see, contest, agree to or cancel changes to settled readings", usage
    )
    parser = arguments.command(group, "list", "list the amendments, and where each stands", usage, _list)
    chain_access.add_to(parser, sends=False)

    def add(name: str, summary: str, rest: str, run: arguments.Run) -> arguments.Parser:
        parser = arguments.command(group, name, summary, f"peerwatt amendment {name} {rest}", run)
        chain_access.add_to(parser, sends=name != "show")
        parser.add_argument("number", type=arguments.whole_number(1, 2**32 - 1), metavar="NUMBER", help="as listed")
        return parser

    parser = add("show", "list the readings that an amendment changes", "community.toml 4 --home 3", _show)
    parser.add_argument("--home", type=arguments.home, metavar="N", help="only this home's")
    summary = "object to an amendment while it waits; the second key then has to agree"
    parser = add("contest", summary, f"deployment.toml 4 --home 3 {AS_MEMBER}", _contest)
    whose = "the member's own; leave it out as operator, arbiter or retailer"
    parser.add_argument("--home", type=arguments.home, metavar="N", help=whose)
    summary = "give the second key: the arbiter's for the operator's amendment, or the other way round"
    add("agree", summary, f"deployment.toml 4 {AS_ARBITER}", _agree)
    add("cancel", "drop an amendment, with the key that filed it", "community.toml 4", _cancel)
    add("carry-out", "bill an amendment that is ready, as the aggregator does", "community.toml 4", _carry_out)


def _list(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments

    contracts = chain_access.reading(given)
    jobs = [describe(contracts, job) for job in Amendments(contracts).jobs()]
    if given.json:
        output.print_json({"amendments": jobs})
    elif jobs:
        keys = "number", "zone", "readings", "state", "ready"
        # Whoever files chooses the reason, so its control characters must not reach a terminal.
        rows = [(*(job[key] or "" for key in keys), repr(job["reason"])) for job in jobs]
        output.print_table([(*map(str.title, keys), "Reason"), *rows], left=(3, 4, 5))
    else:
        print("No amendment has been filed.")


def _show(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments
    from peerwatt_market.units import kwh

    contracts = chain_access.reading(given)
    job, local = Amendments(contracts).job(given.number), contracts.deployment.calendar.local
    rows = [
        (change.home, local(slot).isoformat(timespec="minutes"), kwh(change.billed_wh), kwh(change.energy_wh))
        for slot, changes in sorted(job.changes.items())
        for change in changes
        if given.home in (None, change.home)
    ]
    if given.json:
        changed = [dict(zip(("home", "start", "billed_kwh", "kwh"), row, strict=True)) for row in rows]
        output.print_json(describe(contracts, job) | {"changes": changed})
        return
    output.print_table([("Home", "Slot", "Billed kWh", "New kWh"), *rows])
    print(f"Reason: {job.reason!r}", outlook(contracts, job), sep="\n")


def _contest(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments

    contracts, key = chain_access.sending(given)
    Amendments(contracts).contest(key, given.number, given.home or 0)
    _report(given, contracts)


def _agree(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments

    contracts, key = chain_access.sending(given)
    Amendments(contracts).agree(key, given.number)
    _report(given, contracts)


def _cancel(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments

    contracts, key = chain_access.sending(given)
    amendments = Amendments(contracts)
    if (job := amendments.job(given.number)).state(contracts.connection.now()).is_over:
        raise PeerwattError(f"there is nothing to cancel. {outlook(contracts, job)}")
    amendments.cancel(key, given.number)
    _report(given, contracts)


def _carry_out(given: Namespace) -> None:
    from peerwatt_chain.client.amendments import Amendments

    contracts, key = chain_access.sending(given)
    amendments = Amendments(contracts)
    amendments.carry_out(key, amendments.job(given.number))
    _report(given, contracts)


def _report(given: Namespace, contracts: "Contracts") -> None:
    from peerwatt_chain.client.amendments import Amendments

    job = Amendments(contracts).job(given.number)
    output.print_result(given, describe(contracts, job), outlook(contracts, job))
