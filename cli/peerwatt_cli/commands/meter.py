"""`peerwatt meter`."""

from argparse import Namespace
from contextlib import closing

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError


def register(commands: arguments.Commands) -> None:
    usage = "peerwatt meter read tcp://192.168.1.20:502 --profile eastron-sdm630"
    group = arguments.group(commands, "meter", "talk to a meter", usage)
    parser = arguments.command(
        group, "read", "show a meter's counters and power, to compare with its display", usage, _read
    )
    parser.add_argument("url", metavar="tcp://HOST:PORT", help="the Modbus link")
    parser.add_argument("--profile", required=True, metavar="NAME", help="the meter's model")
    parser.add_argument("--unit", type=arguments.whole_number(0, 255), default=1, metavar="N", help="(default: 1)")
    arguments.add_json(parser)


def _read(given: Namespace) -> None:
    from peerwatt_edge.meter import Meter, load_profile
    from peerwatt_edge.modbus import Bus

    try:
        bus = Bus(given.url)
    except ValueError as error:
        raise PeerwattError(str(error)) from None
    with closing(bus):
        meter = Meter(bus, given.unit, load_profile(given.profile))
        (import_wh, export_wh), power_w = meter.counters_wh(), meter.power_w()
    if given.json:
        output.print_json({"import_wh": import_wh, "export_wh": export_wh, "power_w": power_w})
    else:
        rows = (
            ("Import", f"{import_wh / 1000:.3f}", "kWh"),
            ("Export", f"{export_wh / 1000:.3f}", "kWh"),
            ("Power", power_w, "W"),
        )
        output.print_table(rows, left=[0, 2])
