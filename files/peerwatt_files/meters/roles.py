"""Weighs which columns of a meter export are import, export, load and generation.

From most to least, the evidence is: the user's options; a column's own heading and label; the time of day at which
its energy flows; and titles. Where two that weigh alike disagree, reading stops.
"""

import re

import numpy as np

from peerwatt_files.formats import words
from peerwatt_files.formats.directions import (
    EITHER_WAY,
    OUTWARD,
    Direction,
    crosses_meter,
    is_reactive,
    named_direction,
)
from peerwatt_files.formats.document import Document
from peerwatt_files.formats.sheet import listing, quote
from peerwatt_files.formats.units import energy_unit
from peerwatt_files.meters.day_shape import day_shape
from peerwatt_files.meters.energy import stated_unit
from peerwatt_files.meters.title_claims import TitleClaim, Weight, title_claim
from peerwatt_files.tables.columns import Column, columns_named
from peerwatt_runtime.errors import PeerwattError

Roles = dict[Column, Direction]
_NO_COLUMN = "none"  # As the value of an option, it says that the file's flow is not wanted.
_AT_NIGHT = "flows at night, as a home's use does"
_BY_DAY = "flows only in daylight, as solar export does"


class DaylightUseError(PeerwattError):
    """A column is called use, and flows as solar export does. A caller that knows more may choose."""

    def __init__(self, column: Column) -> None:
        super().__init__(str(_doubt(column, f"is called use, but {_BY_DAY}")))
        self.column = column.name


def assign_roles(document: Document, columns: list[Column]) -> Roles:
    """The direction of each column that is to be read."""
    options, usable = document.options, _electricity(columns)
    inward = _chosen(columns, usable, options.import_column, "import")
    outward = _chosen(columns, usable, options.export_column, "export")
    if both := [column.name for column in inward if column in outward]:
        raise document.error(f"--import-column and --export-column both name {listing(both)}; give more of each name")
    given: Roles = dict.fromkeys(inward, "import")
    given |= dict.fromkeys(outward, "export")
    # Naming one flow leaves the other to be found as usual.
    open_inward, open_outward = not options.import_column, not options.export_column
    rest = [column for column in usable if column not in given]
    roles = {column: role for column in rest if (role := _own_role(column))}
    unnamed = _likeliest([column for column in rest if column not in roles])
    if open_inward and open_outward:
        roles = _checked(roles)
    elif len(unnamed) > 1:
        unnamed = []
    roles = {column: role for column, role in roles.items() if (open_outward if role in OUTWARD else open_inward)}
    found = _by_other_evidence(given | roles, unnamed, may_be_outward=open_outward, may_be_inward=open_inward)
    if not found:
        raise document.error(
            f"none of {listing(column.name for column in columns)} is named as electricity; "
            "choose with --import-column or --export-column"
        )
    return found


def _electricity(columns: list[Column]) -> list[Column]:
    """The columns that may be energy through the meter."""

    def is_other(column: Column) -> bool:
        text = re.sub(r"(?i)[0-9]+ ?min\b", "", column.description)
        text = words.Words("batter* akku*").removed_from(text) if crosses_meter(text) else text
        return words.OTHER(text) or is_reactive(column.description)

    usable = [c for c in columns if not is_other(c) and (energy_unit(c.heading) or not words.STATUS(c.heading))]
    # Beside columns with a unit, one without is a count or a code, unless it alone names a flow through the meter.
    if measured := {_own_role(c) for c in usable if energy_unit(c.description)}:
        missing = {"import", "export"} - measured - ({"import"} if measured & {"load", "net"} else set())
        usable = [c for c in usable if energy_unit(c.description) or _own_role(c) in missing]
    # Beside energy, power says the same again.
    as_energy = {_own_role(c) for c in usable if not _is_power(c)} - {None}
    as_energy |= {"import", "load", "net"} if as_energy >= {"import", "export"} else set()
    return [c for c in usable if not (_is_power(c) and _own_role(c) in as_energy)]


def _is_power(column: Column) -> bool:
    if unit := energy_unit(column.heading) or energy_unit(column.label):
        return unit.is_power
    return words.POWER(column.heading) or bool((unit := stated_unit(column)) and unit.is_power)


