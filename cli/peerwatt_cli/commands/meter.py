"""`peerwatt meter`."""

import argparse
from argparse import Namespace
from contextlib import closing
from typing import TYPE_CHECKING

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_edge.meters.values import MeterValues

_LINK = "tcp://HOST:PORT, rtu-over-tcp://HOST:PORT or serial:///dev/PORT?baud=9600&format=8N1"
_KEYS = "import_wh", "export_wh", "power_w", "voltage_v", "frequency_hz", "resolution_wh", "model", "serial", "missing"


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt meter`, with `read`, `scan` and `profiles`."""
    usage = "peerwatt meter read tcp://192.168.1.20:502 --profile eastron-sdm630"
    group = arguments.group(commands, "meter", "find a meter and read it", usage)
    parser = arguments.command(
        group, "read", "show a meter's counters and power, to compare with its display", usage, _read
    )
    parser.add_argument("url", metavar="LINK", help=_LINK)
    parser.add_argument("--profile", required=True, metavar="NAME", help="the meter's model, sunspec, or a .toml file")
    parser.add_argument("--unit", type=arguments.whole_number(0, 255), default=1, metavar="N", help="(default: 1)")
    arguments.add_json(parser)

    usage = "peerwatt meter scan serial:///dev/ttyAMA0?baud=9600 --units 1-10"
    parser = arguments.command(group, "scan", "find the unit ids on a link, and their likely profiles", usage, _scan)
    parser.add_argument("url", metavar="LINK", help=_LINK)
    parser.add_argument("--units", type=_units, default="1-247", metavar="FIRST-LAST", help="(default: 1-247)")
    parser.add_argument(
        "--timeout-ms",
        type=arguments.whole_number(10, 10_000),
        default=300,
        metavar="N",
        help="how long to wait for each answer (default: 300)",
    )
    arguments.add_json(parser)
    arguments.add_json(
        arguments.command(
            group, "profiles", "list the profiles that are built in", "peerwatt meter profiles", _profiles
        )
    )


def _units(text: str) -> range:
    first, _, last = text.partition("-")
    units = range(arguments.whole_number(1, 255)(first), arguments.whole_number(1, 255)(last or first) + 1)
    if not units:
        raise argparse.ArgumentTypeError(f"{text!r} ends before it starts")
    return units


def _described(values: "MeterValues") -> dict[str, object]:
    found = {key: getattr(values, key) for key in _KEYS}
    return {key: round(value, 2) if isinstance(value, float) else value for key, value in found.items()}


def _shown(value: float | None, places: int, divisor: int = 1) -> str:
    return "none" if value is None else f"{value / divisor:.{places}f}"


def _read(given: Namespace) -> None:
    from peerwatt_edge.meters import sources
    from peerwatt_edge.modbus import ModbusBus

    with closing(ModbusBus(given.url)) as bus:
        values = sources.on_bus(bus, given.unit, given.profile).read()
    if values.import_wh is None and values.export_wh is None:
        raise PeerwattError(f"no counters: {values.missing['export_wh']}; `peerwatt meter scan` suggests a profile")
    if given.json:
        output.print_json(_described(values))
        return
    rows = [
        (label, _shown(getattr(values, key), places, divisor), values.missing.get(key, unit))
        for label, key, places, divisor, unit in (
            ("Import", "import_wh", 3, 1000, "kWh"),
            ("Export", "export_wh", 3, 1000, "kWh"),
            ("Power", "power_w", 0, 1, "W, positive for import"),
            ("Voltage", "voltage_v", 1, 1, "V"),
            ("Frequency", "frequency_hz", 2, 1, "Hz"),
        )
        if getattr(values, key) is not None or key in values.missing
    ]
    rows += [(label, text, "") for label, text in (("Model", values.model), ("Serial", values.serial)) if text]
    output.print_table(rows, left=[0, 2])


def _scan(given: Namespace) -> None:
    from peerwatt_edge.meters.scan import scan
    from peerwatt_edge.modbus import ModbusBus

    with closing(ModbusBus(given.url, timeout_seconds=given.timeout_ms / 1000)) as bus, output.progress() as progress:
        found = dict(scan(bus, given.units, progress))
    if not found:
        raise PeerwattError(f"no unit from {given.units[0]} to {given.units[-1]} answers at {bus.url}; {bus.hint()}")
    if given.json:
        units = [
            {"unit": unit, "matches": [{"profile": match.profile, **_described(match.values)} for match in matches]}
            for unit, matches in found.items()
        ]
        output.print_json({"units": units})
        return
    rows: list[tuple[object, ...]] = [("Unit", "Profile", "Import kWh", "Export kWh", "Power W", "Model")]
    for unit, matches in found.items():
        for match in matches:
            values = match.values
            counters = _shown(values.import_wh, 3, 1000), _shown(values.export_wh, 3, 1000)
            rows.append((unit, match.profile, *counters, _shown(values.power_w, 0), values.model or ""))
        if not matches:
            rows.append((unit, "none fits", "", "", "", ""))
    output.print_table(rows, left=[1, 5])
    print("\nModels can share registers: choose by the meter's label, and compare with its display.")


def _profiles(given: Namespace) -> None:
    from peerwatt_edge.meters import profile

    keys = "name", "resolution_wh", "line", "tried_on_device", "source", "notes"
    loaded = {name: profile.load(name) for name in profile.shipped()}
    if given.json:
        output.print_json({"profiles": {name: {key: getattr(it, key) for key in keys} for name, it in loaded.items()}})
        return
    rows = [
        (name, it.name, it.resolution_wh, it.line, "yes" if it.tried_on_device else "no") for name, it in loaded.items()
    ]
    sunspec = profile.SUNSPEC, "Any SunSpec meter or inverter", "its own", "", "no"
    output.print_table([("Profile", "Meter", "Step Wh", "Factory line", "Tried on one"), *rows, sunspec], [0, 1, 3, 4])
