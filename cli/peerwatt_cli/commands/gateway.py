"""`peerwatt gateway`."""

import threading
from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt gateway`, with the commands that run at a home."""
    usage = "peerwatt gateway run trial/gateway-1.toml"
    group = arguments.group(commands, "gateway", "set up, run and check a home's gateway", usage)
    arguments.service(group, "run", "read the meter, sign, follow the plan and check the bill", usage, _run)
    summary = "show the statement as the gateway checked it; exits 1 if a line is disputed"
    parser = arguments.command(
        group, "statement", summary, "peerwatt gateway statement trial/gateway-1.toml", _statement
    )
    arguments.add_settings(parser)
    arguments.add_json(parser)

    summary = "check the meter, clock, disk, broker and chain; exits 1 if one fails"
    parser = arguments.command(group, "status", summary, "peerwatt gateway status trial/gateway-1.toml", _status)
    arguments.add_settings(parser)
    arguments.add_json(parser)

    summary = "make the signing key unless there is one, and print its address"
    parser = arguments.command(group, "key", summary, "peerwatt gateway key /var/lib/peerwatt/gateway.key", _key)
    parser.add_argument("path", type=Path, metavar="FILE", help="where the key is kept")
    arguments.add_json(parser)

    summary = "let the home's devices ignore the plan for a while"
    usage = "peerwatt gateway override trial/gateway-1.toml --hours 6"
    parser = arguments.command(group, "override", summary, usage, _override)
    arguments.add_settings(parser)
    hours = arguments.whole_number(0, 24 * 366)
    parser.add_argument("--hours", type=hours, required=True, metavar="N", help="0 follows the plan again")
    arguments.add_json(parser)

    summary = "return the devices to normal after the gateway has died; for systemd's ExecStopPost"
    usage = "peerwatt gateway release trial/gateway-1.toml"
    arguments.add_settings(arguments.command(group, "release", summary, usage, _release))


def _run(given: Namespace) -> None:
    from peerwatt_edge import gateway, health, settings
    from peerwatt_runtime import loop

    loaded, wake = settings.load(given.settings), threading.Event()
    with gateway.running(loaded, wake) as running, health.answering(loaded.database, running.problems):
        output.started(f"gateway {loaded.home}", f"running; reading the meter at {loaded.meter.place}")
        loop.run(running.step, wake, rehearsal=loaded.clock_file is not None)


def _status(given: Namespace) -> int:
    from peerwatt_edge import health, settings

    loaded = settings.load(given.settings)
    with output.progress() as progress:
        running, checks = health.check(loaded, progress)
    if given.json:
        parts = {check.part: {"ok": check.ok, "detail": check.detail} for check in checks}
        output.print_json({"home": loaded.home, "running": running, "checks": parts})
    else:
        print(f"The gateway of home {loaded.home} is {'running' if running else 'not running'}.\n")
        output.print_table([(each.part, "ok" if each.ok else "FAILED", each.detail) for each in checks], left=[0, 1, 2])
    return int(not all(check.ok for check in checks))


def _key(given: Namespace) -> None:
    from peerwatt_runtime import keyfile

    address = keyfile.ensure(given.path).address
    if given.json:
        output.print_json({"address": address})
    else:
        print(address)


def _override(given: Namespace) -> None:
    from peerwatt_edge import settings
    from peerwatt_edge.devices.override import Override
    from peerwatt_runtime.clock import open_clock

    loaded = settings.load(given.settings)
    until = open_clock(loaded.clock_file)() + given.hours * 3600 if given.hours else None
    Override(loaded.database).set(until)
    end = until and datetime.fromtimestamp(until, UTC).astimezone().isoformat(" ", "minutes")
    if given.json:
        output.print_json({"until": end})
    else:
        print(f"The devices run by themselves until {end}." if end else "The devices follow the plan.")


def _release(given: Namespace) -> None:
    from peerwatt_edge import health, household, settings

    loaded = settings.load(given.settings)
    if health.ask(loaded.database) is not None:
        raise PeerwattError("the gateway is running; `peerwatt gateway override` makes it leave the devices alone")
    household.release(loaded)


def _statement(given: Namespace) -> int:
    from peerwatt_chain import deployment
    from peerwatt_edge.schema import SCHEMA
    from peerwatt_edge.settings import GatewaySettings
    from peerwatt_edge.trading import statement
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
                ": ".join(filter(None, (words.get(entry.state, entry.state), entry.problem))),
            )
            for line, entry in zip(lines, entries, strict=True)
        ]
        output.print_table(
            [("Slot", "Reading", "Metered kWh", "Neighbours kWh", "Cost", "Check"), *rows], left=[0, 1, 5]
        )
        print(f"\nCost {cost:.2f}; {verified} of {len(lines)} lines verified.")
    return int(any(entry.state == "disputed" for entry in entries))
