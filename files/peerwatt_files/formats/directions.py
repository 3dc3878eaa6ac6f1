"""Which way energy flows, by the words and codes that name it."""

import re
from typing import Literal

from peerwatt_files.formats.words import EXPORT, GENERATION, IMPORT, LOAD, Words

Direction = Literal["import", "export", "load", "generation", "net"]
OUTWARD = "export", "generation"

_USAGE = Words("*usage")  # It also means any amount, as in ProductionUsage.
_NET = Words("net netto saldo")
_GRID = Words("grid netz reseau rete")
_TO_GRID = Words("to_(the_)?(grid|network) (ins|an_das|ans|zum)_netz (naar|aan)_(het_)?net a_la_red til_net(tet)?")
_FROM_GRID = Words("from_(the_)?(grid|network) grid_to (vom|aus_dem)_netz van_(het_)?net de_la_red fra_net(tet)?")
_FILLER = Words(
    "energ* electric* strom elektriciteit active actief wirk* data daten values? werte readings? meter k?wh? in of "
    "the total real kilowatt hours lastprofil lastgang profile interval [0-9]+"
)
# From the home's side or from the grid's, these words mean opposite things.
EITHER_WAY = Words("feed_in [a-z]*(?<!ruck)lieferung abgabe dodavk* received delivered geleverd")


def crosses_meter(text: str) -> bool:
    """Whether a text says in so many words that energy goes to the grid or comes from it."""
    return _TO_GRID(text) or _FROM_GRID(text)


def named_direction(text: str) -> Direction | None:
    """The direction that a heading, label or title names. A code outranks a phrase, and a phrase a word."""
    if obis := re.search(r"(?<![0-9.])([12])\.(?:5|8|9|29)\.[0-9](?![0-9.])", text):
        return "import" if obis[1] == "1" else "export"
    if re.search(r"(?<![^\W_])([AEP]-|A -$|-[AEP])(?![^\W_])", text):
        return "export"
    if re.search(r"(?<![^\W_])([AEP] ?\+|\+[AEP])(?![^\W_])", text):
        return "import"
    if _TO_GRID(text) != _FROM_GRID(text):
        return "export" if _TO_GRID(text) else "import"
    exports, imports = EXPORT(text), IMPORT(text)
    if exports and imports:
        rest = EITHER_WAY.removed_from(text)
        return "net" if EXPORT(rest) == IMPORT(rest) else "export" if EXPORT(rest) else "import"
    if exports or imports:
        return "import" if imports else "export"
    if _NET(text) and not GENERATION(text):
        return "net"
    if LOAD(_USAGE.removed_from(text)) and not Words("gg")(text):
        return "load"
    if GENERATION(text):
        return "generation"
    return "load" if _USAGE(text) else "net" if _GRID(text) else None


def without_directions(text: str) -> str:
    """The folded text without the words that name a direction."""
    for names in (_TO_GRID, _FROM_GRID, EXPORT, IMPORT, GENERATION, LOAD, _NET, _GRID):
        text = names.removed_from(text)
    return text


def says_little_else(text: str) -> bool:
    """Whether a text is about a direction or a unit, and does not just have such a word in it, as "Solar Way" does."""
    return len(_FILLER.removed_from(without_directions(text))) <= 3


def is_reactive(text: str) -> bool:
    """Whether a text has the code of reactive energy or power, such as R+ or Q-."""
    return bool(re.search(r"(?<![^\W_])([RQ][ic]?[-+]|[-+][RQ][ic]?)(?![^\W_])", text))
