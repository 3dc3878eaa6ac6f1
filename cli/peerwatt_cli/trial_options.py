"""The options that describe a simulated community, which `demo` and `community trial` share."""

from argparse import Namespace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt_cli import arguments

if TYPE_CHECKING:
    from peerwatt_simulator.trial.trial import Trial

_MECHANISMS = "uniform", "d-cpa", "s-cpa", "cpa", "sdr", "negotiation", "sealed", "static-keys", "pro-rata-keys"


def add_to(parser: arguments.Parser, homes: int) -> None:
    """Adds the options that describe a simulated community, with `homes` as its default size."""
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
        choices=("delivered", "pooled", "retailer"),
        default="delivered",
        help="for what meters differ from orders (default: delivered)",
    )
    add(
        "--scope",
        choices=("supply", "shared"),
        default="supply",
        help="bill each home's whole supply, or only energy between neighbours (default: supply)",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="of the market day (default: Europe/London, or the measured homes')",
    )


def trial_of(given: Namespace, days: tuple[date, date] | None = None) -> "Trial":
    """Returns the simulated community that those options describe."""
    from peerwatt_market.terms import Mechanism, Rule, Scope
    from peerwatt_simulator.trial import trial

    terms = trial.terms_of(
        Mechanism(given.mechanism),
        Rule(given.adjustment),
        given.zones or 1,
        incentives=given.incentives,
        carbon=given.carbon,
        scope=Scope(given.scope),
    )
    return trial.Trial(given.homes, given.seed, given.measured, terms, given.timezone, days, zones=given.zones)
