"""The units of energy and of prices, as headings write them."""

import re
from typing import NamedTuple

from peerwatt_files.formats.words import fold


class EnergyUnit(NamedTuple):
    """A unit of energy, or of mean power over an interval."""

    name: str
    scale: int  # To Wh, or to W.
    is_power: bool


KWH = EnergyUnit("kWh", 1000, False)
_ENERGY = {
    unit.name.lower(): unit
    for prefix, scale in (("", 1), ("k", 10**3), ("M", 10**6))
    for unit in (EnergyUnit(f"{prefix}Wh", scale, False), EnergyUnit(f"{prefix}W", scale, True))
}
_MINOR = "p|pence|c|ct|cts|cents?|centimes?|eurocents?|¢|ore|oere|rp|rappen|gr|snt"
_MAJOR = "€|£|\\$|eur|euros?|gbp|usd|aud|nzd|cad|chf|dkk|nok|sek|kr|pln|zl|czk|huf|ron|bgn|jpy"


def energy_unit(text: str) -> EnergyUnit | None:
    """The unit of energy or power that a heading names, if any."""
    words = fold(text).replace("kilowatt", "kw").replace("megawatt", "mw")
    words = re.sub(r"\bwatts?", "w", words)
    words = re.sub(r"w ?(?:h|hours?|stunden?)\b", "wh", words)
    found = re.search(r"(kwh|mwh|\bwh)\b", words) or re.search(r"\b([km]?w)\b", words)
    # A lone w is also a word, as in Polish and in "w/o".
    if not found or (found[1] == "w" and not re.search(r"W\b|[(\[_]w\b|^w$|(?i:watt)", text)):
        return None
    return _ENERGY[found[1]]


def price_scale(text: str) -> float | None:
    """The factor from the unit of price that a heading names to whole currency per kWh, or None."""
    words = fold(text)
    per = re.search(r"([km])wh\b", words)
    minor, major = (re.search(rf"(?<!\w)({names})(?!\w)", words) for names in (_MINOR, _MAJOR))
    if per is None or not (minor or major):
        return None
    if minor and major:  # As in "Region C, EUR/MWh" and "EUR cent/kWh": the nearer one is the unit.
        minor = minor if abs(minor.end() - per.start()) < abs(major.end() - per.start()) else None
    return (0.01 if minor else 1) / (1000 if per[1] == "m" else 1)
