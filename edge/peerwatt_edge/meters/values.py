"""What every kind of meter gives."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self


@dataclass(frozen=True)
class MeterValues:
    """What a meter gave when it was read once.

    None is a value that the meter did not give, and `missing` says why. Power is positive for import.
    """

    import_wh: int | None = None
    export_wh: int | None = None
    power_w: int | None = None
    voltage_v: float | None = None
    frequency_hz: float | None = None
    resolution_wh: int = 1
    model: str | None = None
    serial: str | None = None
    missing: dict[str, str] = field(default_factory=dict)
    uptime: float | None = None  # When the counters were true, if that was before they were asked for.

    def inverted(self) -> Self:
        """As a meter that is fitted backwards would have read, had it been fitted the right way."""
        other = {"import_wh": "export_wh", "export_wh": "import_wh"}
        return replace(
            self,
            import_wh=self.export_wh,
            export_wh=self.import_wh,
            power_w=None if self.power_w is None else -self.power_w,
            missing={other.get(name, name): cause for name, cause in self.missing.items()},
        )


class Meter(Protocol):
    """Anything that gives energy counters."""

    def read(self) -> MeterValues:
        """Its values now. Raises PeerwattError, with advice, if it cannot be read."""


def whole(value: float | None) -> int | None:
    """A value rounded to a whole number; None stays None."""
    return None if value is None else round(value)
