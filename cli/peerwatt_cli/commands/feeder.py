"""`peerwatt feeder`."""

from argparse import Namespace
from pathlib import Path

from peerwatt_cli import arguments, output

_SHOWN = 20


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt feeder` and its arguments."""
    summary = "run the settled readings through the feeder, for its losses, voltages and loading"
    parser = arguments.command(commands, "feeder", summary, "peerwatt feeder aggregator.toml --days 28", _run)
    parser.add_argument("settings", type=Path, metavar="AGGREGATOR.toml", help="with a `feeder` under [grid]")
    parser.add_argument("--days", type=arguments.whole_number(1, 366), default=28, help="the latest (default: 28)")
    arguments.add_json(parser)


def _run(given: Namespace) -> None:
    from peerwatt_broker.grid import model, tracing
    from peerwatt_broker.records.schema import SCHEMA
    from peerwatt_broker.settings import AggregatorSettings
    from peerwatt_chain import deployment
    from peerwatt_runtime import database, settings
    from peerwatt_runtime.errors import PeerwattError

    loaded = settings.load(given.settings, AggregatorSettings)
    if loaded.grid.feeder is None:
        raise PeerwattError(f"{given.settings} names no `feeder` under [grid]")
    calendar = deployment.load(loaded.deployment).calendar
    with database.reading(loaded.database, SCHEMA) as db, output.progress() as progress:
        network = model.network_of(db, calendar, loaded.grid.feeder)
        slots = tracing.settled_slots(db)[-given.days * 24 * 60 // calendar.slot_minutes :]
        progress(f"Solving {len(slots)} slots")
        found = tracing.survey(db, network, slots)
    lost_kwh, coefficients = sum(found.lost_wh.values()) / 1000, [round(c, 4) for c in found.loss_coefficients]
    violations = [{"time": calendar.local(v.slot).isoformat()} | v._asdict() for v in found.violations]
    if given.json:
        extremes = {name: getattr(found, name) for name in ("lowest_pu", "highest_pu", "highest_loading")}
        figures = {"slots": len(slots), "lost_kwh": lost_kwh, "loss_coefficients": coefficients}
        output.print_json(figures | extremes | {"violations": violations})
        return
    print(f"The feeder connects all {len(network.homes)} homes. In {len(slots)} slots it lost {lost_kwh:,.2f} kWh.")
    if found.lowest_pu is not None:
        loading = "" if found.highest_loading is None else f", and loading up to {found.highest_loading:.0%}"
        print(f"Voltages were from {found.lowest_pu:.3f} to {found.highest_pu:.3f} per unit{loading}.")
        print(f"For the community's settings, under [stake]: loss_coefficients = {coefficients}")
    print(f"Violations: {len(violations)}" + (", which --json lists in full" if len(violations) > _SHOWN else ""))
    for slot, kind, place, value, _ in found.violations[:_SHOWN]:
        print(f"{calendar.local(slot):%Y-%m-%d %H:%M}  {kind}  {place}" + (f"  {value:.3f}" if value else ""))
