"""Decides which samples of a meter's counters to believe. Pure: the caller keeps the tally."""

from dataclasses import dataclass

from msgspec import Struct
from msgspec.structs import replace

from peerwatt_edge.readings.apportion import NEAR_SECONDS, PartialSlot, Sample, SlotEnergy, share
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality

GAP_SECONDS = 300  # A longer silence is a gap: too much can hide in it to take one sample's word.

_LAG_SECONDS = 60  # Some meters move their counters only this often.
_DIGIT_WH = 100
_SAMPLES_TO_BELIEVE = 4
_MOST_DOUBTED = 16
_MOST_WAIT_SECONDS = 3600
_FORMER_SECONDS = 24 * 3600


@dataclass(frozen=True)
class CounterRules:
    calendar: Calendar
    max_power_w: int
    gap_seconds: float = GAP_SECONDS

    def most_wh(self, seconds: float, sample: Sample) -> float:
        return self.max_power_w * (seconds + _LAG_SECONDS) / 3600 + sample.resolution_wh


class LastJump(Struct, frozen=True):
    """How far the counters jumped when they started anew, in case they jump back."""

    time: float
    unseen_seconds: float
    import_wh: int
    export_wh: int


class CounterState(Struct, frozen=True):
    last: Sample  # Everything up to this sample is in a slot or in `gathered`.
    gathered: PartialSlot
    trail: tuple[Sample, ...] = ()  # Later ones, while a coarse counter has yet to step.
    doubted: tuple[Sample, ...] = ()
    former: LastJump | None = None

    @property
    def latest(self) -> Sample:
        return self.trail[-1] if self.trail else self.last


def advance(tally: CounterState | None, sample: Sample, rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    """Takes one sample, and returns the slots that it completes. They sum to the counters' advance exactly."""
    if tally is None:
        late = sample.time % rules.calendar.slot_seconds > NEAR_SECONDS
        return CounterState(sample, PartialSlot(quality=Quality.ESTIMATED if late else Quality.MEASURED)), []
    if sample.time <= (tally.doubted[-1] if tally.doubted else tally.latest).time:
        return tally, []

    follows = _following(tally.last, sample, rules) is not None
    if follows and sample.time - tally.latest.time <= rules.gap_seconds:
        return _take(tally, [sample], rules)
    run = _run(tally.doubted, sample, rules)
    if follows:
        # After a gap almost any value is possible, so it takes two that agree.
        run = [each for each in run if _following(tally.last, each, rules)]
        if len(run) > 1:
            return _take(tally, run, rules)
    elif len(run) >= _SAMPLES_TO_BELIEVE and run[0].counters != sample.counters:  # A stuck zero never moves.
        tally, slots = _start_anew(tally, run[0], rules)
        tally, more = _take(tally, run[1:], rules)
        return tally, slots + more
    # The start of the run stays, however long it takes the counters to move.
    kept = {run[0], *tally.doubted[-_MOST_DOUBTED:], sample}
    return replace(tally, doubted=tuple(sorted(kept, key=lambda each: each.time))), []


def _following(last: Sample, sample: Sample, rules: CounterRules) -> Sample | None:
    """The sample as it is to be counted, if it can follow `last`. A counter that slips back stays at its highest."""
    if not last.is_same_meter(sample):
        return None
    most_wh, slip_wh = rules.most_wh(sample.time - last.time, sample), rules.most_wh(GAP_SECONDS, sample)
    for old, new in zip(last.counters, sample.counters, strict=True):
        if new - old > most_wh or old - new > slip_wh or new < old / 2:
            return None
    import_wh, export_wh = map(max, last.counters, sample.counters)
    behind_wh = max(import_wh - sample.import_wh, export_wh - sample.export_wh)
    stale = behind_wh > max(_DIGIT_WH, sample.resolution_wh)
    return replace(sample, import_wh=import_wh, export_wh=export_wh, stale=stale, serial=sample.serial or last.serial)


def _run(doubted: tuple[Sample, ...], sample: Sample, rules: CounterRules) -> list[Sample]:
    """The doubted samples that lead up to this one without ever going back."""
    run = [sample]
    for earlier in reversed(doubted):
        taken = _following(earlier, run[0], rules)
        if taken and taken.counters == run[0].counters:
            run.insert(0, earlier)
    return run


def _take(tally: CounterState, samples: list[Sample], rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    slots: list[SlotEnergy] = []
    tally = replace(tally, doubted=())
    for sample in samples:
        sample = _following(tally.last, sample, rules) or sample
        if _is_between_steps(tally, sample):
            tally = replace(tally, trail=(*tally.trail, sample))
        else:
            gathered, more = share(tally.gathered, [tally.last, *tally.trail, sample], rules.calendar)
            tally, slots = CounterState(sample, gathered, former=tally.former), slots + more
    return tally, slots


def _is_between_steps(tally: CounterState, sample: Sample) -> bool:
    """Whether energy is flowing that a coarse counter will show later. Slots wait for that, but not for long."""
    if not sample.coarse or sample.counters != tally.last.counters:
        return False
    flowing = any(each.power_w != 0 for each in (tally.last, *tally.trail, sample))
    return flowing and sample.time - tally.last.time < _MOST_WAIT_SECONDS


def _start_anew(tally: CounterState, first: Sample, rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    """Crosses a jump of the counters: a reset, a leap, another meter, or the end of a long glitch."""
    last, unseen_seconds = tally.last, first.time - tally.latest.time
    same_meter = last.is_same_meter(first)
    # Energy that nobody counted is not zero, so more than a moment of it goes to review.
    unknown = Quality.HELD if unseen_seconds > GAP_SECONDS else Quality.ESTIMATED
    former = tally.former if same_meter and tally.former and first.time - tally.former.time < _FORMER_SECONDS else None
    jumps = (former.import_wh, former.export_wh) if former else (0, 0)

    advances, new_jumps, quality = [], [], Quality.ESTIMATED
    for old, new, jump in zip(last.counters, first.counters, jumps, strict=True):
        seconds = first.time - last.time
        if former and jump:
            seconds = former.unseen_seconds + (first.time - former.time if old == 0 else seconds)
        if not same_meter:
            advance_wh, new_jump, mark = 0, 0, unknown
        elif 0 <= new - old <= rules.most_wh(first.time - last.time, first):
            advance_wh, new_jump, mark = new - old, jump, Quality.ESTIMATED
        elif jump and 0 <= new - old + jump <= rules.most_wh(seconds, first):
            # It is back on its former course. A leap was booked as it stood, so its end is too.
            advance_wh, new_jump, mark = (new - old, 0, Quality.HELD) if jump > 0 else (new - old + jump, 0, quality)
        elif new < old:
            advance_wh, new_jump, mark = 0, new - old, unknown
        elif old == 0:  # The zero was the glitch, and never a baseline.
            advance_wh, new_jump, mark = 0, 0, unknown
        else:
            advance_wh, new_jump, mark = new - old, new - old, Quality.HELD
        advances.append(advance_wh)
        new_jumps.append(new_jump)
        quality = max(quality, mark)

    end = replace(first, import_wh=last.import_wh + advances[0], export_wh=last.export_wh + advances[1])
    gathered, slots = share(tally.gathered, [last, *tally.trail, end], rules.calendar, at_best=quality)
    return CounterState(first, gathered, former=LastJump(first.time, unseen_seconds, *new_jumps)), slots
