"""`peerwatt gateway`."""

import threading
from argparse import Namespace

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    usage = "peerwatt gateway run trial/gateway-1.toml"
    group = arguments.group(commands, "gateway", "run a home's gateway, or see its statement", usage)
    arguments.service(group, "run", "read the meter, sign, follow the plan and check the bill", usage, _run)
    summary = "show the statement as the gateway checked it; exits 1 if a line is disputed"
    parser = arguments.command(
        group, "statement", summary, "peerwatt gateway statement trial/gateway-1.toml", _statement
    )
    arguments.add_settings(parser)
    arguments.add_json(parser)


def _run(given: Namespace) -> None:
    from peerwatt_edge import gateway
    from peerwatt_edge.settings import GatewaySettings
    from peerwatt_runtime import loop, settings

    loaded, wake = settings.load(given.settings, GatewaySettings), threading.Event()
    with gateway.running(loaded, wake) as running:
        output.started(f"gateway {loaded.home}", f"running; reading the meter at {loaded.meter.url}")
        loop.run(running.step, wake, rehearsal=loaded.clock_file is not None)


def _statement(given: Namespace) -> int:
    from peerwatt_chain import deployment
    from peerwatt_edge import statement
    from peerwatt_edge.schema import SCHEMA
    from peerwatt_edge.settings import GatewaySettings
    from peerwatt_market.units import currency, kwh
    from peerwatt_runtime import database, settings

    loaded = settings.load(given.settings, GatewaySettings)
    calendar = deployment.load(loaded.deployment).calendar
    with database.reading(loaded.database, SCHEMA) as db:
        entries = statement.entries(db)
    lines = [
        {
            "start": calendar.local(entry.line.slot).isoformat(timespec="minutes"),
            "quality": entry.line.quality.name.lower(),
            "kind": entry.line.kind.name.lower(),
            "metered_kwh": kwh(entry.line.metered_wh),
            "local_kwh": kwh(entry.line.local_wh),
            "cost": currency(entry.line.cost),
            "state": entry.state,
            "problem": entry.problem,
        }
        for entry in entries
    ]
    cost, verified = currency(sum(e.line.cost for e in entries)), sum(e.state == "verified" for e in entries)
    if given.json:
        output.print_json({"home": loaded.home, "cost": cost, "verified": verified, "lines": lines})
    elif not lines:
        print(f"Home {loaded.home} has no settled slots yet.")
    else:
        words = {"unsealed": "not verified: the node has no seals", "pending": "not verified yet"}
        rows = [
            (
                line["start"],
                line["quality"] if line["kind"] == "slot" else f"{line['quality']} {line['kind']}",
                f"{line['metered_kwh']:.3f}",
                f"{line['local_kwh']:.3f}",
                f"{line['cost']:.4f}",
                f"disputed: {entry.problem}" if entry.problem else words.get(entry.state, entry.state),
            )
            for line, entry in zip(lines, entries, strict=True)
        ]
        output.print_table(
            [("Slot", "Reading", "Metered kWh", "Neighbours kWh", "Cost", "Check"), *rows], left=[0, 1, 5]
        )
        print(f"\nCost {cost:.2f}; {verified} of {len(lines)} lines verified.")
    return int(any(entry.state == "disputed" for entry in entries))
