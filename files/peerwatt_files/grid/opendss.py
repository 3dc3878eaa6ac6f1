"""The lines of an OpenDSS model, as balanced three-phase lines. Its transformers, loads and controls are not read."""

import re
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import msgspec

from peerwatt_market.feeder import Cable
from peerwatt_runtime.errors import PeerwattError
from peerwatt_runtime.files import read_text

_PROPERTY = re.compile(r"""(\w+)\s*=\s*([\[("'][^\])"']*|\S+)""")
_METRES = {"mi": 1609.344, "kft": 304.8, "km": 1000, "m": 1, "ft": 0.3048, "in": 0.0254, "cm": 0.01}
_DEEPEST = 8

_Properties = dict[str, str]


def read_cables(path: Path) -> list[Cable]:
    """Reads the lines of an OpenDSS model. Bus names are in lower case, as OpenDSS ignores case."""
    codes: dict[str, _Properties] = {}
    lines = []
    for place, command in _commands(path, 0):
        if not (new := re.match(r"new\s+(?:object\s*=\s*)?(line|linecode)\.(\S+)", command)):
            continue
        given = {name: value.lstrip("[(\"'") for name, value in _PROPERTY.findall(command)}
        if new[1] == "linecode":
            codes[new[2]] = given
        elif not given.get("enabled", "yes").startswith(("n", "f")):
            try:
                if "linecode" in given and given["linecode"] not in codes:
                    raise ValueError(f"the line code {given['linecode']} is not defined above it")
                lines.append(_line(given, codes.get(given.get("linecode", ""), {})))
            except KeyError as missing:
                raise PeerwattError(f"{place}: line {new[2]} has no {missing}") from None
            except ValueError as error:
                raise PeerwattError(f"{place}: line {new[2]}: {error}") from None
    if not lines:
        raise PeerwattError(f"{path} defines no line")
    return lines


def _commands(path: Path, depth: int) -> Iterator[tuple[str, str]]:
    """Each in lower case with its continuations, and where it starts."""
    commands: list[list[str]] = []
    text = re.sub(r"(?s)/\*.*?\*/", lambda comment: "\n" * comment[0].count("\n"), read_text(path))
    for number, row in enumerate(text.lower().splitlines(), 1):
        row = re.split("!|//", row)[0].strip()
        if commands and (more := re.match(r"~|more\s", row)):
            commands[-1][1] += " " + row[more.end() :]
        elif row:
            commands.append([f"{path}, line {number}", row])
    for place, command in commands:
        if not (redirect := re.match(r"(?:redirect|compile)\s+(.+)", command)):
            yield place, command
            continue
        name = redirect[1].strip("[]()\"'")
        found = [each for each in path.parent.iterdir() if each.name.lower() == name]
        if not found:
            raise PeerwattError(f"{place}: there is no {name} in the same folder")
        if depth == _DEEPEST:
            raise PeerwattError(f"{place}: the files redirect to each other")
        yield from _commands(found[0], depth + 1)


def _line(given: _Properties, code: _Properties) -> Cable:
    length, both = float(given.get("length", 1)), code | given
    if given.get("units") in _METRES and code.get("units") in _METRES:
        length *= _METRES[given["units"]] / _METRES[code["units"]]
    fields: dict[str, object] = {"from": given["bus1"].split(".")[0], "to": given["bus2"].split(".")[0]}
    for part in "rx":
        if matrix := both.get(f"{part}matrix"):
            rows = [[float(cell) for cell in row.replace(",", " ").split()] for row in matrix.split("|")]
            if any(len(row) <= i for i, row in enumerate(rows)):
                raise ValueError(f"its {part}matrix is not a lower triangle with | between the rows")
            own = fmean(row[i] for i, row in enumerate(rows))
            mutual = fmean([cell for i, row in enumerate(rows) for cell in row[:i]] or [0])
            positive, zero = own - mutual, own + 2 * mutual
        else:
            positive, zero = float(both[f"{part}1"]), float(both.get(f"{part}0", both[f"{part}1"]))
        fields |= {f"{part}_ohm": positive * length, f"{part}0_ohm": zero * length}
    return msgspec.convert(fields | {"max_a": float(both["normamps"]) if "normamps" in both else None}, Cable)
