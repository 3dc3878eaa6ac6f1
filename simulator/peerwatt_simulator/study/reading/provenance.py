"""Where a study's inputs come from, and how far they can be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Provenance:
    """What the readers found worth saying. The report prints all of it."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # Those of the notes that no reader of the result should miss.
    left_out: list[str] = field(default_factory=list)  # The homes, files and folders that are not in the study.
    load_is_generated: bool = False
    has_solar: bool = False  # Any home, measured or assumed.
    weather_is_generated: bool = False
    filled_share: float = 0.0  # Of the readings: those that were missing, and were taken from another day.
    estimated_share: float = 0.0  # Of the readings: those that their file marks as estimates.

    def warn(self, note: str) -> None:
        """Notes something that may have changed the result."""
        self.notes.append(note)
        self.warnings.append(note)

    def leave_out(self, names: list[str], reason: str) -> None:
        """Notes that these are not in the study, and why."""
        if names:
            self.left_out += names
            self.warn(f"{listing(names)} {'is' if len(names) == 1 else 'are'} left out: {reason.rstrip('.')}.")


def listing(names: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
