"""`peerwatt demo`."""

import secrets
import sys
import time
from argparse import ArgumentTypeError, Namespace
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from datetime import date, timedelta
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output, trial_options

if TYPE_CHECKING:
    from peerwatt_broker.settlement.results import Totals
    from peerwatt_market.home import Equipment
    from peerwatt_simulator.trial.demo import DemoResult

_START = date(2026, 4, 15)  # In spring, both roofs and heat pumps have work to do.
_SERVED_DAYS = 31
_SERVED_FROM_HOUR = 15
_SECONDS_A_SLOT = 10


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt demo` and its arguments."""
    summary = "run a market day on simulated homes, from meter to verified payment"
    parser = arguments.command(commands, "demo", summary, "peerwatt demo --homes 20 --days 2", _run)
    trial_options.add_to(parser, homes=12)
    parser.add_argument("--days", type=arguments.whole_number(1, 31), default=1, metavar="N", help="(default: 1)")
    parser.add_argument("--start", type=_day, default=_START, metavar="DATE", help=f"the first day (default: {_START})")
    parser.add_argument("--serve", action="store_true", help="afterwards, keep the market going and serve its pages")
    arguments.add_json(parser)


def _day(text: str) -> date:
    with suppress(ValueError):
        if 2000 <= (day := date.fromisoformat(text)).year < 2100:
            return day
    raise ArgumentTypeError(f"{text!r} is not a date of this century, written like {_START}")


def _run(given: Namespace) -> int:
    with ExitStack() as stack:
        with output.progress() as progress:
            progress("Loading")
            from peerwatt_simulator.trial import demo

            wanted = trial_options.trial_of(given, (given.start, given.start + timedelta(given.days - 1)))
            wanted = replace(wanted, days_after=_SERVED_DAYS if given.serve else 0)
            outcome = stack.enter_context(demo.running(wanted, progress))
        if given.json:
            output.print_json(_summary(outcome))
        else:
            _print(outcome, given)
        if given.serve:
            sys.stdout.flush()
            with suppress(KeyboardInterrupt):
                _serve(outcome)
    return 0 if all(home.lines_verified == home.lines for home in outcome.homes) else 1


def _serve(outcome: "DemoResult") -> None:
    from peerwatt_broker.records.web.web_store import WebStore
    from peerwatt_broker.web import accounts
    from peerwatt_chain import deployment

    aggregator, later = outcome.aggregator, outcome.later_slots
    deployed, password = deployment.load(aggregator.deployment), secrets.token_hex(8)
    shown = [home.home for home in outcome.homes[:3]]
    with WebStore(aggregator.database, deployed.name).open() as db:
        for account in (accounts.OPERATOR, *shown):
            accounts.set_password(db, account, password)
    local = deployed.calendar.local
    afternoon = next(slot for slot in later if local(slot).hour == _SERVED_FROM_HOUR)
    with output.progress() as progress:
        # At midnight, today's pages would be empty.
        for slot in range(later.start + 1, afternoon + 1):
            progress(f"Going on into the next day: {local(slot):%H:%M}")
            outcome.run_until(slot)
    print(
        f"\nOpen http://{aggregator.api}/",
        f"  Login:    operator, or for a household {', '.join(map(accounts.login_of, shown))}",
        f"  Password: {password}",
        f"A slot passes every {_SECONDS_A_SLOT} seconds. Ctrl-C ends the demo and deletes its records.",
        sep="\n",
        file=sys.stderr,
        flush=True,
    )
    for slot in range(afternoon + 1, later.stop + 1):
        time.sleep(_SECONDS_A_SLOT)
        outcome.run_until(slot)
    print(f"After {_SERVED_DAYS} more days, the clock has stopped. The pages stay up.", file=sys.stderr)
    output.wait_for_signal()


def _summary(outcome: "DemoResult") -> dict[str, object]:
    return {
        "data": outcome.data,
        "homes": len(outcome.homes),
        "slots": outcome.slots,
        "readings_settled": outcome.total.readings_settled,
        "statements_verified": sum(home.verified for home in outcome.homes),
        "lines": sum(home.lines for home in outcome.homes),
        "lines_verified": sum(home.lines_verified for home in outcome.homes),
        "lines_by_kind": Counter(
            kind.name.lower() for home in outcome.homes for kind in home.verified_by_kind.elements()
        ),
        "traded_kwh": outcome.total.bought_kwh,
        "cost": outcome.total.cost,
        "grid_only_cost": outcome.total.grid_only_cost,
        "gas_per_home_slot": round(outcome.gas / len(outcome.homes) / outcome.slots),
        "by_home": [{"home": h.home, **asdict(h.totals), "statements_verified": h.verified} for h in outcome.homes],
    }


def _print(outcome: "DemoResult", given: Namespace) -> None:
    def row(home: object, has: str, totals: "Totals", verified: int, slots: int) -> tuple[object, ...]:
        amounts = totals.bought_kwh, totals.sold_kwh, totals.cost, totals.grid_only_cost
        return home, has, *(f"{amount:.2f}" for amount in amounts), f"{verified}/{slots}"

    count, summary = len(outcome.homes), _summary(outcome)
    print(
        f"{count} homes, {outcome.slots} slots from {given.start}, {given.mechanism} with {given.adjustment} adjustment"
    )
    print(f"Data: {outcome.data}\n")
    rows = [row(h.home, _describe(h.equipment), h.totals, h.verified, outcome.slots) for h in outcome.homes]
    rows.append(row("All", "", outcome.total, sum(h.verified for h in outcome.homes), count * outcome.slots))
    output.print_table([("Home", "Has", "Bought kWh", "Sold kWh", "Cost", "Grid alone", "Verified"), *rows], left=[1])
    if given.scope == "shared":
        print("\nOnly energy between neighbours is billed. Grid alone is that energy at the suppliers' prices.")
    else:
        print(
            "\nBought and sold are between neighbours. Grid alone is the same metered energy at the retailer's prices."
        )
    if summary["lines"] != count * outcome.slots:
        print(f"With fees, zones and carbon: {summary['lines_verified']} of {summary['lines']} lines verified.")
    print(f"Gas for each home and slot: {summary['gas_per_home_slot']:,}")


def _describe(equipment: "Equipment") -> str:
    parts = {"solar": equipment.solar_wp, "battery": equipment.battery, "heat pump": equipment.heat_pump}
    return ", ".join(name for name, part in parts.items() if part) or "-"
