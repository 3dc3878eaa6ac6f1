"""What the commands' parsers share."""

import argparse
import re
from collections.abc import Callable
from datetime import date
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from peerwatt_runtime.errors import PeerwattError

if TYPE_CHECKING:
    from peerwatt_files.options import Options

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"
Run = Callable[[argparse.Namespace], int | None]


class Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and reports a bad command line in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a similar flag.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        """Prints the mistake and exits with 2."""
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


def example(line: str) -> str:
    """Formats a command line as the example that ends a `--help`."""
    return f"example:\n  {line}"


def command(commands: Commands, name: str, summary: str, usage: str, run: Run | None = None) -> Parser:
    """Adds a command that `run` carries out. `usage` is its example."""
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description, epilog=example(usage))
    parser.set_defaults(run=run)
    return parser


def group(commands: Commands, name: str, summary: str, usage: str) -> Commands:
    """Adds a command that only holds others, and returns the place to add them."""
    return command(commands, name, summary, usage).add_subparsers(metavar="COMMAND", required=True)


def service(commands: Commands, name: str, summary: str, usage: str, run: Run) -> Parser:
    """Adds a command that runs from a settings file until it is stopped."""
    parser = command(commands, name, summary, usage, run)
    parser.set_defaults(service=True)
    add_settings(parser)
    return parser


def add_settings(parser: Parser) -> None:
    """Adds the settings file as a positional argument."""
    parser.add_argument("settings", type=Path, metavar="SETTINGS.toml", help="the settings file")


def add_json(parser: Parser) -> None:
    """Adds the flag `--json`."""
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_file_options(parser: Parser) -> None:
    """Adds the flags that settle what a meter export leaves open."""
    add = parser.add_argument_group("for a file that does not say enough").add_argument
    add("--unit", metavar="UNIT", help="of values that state none: Wh, kWh or MWh, or a mean power in W, kW or MW")
    add(
        "--stamp", choices=("start", "end", "cumulative"), help="a time starts or ends its interval, or dates a counter"
    )
    add("--dates", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="of a file that is neither Unicode nor Western European, such as cp1250")
    add("--import-column", metavar="TEXT", help="read the columns or labels with this text as import")
    add("--export-column", metavar="TEXT", help="read the columns or labels with this text as export, or `none`")
    add("--meter", metavar="ID", help="in a file that holds several")
    add("--zeros", choices=("real",), help="whole days of zeros were read, and are no placeholders")


def file_options(given: argparse.Namespace) -> "Options":
    """Collects those flags, and `--timezone`."""
    from peerwatt_files.options import Options

    try:
        return Options(**{key: value for key, value in vars(given).items() if key in Options.__struct_fields__})
    except ValueError as error:
        raise PeerwattError(str(error)) from None


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """Returns an argument type for whole numbers from `least` to `most`."""

    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


home = whole_number(1, 2**32 - 1)


def at_most(parse: Callable[[str], int], most: int, units_in_one: int) -> Callable[[str], int]:
    """Returns an argument type for what `parse` takes, from 0 to `most`. It gives `units_in_one` for "1"."""

    def bounded(text: str) -> int:
        if not 0 <= (value := parse(text)) <= most * units_in_one:
            raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to {most:,}")
        return value

    return bounded


def day(text: str) -> date:
    """Parses a date."""
    try:
        parsed = date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2026-09-30") from None
    if not 2000 <= parsed.year < 2400:
        raise argparse.ArgumentTypeError(f"{text!r} is not in the years 2000 to 2399")
    return parsed


def money(text: str) -> int:
    """Parses an amount above zero, in whole currency, into billionths."""
    from peerwatt_market.units import to_money

    if (amount := _exact(text, to_money)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount above zero")
    return amount


def energy(text: str) -> int:
    """Parses kWh into Wh."""
    from peerwatt_market.units import to_wh

    return _exact(text, to_wh)


def address(text: str) -> str:
    """Parses an address on the chain into lower case."""
    if not re.fullmatch("0x[0-9a-fA-F]{40}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not an address: 0x and 40 hex digits")
    return text.lower()


def _exact(text: str, scale: Callable[[Decimal], int]) -> int:
    try:
        return scale(Decimal(text))
    except InvalidOperation:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 12.5") from None
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
