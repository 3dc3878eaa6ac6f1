"""`peerwatt simulate`."""

from argparse import Namespace

from peerwatt_cli import arguments, output


def register(commands: arguments.Commands) -> None:
    usage = "peerwatt simulate trial/simulator.toml"
    arguments.service(commands, "simulate", "serve simulated homes over Modbus", usage, _run)


def _run(given: Namespace) -> None:
    from peerwatt_runtime import settings
    from peerwatt_simulator import service

    loaded = settings.load(given.settings, service.SimulatorSettings)
    with service.running(loaded):
        replayed = sum(home.measured is not None for home in loaded.homes)
        broker = f", and an MQTT broker on {loaded.broker}" if loaded.broker else ""
        output.started(
            "simulator",
            f"serving {len(loaded.homes) - replayed} generated and {replayed} measured homes{broker}",
        )
        output.wait_for_signal()
