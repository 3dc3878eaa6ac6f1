"""`peerwatt simulate`."""

from argparse import Namespace
from pathlib import Path

from peerwatt_cli import arguments, output
from peerwatt_runtime.errors import PeerwattError

_START_KWH = 1000  # On the counter of a single meter, so that it reads like a used one.


def register(commands: arguments.Commands) -> None:
    """Adds `peerwatt simulate` and its arguments."""
    usage = "peerwatt simulate --listen tcp://127.0.0.1:5020 --profile abb-b23 --faults faults.txt"
    parser = arguments.command(commands, "simulate", "serve simulated homes over Modbus", usage, _run)
    parser.set_defaults(service=True)
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("settings", nargs="?", type=Path, metavar="SETTINGS.toml", help="a community of homes")
    either.add_argument("--listen", metavar="LINK", help="one home, on a tcp://, rtu-over-tcp:// or serial:// link")
    parser.add_argument("--profile", metavar="NAME", help="that home's meter (default: eastron-sdm630)")
    parser.add_argument("--faults", type=Path, metavar="FILE", help="the faults named in this file are on")


def _run(given: Namespace) -> None:
    from peerwatt_runtime import settings
    from peerwatt_simulator import service

    if given.listen:
        options = {"profile": given.profile} if given.profile else {}
        try:
            home = service.SimulatedHomeSettings(given.listen, start_kwh=_START_KWH, faults=given.faults, **options)
        except ValueError as error:
            raise PeerwattError(str(error)) from None
        loaded = service.SimulatorSettings("UTC", [home])
        what = f"{home.profile} as unit 1 on {home.listen}"
    elif given.profile or given.faults:
        raise PeerwattError("--profile and --faults go with --listen; in a settings file, each home has those keys")
    else:
        loaded = settings.load(given.settings, service.SimulatorSettings)
        replayed = sum(home.measured is not None for home in loaded.homes)
        broker = f", and an MQTT broker on {loaded.broker}" if loaded.broker else ""
        what = f"{len(loaded.homes) - replayed} generated and {replayed} measured homes{broker}"
    with service.running(loaded):
        output.started("simulator", f"serving {what}")
        output.wait_for_signal()
