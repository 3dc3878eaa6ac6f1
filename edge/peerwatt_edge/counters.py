"""Turns samples of a meter's counters into energy by slot. Pure: the caller keeps the tally."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from peerwatt_market.slots import Calendar

NEAR_SECONDS = 60  # A slot is measured only if a sample lies this close to each of its ends.
_RESOLUTION_WH = 100
_SAMPLES_TO_BELIEVE = 5


class Sample(Struct, frozen=True):
    time: float
    import_wh: int
    export_wh: int
    devices_wh: int | None = None

    @property
    def net_wh(self) -> int:
        return self.import_wh - self.export_wh


class SlotEnergy(NamedTuple):
    slot: int
    energy_wh: int
    estimated: bool
    devices_wh: int | None


class Tally(Struct, frozen=True):
    """The last sample that was believed, and what the slot that it lies in has gathered up to it."""

    last: Sample
    energy_wh: int = 0
    devices_wh: int | None = 0
    estimated: bool = False
    doubted: tuple[Sample, ...] = ()  # Later samples that agree with each other, but not with `last`.


def advance(
    tally: Tally | None, sample: Sample, calendar: Calendar, max_power_w: int
) -> tuple[Tally, list[SlotEnergy]]:
    """Takes one sample, and returns the slots that it completes. They sum to the counters' advance exactly."""
    if tally is None:
        return Tally(sample, estimated=sample.time % calendar.slot_seconds > NEAR_SECONDS), []
    if sample.time <= (tally.doubted or (tally.last,))[-1].time:
        return tally, []
    if _can_follow(tally.last, sample, max_power_w):
        return _spread(tally, sample, calendar)

    agrees = tally.doubted and _can_follow(tally.doubted[-1], sample, max_power_w)
    doubted = (*tally.doubted, sample) if agrees else (sample,)
    if len(doubted) < _SAMPLES_TO_BELIEVE or sample.net_wh == doubted[0].net_wh:
        return replace(tally, doubted=doubted[:1] + doubted[1:][-_SAMPLES_TO_BELIEVE:]), []
    # The counters were reset or the meter was changed. What flowed before the first new sample is unknown.
    tally, slots = _spread(tally, replace(tally.last, time=doubted[0].time, devices_wh=None), calendar)
    slots = [slot._replace(estimated=True) for slot in slots]
    tally = replace(tally, last=doubted[0], estimated=True)
    for believed in doubted[1:]:
        tally, more = _spread(tally, believed, calendar)
        slots += more
    return tally, slots


def _can_follow(earlier: Sample, later: Sample, max_power_w: int) -> bool:
    most_wh = max_power_w * (later.time - earlier.time) / 3600 + _RESOLUTION_WH
    return 0 <= later.import_wh - earlier.import_wh <= most_wh and 0 <= later.export_wh - earlier.export_wh <= most_wh


def _spread(tally: Tally, sample: Sample, calendar: Calendar) -> tuple[Tally, list[SlotEnergy]]:
    """Shares the advance since the last sample evenly over time. A slot's rounding goes to the next."""
    last = tally.last
    advance_wh = sample.net_wh - last.net_wh
    known = last.devices_wh is not None and sample.devices_wh is not None
    devices_advance_wh = (sample.devices_wh or 0) - (last.devices_wh or 0)
    # Both count from the open slot's start, so they are negative offsets against the advance.
    booked_wh, devices_booked_wh = -tally.energy_wh, -(tally.devices_wh or 0)
    estimated, devices_known = tally.estimated, known and tally.devices_wh is not None
    slots = []
    for slot in range(calendar.slot_at(last.time), calendar.slot_at(sample.time)):
        end = calendar.end(slot)
        share = (end - last.time) / (sample.time - last.time)
        at_end_wh, devices_at_end_wh = round(advance_wh * share), round(devices_advance_wh * share)
        far = min(end - last.time, sample.time - end) > NEAR_SECONDS
        devices_wh = devices_at_end_wh - devices_booked_wh if devices_known else None
        slots.append(SlotEnergy(slot, at_end_wh - booked_wh, estimated or far, devices_wh))
        booked_wh, devices_booked_wh, estimated, devices_known = at_end_wh, devices_at_end_wh, far, known
    devices_wh = devices_advance_wh - devices_booked_wh if devices_known else None
    return Tally(sample, advance_wh - booked_wh, devices_wh, estimated), slots
