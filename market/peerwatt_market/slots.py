"""Slots and market days. A slot is an index in UTC; a market day is a local day."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

SlotMinutes = Literal[15, 30, 60]


@dataclass(frozen=True)
class Calendar:
    """A community's slot length and time zone, which turn times into slots and slots into days."""

    slot_minutes: SlotMinutes
    timezone: str

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{self.timezone!r} is not a time zone; name one like 'Europe/London'") from None

    @property
    def slot_seconds(self) -> int:
        """A slot's length in seconds."""
        return self.slot_minutes * 60

    @property
    def slot_hours(self) -> float:
        """A slot's length in hours."""
        return self.slot_minutes / 60

    def slot_at(self, unix_time: float) -> int:
        """The slot that a moment falls in."""
        return int(unix_time // self.slot_seconds)

    def start(self, slot: int) -> int:
        """The Unix time at which a slot begins."""
        return slot * self.slot_seconds

    def end(self, slot: int) -> int:
        """The Unix time at which the next slot begins."""
        return self.start(slot + 1)

    def local(self, slot: int) -> datetime:
        """A slot's start on the local clock."""
        return datetime.fromtimestamp(self.start(slot), ZoneInfo(self.timezone))

    def day(self, local_date: date) -> range:
        """The slots that start on a local date: an hour's worth fewer or more when the clocks change."""
        return range(self._first_slot(local_date), self._first_slot(local_date + timedelta(days=1)))

    def day_of(self, slot: int) -> range:
        """The slots of the market day that holds `slot`."""
        return self.day(self.local(slot).date())

    def _first_slot(self, local_date: date) -> int:
        midnight = int(datetime.combine(local_date, time(), ZoneInfo(self.timezone)).timestamp())
        return -(-midnight // self.slot_seconds)
