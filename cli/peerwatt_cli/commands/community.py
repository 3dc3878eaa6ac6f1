"""`peerwatt community`."""

import shlex
from argparse import Namespace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments

if TYPE_CHECKING:
    from peerwatt_simulator.trial import Trial

_MECHANISMS = "uniform", "d-cpa", "s-cpa", "cpa", "sdr", "negotiation", "sealed", "static-keys", "pro-rata-keys"


def register(commands: arguments.Commands) -> None:
    usage = "peerwatt community trial trial --homes 4"
    group = arguments.group(commands, "community", "make a community's keys and settings", usage)
    summary = "write the keys and settings of simulated homes, to run as separate processes"
    parser = arguments.command(group, "trial", summary, usage, _trial)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    add_trial_options(parser, homes=4)


def add_trial_options(parser: arguments.Parser, homes: int) -> None:
    add = parser.add_argument
    add(
        "--homes",
        type=arguments.whole_number(1, 10_000),
        default=homes,
        metavar="N",
        help=f"(default: {homes})",
    )
    add("--seed", type=int, default=1, metavar="N", help="of the generated homes and weather (default: 1)")
    add(
        "--measured",
        type=Path,
        metavar="FOLDER",
        help="replay homes from Low Carbon London or CityLearn files",
    )
    add(
        "--mechanism",
        choices=_MECHANISMS,
        default="uniform",
        metavar="M",
        help=f"{', '.join(_MECHANISMS)} (default: uniform)",
    )
    add(
        "--zones", type=arguments.whole_number(1, 100), metavar="N", help="split the homes, and trade between the zones"
    )
    add("--incentives", action="store_true", help="charge fees, and reward reliable delivery")
    add("--carbon", action="store_true", help="issue, trade and retire carbon allowances")
    add(
        "--adjustment",
        choices=("pooled", "retailer"),
        default="pooled",
        help="of imbalances (default: pooled)",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="of the market day (default: Europe/London, or the measured homes')",
    )


def trial_of(given: Namespace, days: tuple[date, date] | None = None) -> "Trial":
    from peerwatt_market.terms import Mechanism, Rule
    from peerwatt_simulator import trial

    terms = trial.terms_of(
        Mechanism(given.mechanism),
        Rule(given.adjustment),
        given.zones or 1,
        incentives=given.incentives,
        carbon=given.carbon,
    )
    return trial.Trial(given.homes, given.seed, given.measured, terms, given.timezone, days, zones=given.zones)


def _trial(given: Namespace) -> None:
    from peerwatt_simulator import trial

    data = trial.write(trial_of(given), given.folder)
    print(f"Wrote {given.homes} homes with {data}. Run these in turn; all but `deploy` keep running:")
    for words, name in (
        ("chain node", "node"),
        ("chain deploy", "community"),
        ("simulate", "simulator"),
        ("aggregator run", "aggregator"),
        *(("gateway run", f"gateway-{home}") for home in range(1, given.homes + 1)),
    ):
        print(f"  peerwatt {words} {shlex.quote(str(given.folder / f'{name}.toml'))}")
