"""Parses the command line, and turns failures and signals into exit codes."""

import argparse
import importlib
import logging
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence

import peerwatt_cli.commands
from peerwatt_cli import output
from peerwatt_cli.arguments import Parser, example
from peerwatt_runtime.errors import PeerwattError


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        from importlib.metadata import version

        print(f"peerwatt {version('peerwatt')}")
        parser.exit()


def build_parser() -> Parser:
    """Builds the parser of `peerwatt`, with every module of `commands`."""
    parser = Parser(
        prog="peerwatt",
        description="A local electricity market, from the meter to a bill that each home verifies.",
        epilog=example("peerwatt demo"),
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(peerwatt_cli.commands.__path__):
        importlib.import_module(f"peerwatt_cli.commands.{module.name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command line, and returns its exit code."""
    with output.plain_streams():
        return _run(build_parser().parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    logging.basicConfig(format="%(asctime)s %(name)s: %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, _interrupt)
    try:
        return int(arguments.run(arguments) or 0)
    except PeerwattError as error:
        print(f"peerwatt: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        # For a service, being told to stop is how it ends.
        return 0 if getattr(arguments, "service", False) else 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again at exit.
        return 141


def _interrupt(*_: object) -> None:
    """The first signal unwinds everything in order; a second ends the process at once."""
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_DFL)
    raise KeyboardInterrupt
