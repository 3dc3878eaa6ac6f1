"""Holds back the slots that cannot be right for this home, until the operator has looked at them."""

from msgspec.structs import replace

from peerwatt_edge.readings.apportion import SlotEnergy
from peerwatt_market.home import Equipment
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality

_DARK_HOURS = range(3)
_NOISE_W = 20


class PlausibilityCheck:
    """Compares each completed slot with what the home's equipment could have done."""

    def __init__(self, equipment: Equipment, calendar: Calendar, max_slot_wh: int) -> None:
        self._equipment, self._calendar, self._max_slot_wh = equipment, calendar, max_slot_wh
        self.problem: str | None = None  # With the latest slot.

    def __call__(self, metered: SlotEnergy) -> SlotEnergy:
        """The slot as it came, or marked as held, with the cause in `problem`."""
        cause = self._cause(metered)
        self.problem = cause and f"held for review: {cause}"
        return metered._replace(energy=replace(metered.energy, quality=Quality.HELD)) if cause else metered

    def _cause(self, metered: SlotEnergy) -> str | None:
        slot, energy = metered
        if energy.quality is Quality.HELD:
            return "the counters leapt, or nobody counted for a while; compare the meter's display with its last bill"
        if abs(energy.net_wh) > self._max_slot_wh:
            return "the slot has more energy than this market allows; compare `peerwatt meter read` with the display"
        # The export counter and not the net, as one clamp of three may be the wrong way round.
        if energy.export_wh > _NOISE_W * self._calendar.slot_hours and not self._can_export(slot, energy.quality):
            return (
                "the meter shows export, but nothing under [equipment] could have made it; if the meter is fitted "
                "backwards, set invert = true, and if one clamp is, have it turned"
            )
        return None

    def _can_export(self, slot: int, quality: Quality) -> bool:
        # Across a gap, the day's export is shared out over the night too.
        dark = quality is Quality.MEASURED and self._calendar.local(slot).hour in _DARK_HOURS
        return self._equipment.can_export_in_the_dark or (self._equipment.solar_wp > 0 and not dark)