def _chosen(columns: list[Column], usable: list[Column], text: str | None, role: Direction) -> list[Column]:
    """The columns that an option names. Part of a name does not also take a cost, a status or the other flow."""
    if not text or text.lower() == _NO_COLUMN:
        return []
    named = columns_named(columns, text, f"--{role}-column")
    named = [column for column in named if column in usable] or named
    opposite = ("import", "load") if role == "export" else OUTWARD
    return [column for column in named if _own_role(column) not in opposite] or named


def _own_role(column: Column) -> Direction | None:
    """What a column's heading and label name. A way through the meter outranks words for use and generation."""
    heading, label = named_direction(column.heading), named_direction(column.label)
    if heading in ("import", "export") and label not in ("import", "export"):
        return heading
    return heading if label == "load" and heading else label or heading


def _likeliest(unnamed: list[Column]) -> list[Column]:
    """Of columns that name no direction, those that are most like readings."""
    for fits in (
        lambda c: not _is_power(c),
        lambda c: words.ENERGY(c.heading) or words.VALUE(c.heading) or energy_unit(c.heading),
        lambda c: not (words.TIME(c.heading) or words.YEAR(c.heading) or words.MONTH(c.heading)),
        lambda c: not _counts_rows(c) and (len(set(c.cells)) > 1 or not c.cells[0].isdigit()),
    ):
        unnamed = list(filter(fits, unnamed)) or unnamed
    return unnamed


def _counts_rows(column: Column) -> bool:
    return all(map(str.isdigit, column.cells)) and bool((np.abs(np.diff(column.values)) == 1).all())


def _checked(roles: Roles) -> Roles:
    """The named roles, checked against the time of day. Words that may mean either way give way to it."""
    inward = [column for column, role in roles.items() if role not in OUTWARD]
    outward = [column for column, role in roles.items() if role in OUTWARD]
    named_imports = [column for column in inward if roles[column] == "import"]
    if not outward:
        if len(inward) == 1 and named_imports and day_shape(inward[0]) == "sun":
            if EITHER_WAY(inward[0].description):
                return _turned(inward, "export", f"could mean either way, and {_BY_DAY}")
            inward[0].document.note(f"{quote(inward[0].name)} is named as import, but {_BY_DAY}. Check the file.")
        return roles
    nightly = [column for column in outward if day_shape(column, 1) == "night" and day_shape(column, -1) != "sun"]
    if not inward and len(nightly) < len(outward) and (loose := [c for c in nightly if EITHER_WAY(c.description)]):
        return roles | _turned(loose, "import", f"could mean either way, and {_AT_NIGHT}")
    if not nightly or any(day_shape(column) == "sun" for column in outward):
        return roles
    may_turn = all(EITHER_WAY(c.description) or named_direction(c.heading) == "load" for c in outward)
    if not inward and may_turn:
        return _turned(outward, "import", f"could mean either way, and {_AT_NIGHT}")
    if named_imports and all(day_shape(column) == "sun" for column in inward):
        if not may_turn:
            raise _doubt(inward[0], f"{_BY_DAY}, and {quote(nightly[0].name)} {_AT_NIGHT}, as if they were swapped")
        return _turned(outward, "import", _AT_NIGHT) | _turned(inward, "export", _BY_DAY)
    nightly[0].document.note(
        f"{quote(nightly[0].name)} is named as {roles[nightly[0]]}, but flows at night. That fits a battery, wind or a "
        "generator, and no solar panel; if it is use, name it with --import-column."
    )
    return roles


def _turned(columns: list[Column], role: Direction, reason: str) -> Roles:
    other = "--export-column" if role == "import" else "--import-column"
    columns[0].document.note(
        f"{listing(column.name for column in columns)} {reason}, so it was taken as {role}; {other} says otherwise."
    )
    return dict.fromkeys(columns, role)


def _by_other_evidence(named: Roles, unnamed: list[Column], *, may_be_outward: bool, may_be_inward: bool) -> Roles:
    """Adds the columns that name no direction, and reviews "consumption", which portals also write above export."""
    roles = dict(named)
    loads = [column for column, role in named.items() if role == "load"]
    has_inward = any(role not in OUTWARD for role in named.values())
    if may_be_outward and not any(role in OUTWARD for role in named.values()):
        imports = [column for column, role in named.items() if role in ("import", "net")]
        candidates = loads + [c for c in unnamed if not has_inward or _may_be_dropped_flow(c, imports + loads)]
        for column in candidates:
            if role := _outward_role(column, [other for other in (*imports, *candidates) if other is not column]):
                roles[column] = role
    if may_be_inward and not has_inward:
        for column in (column for column in unnamed if column not in roles):
            if any(role in OUTWARD for role in roles.values()) and day_shape(column) == "sun":
                continue  # Another figure about the panels.
            claim = title_claim(column)
            roles[column] = claim.direction if claim and claim.direction == "net" else "import"
            if claim and claim.is_outward and len(roles) == 1:
                column.document.note(f"The title {quote(claim.text)} was not taken to give the direction.")
            if not claim or claim.is_outward or claim.weight < Weight.PLAIN:
                column.document.note(f"{quote(column.name)} was taken as import; --export-column says otherwise.")
    return roles


