"""What titles and a sheet's name say about a column's direction, and how much that weighs."""

from enum import IntEnum
from typing import NamedTuple

from peerwatt_files.formats.directions import OUTWARD, Direction, named_direction, says_little_else
from peerwatt_files.formats.words import NAME, Words
from peerwatt_files.tables.columns import Column
from peerwatt_files.tables.titles import title_facts

_DIRECTION_KEY = Words("*direction *richtung richting sens sentido flow obis* grandeur_metier funcoes")
_KIND_KEY = Words("*type typ tipo art register* channel kanal series categor* rodzaj")
_SAVING = Words("export*")  # Also what one does to a file.


class Weight(IntEnum):
    """How plainly a title speaks of the readings."""

    NONE = 0  # "Exported on 1 July"
    PASSING = 1  # "Report for Solar Street"
    PLAIN = 2  # "Einspeisung"
    STATED = 3  # "Direction: export"


class TitleClaim(NamedTuple):
    """The direction that a title names."""

    direction: Direction
    weight: Weight
    text: str

    @property
    def is_outward(self) -> bool:
        """Whether it has the energy leave the home or come from its panels."""
        return self.direction in OUTWARD


def title_claim(column: Column) -> TitleClaim | None:
    """The weightiest claim about a column, or None if there is none or two of them disagree."""
    facts = title_facts(column.own_titles)
    names = {value for key, value in facts if NAME(key) and not _DIRECTION_KEY(key)}
    texts = [cell for cells in column.own_titles[-100:] for cell in cells if cell] + [column.layout.sheet.title]
    weighed = [(text, _weight(text, names)) for text in texts]
    weighed += [(value, Weight.STATED) for key, value in facts if _DIRECTION_KEY(key)]
    weighed += [(value, _lessened(value, Weight.PLAIN)) for key, value in facts if _KIND_KEY(key)]
    claims = [TitleClaim(named, weight, text) for text, weight in weighed if (named := named_direction(text))]
    most = max((claim.weight for claim in claims), default=None)
    heaviest = [claim for claim in claims if claim.weight == most]
    # "Usage" and "consumption" are written above readings of either direction.
    heaviest = [claim for claim in heaviest if claim.direction != "load"] or heaviest
    return heaviest[-1] if len({claim.is_outward for claim in heaviest}) == 1 else None


def _weight(text: str, names: set[str]) -> Weight:
    if text in names or text.partition(":")[2].strip() in names:
        return Weight.NONE
    return _lessened(text, Weight.PLAIN if says_little_else(text) else Weight.PASSING)


def _lessened(text: str, weight: Weight) -> Weight:
    if not _SAVING(text) or named_direction(_SAVING.removed_from(text)) in OUTWARD:
        return weight
    return Weight.PLAIN if weight is Weight.PLAIN and Words("energ* kwh electricity")(text) else Weight.NONE
