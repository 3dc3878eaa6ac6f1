"""`peerwatt demo`."""

import sys
from argparse import ArgumentTypeError, Namespace
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import asdict
from datetime import date, timedelta
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_cli.commands import community

if TYPE_CHECKING:
    from peerwatt_broker.results import Totals
    from peerwatt_market.home import Equipment
    from peerwatt_simulator.demo import Outcome

_START = date(2026, 4, 15)  # In spring, both roofs and heat pumps have work to do.


def register(commands: arguments.Commands) -> None:
    summary = "run a market day on simulated homes, from meter to verified payment"
    parser = arguments.command(commands, "demo", summary, "peerwatt demo --homes 20 --days 2", _run)
    community.add_trial_options(parser, homes=12)
    parser.add_argument("--days", type=arguments.whole_number(1, 31), default=1, metavar="N", help="(default: 1)")
    parser.add_argument("--start", type=_day, default=_START, metavar="DATE", help=f"the first day (default: {_START})")
    parser.add_argument("--serve", action="store_true", help="afterwards, keep serving the API until Ctrl-C")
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
            from peerwatt_simulator import demo

            wanted = community.trial_of(given, (given.start, given.start + timedelta(given.days - 1)))
            outcome = stack.enter_context(demo.running(wanted, progress))
        if given.json:
            output.print_json(_summary(outcome))
        else:
            _print(outcome, given)
        if given.serve:
            sys.stdout.flush()
            print(f"Serving http://{outcome.api}/v1/days/{given.start} until Ctrl-C", file=sys.stderr)
            with suppress(KeyboardInterrupt):
                output.wait_for_signal()
    return 0 if all(home.lines_verified == home.lines for home in outcome.homes) else 1


def _summary(outcome: "Outcome") -> dict[str, object]:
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


def _print(outcome: "Outcome", given: Namespace) -> None:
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
    print("\nBought and sold are between neighbours. Grid alone is the same metered energy at the retailer's prices.")
    if summary["lines"] != count * outcome.slots:
        print(f"With fees, zones and carbon: {summary['lines_verified']} of {summary['lines']} lines verified.")
    print(f"Gas for each home and slot: {summary['gas_per_home_slot']:,}")


def _describe(equipment: "Equipment") -> str:
    parts = {"solar": equipment.solar_wp, "battery": equipment.battery, "heat pump": equipment.heat_pump}
    return ", ".join(name for name, part in parts.items() if part) or "-"