def _may_be_dropped_flow(column: Column, inward: list[Column]) -> bool:
    """Beside a named import, a column without a name matters unless it is only ever a share of that."""
    beside = [other for other in inward if np.array_equal(other.rows, column.rows) and other.layout is column.layout]
    try:
        is_share = any((np.nan_to_num(column.values) <= np.nan_to_num(other.values)).all() for other in beside)
    except PeerwattError:
        return False  # It is no column of numbers after all.
    if is_share and day_shape(column) == "sun":
        column.document.note(
            f"{quote(column.name)} flows only in daylight and never exceeds the import, so it was taken as a share of "
            "that; if it is export, name it with --export-column."
        )
    return not is_share


def _outward_role(column: Column, others: list[Column]) -> Direction | None:
    """The role of a column that does not itself say that it is export or generation, if other evidence does."""
    shape, claim = day_shape(column), title_claim(column)
    # Titles are about every column of their rows, so they tell none of those from another.
    shares_titles = any(other.own_titles is column.own_titles for other in others)
    if claim and not shares_titles and (role := _by_title(column, claim, others)):
        reason = f"by the title {quote(claim.text)}"
        column.document.note(f"{quote(column.name)} was taken as {role}, {reason}; --import-column says otherwise.")
        return role
    if shape != "sun" or day_shape(column, 1) == "night":
        return None
    if others and words.TARIFF(column.description):
        return None  # The daytime register.
    has_twin = any(other.description == column.description and day_shape(other) != "sun" for other in others)
    if not has_twin:
        if _own_role(column) and any(day_shape(other) != "sun" for other in others):
            return None  # A part of the home's use, such as a pool pump's.
        if _own_role(column):
            raise DaylightUseError(column)
        if claim and claim.direction == "import" and claim.weight >= Weight.PLAIN and not others:
            raise _doubt(column, f"stands under the title {quote(claim.text)}, but {_BY_DAY}")
        if shares_titles and any(map(_own_role, others)):
            raise _doubt(column, f"names no direction, but {_BY_DAY}", f"--export-column, or give that as {_NO_COLUMN}")
    column.document.note(f"{quote(column.name)} {_BY_DAY}, so it was taken as export; --import-column says otherwise.")
    return "export"


def _by_title(column: Column, claim: TitleClaim, others: list[Column]) -> Direction | None:
    """The outward direction that a title claims, if the rest of the evidence lets it stand."""
    if not claim.is_outward:
        return None
    shape = day_shape(column)
    # Beside a table whose title names the other direction, even a passing word is meant.
    if shape == "sun" or any((other := title_claim(each)) and not other.is_outward for each in others):
        is_alike = shape != "sun" and claim.weight < Weight.PLAIN and not _shares_times(column, others)
        return None if is_alike else claim.direction
    if shape == "night":
        is_loose = EITHER_WAY(claim.text) or (claim.direction == "generation" and claim.weight < Weight.STATED)
        if claim.weight < Weight.PLAIN or is_loose or (_own_role(column) and claim.weight < Weight.STATED):
            return None
        raise _doubt(column, f"stands under the title {quote(claim.text)}, but {_AT_NIGHT}")
    if claim.weight >= (Weight.STATED if _own_role(column) else Weight.PLAIN):
        return claim.direction
    if claim.weight > Weight.NONE and not _own_role(column):
        raise _doubt(column, f"names no direction, and the title {quote(claim.text)} may not be about it")
    return None


def _shares_times(column: Column, others: list[Column]) -> bool:
    return any(np.isin(column.axis.wall, other.axis.wall).mean() > 0.5 for other in others)


def _doubt(column: Column, cause: str, remedy: str = "--import-column or --export-column") -> PeerwattError:
    return column.document.error(f"{quote(column.name)} {cause}; name it with {remedy}")
