"""Decides which samples of a meter's counters to believe. Pure: the caller keeps the state."""

from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from peerwatt_edge.readings.apportion import NEAR_SECONDS, PartialSlot, Sample, SlotEnergy, share
from peerwatt_market.slots import Calendar
from peerwatt_market.statement import Quality

GAP_SECONDS = 300  # A longer silence is a gap: too much can hide in it to take one sample's word.

_LAG_SECONDS = 60  # Some meters move their counters only this often.
_DIGIT_WH = 100
_SAMPLES_TO_BELIEVE = 4
_MOST_SUSPECT_SAMPLES = 16
_MOST_WAIT_SECONDS = 3600
_JUMP_MEMORY_SECONDS = 24 * 3600


@dataclass(frozen=True)
class CounterRules:
    """What a home's counters can plausibly do."""

    calendar: Calendar
    max_power_w: int
    gap_seconds: float = GAP_SECONDS

    def most_wh(self, seconds: float, sample: Sample) -> float:
        """The most that a counter can advance in this time, allowing for its lag and its step."""
        return self.max_power_w * (seconds + _LAG_SECONDS) / 3600 + sample.resolution_wh


class LastJump(Struct, frozen=True):
    """How far the counters jumped when they started anew, in case they jump back."""

    time: float
    unseen_seconds: float
    import_wh: int
    export_wh: int


class CounterState(Struct, frozen=True):
    """All that is remembered between samples. It is stored as JSON, under the names that `field` gives."""

    last: Sample  # Everything up to this sample is in a completed slot or in `open_slot`.
    open_slot: PartialSlot = field(name="gathered")
    # Believed, but not yet counted, as a coarse counter has yet to step.
    pending_samples: tuple[Sample, ...] = field(name="trail", default=())
    # Not believed, unless later ones agree with them.
    suspect_samples: tuple[Sample, ...] = field(name="doubted", default=())
    last_jump: LastJump | None = field(name="former", default=None)

    @property
    def latest(self) -> Sample:
        """The newest sample that is believed."""
        return self.pending_samples[-1] if self.pending_samples else self.last


def advance(state: CounterState | None, sample: Sample, rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    """Takes one sample, and returns the slots that it completes. They sum to the counters' advance exactly."""
    if state is None:
        late = sample.time % rules.calendar.slot_seconds > NEAR_SECONDS
        return CounterState(sample, PartialSlot(quality=Quality.ESTIMATED if late else Quality.MEASURED)), []
    previous = state.suspect_samples[-1] if state.suspect_samples else state.latest
    if sample.time <= previous.time:
        return state, []

    follows = _as_next(state.last, sample, rules) is not None
    if follows and sample.time - state.latest.time <= rules.gap_seconds:
        return _take(state, [sample], rules)
    run = _agreeing_run(state.suspect_samples, sample, rules)
    if follows:
        # After a gap almost any value is possible, so it takes two that agree.
        run = [each for each in run if _as_next(state.last, each, rules)]
        if len(run) > 1:
            return _take(state, run, rules)
    elif len(run) >= _SAMPLES_TO_BELIEVE and run[0].counters != sample.counters:  # A stuck zero never moves.
        state, slots = _start_anew(state, run[0], rules)
        state, more = _take(state, run[1:], rules)
        return state, slots + more
    # The start of the run stays, however long it takes the counters to move.
    kept = {run[0], *state.suspect_samples[-_MOST_SUSPECT_SAMPLES:], sample}
    return replace(state, suspect_samples=tuple(sorted(kept, key=lambda each: each.time))), []


def _as_next(last: Sample, sample: Sample, rules: CounterRules) -> Sample | None:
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


def _agreeing_run(suspect_samples: tuple[Sample, ...], sample: Sample, rules: CounterRules) -> list[Sample]:
    """The suspect samples that lead up to this one without ever going back."""
    run = [sample]
    for earlier in reversed(suspect_samples):
        taken = _as_next(earlier, run[0], rules)
        if taken and taken.counters == run[0].counters:
            run.insert(0, earlier)
    return run


def _take(state: CounterState, samples: list[Sample], rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    slots: list[SlotEnergy] = []
    state = replace(state, suspect_samples=())
    for sample in samples:
        sample = _as_next(state.last, sample, rules) or sample
        if _is_between_steps(state, sample):
            state = replace(state, pending_samples=(*state.pending_samples, sample))
        else:
            open_slot, more = share(state.open_slot, [state.last, *state.pending_samples, sample], rules.calendar)
            state = CounterState(sample, open_slot, last_jump=state.last_jump)
            slots += more
    return state, slots


def _is_between_steps(state: CounterState, sample: Sample) -> bool:
    """Whether energy is flowing that a coarse counter will show later. Slots wait for that, but not for long."""
    if not sample.coarse or sample.counters != state.last.counters:
        return False
    flowing = any(each.power_w != 0 for each in (state.last, *state.pending_samples, sample))
    return flowing and sample.time - state.last.time < _MOST_WAIT_SECONDS


class _Crossing(NamedTuple):
    """How one counter is taken across a jump."""

    advance_wh: int  # What is booked.
    jump_wh: int  # What is remembered, in case it jumps back.
    quality: Quality


def _start_anew(state: CounterState, first: Sample, rules: CounterRules) -> tuple[CounterState, list[SlotEnergy]]:
    """Crosses a jump of the counters: a reset, a leap, another meter, or the end of a long glitch."""
    last = state.last
    unseen_seconds = first.time - state.latest.time
    # Energy that nobody counted is not zero, so more than a moment of it goes to review.
    unknown = Quality.HELD if unseen_seconds > GAP_SECONDS else Quality.ESTIMATED
    earlier = state.last_jump
    if earlier is None or first.time - earlier.time >= _JUMP_MEMORY_SECONDS:
        earlier = LastJump(first.time, 0, 0, 0)

    def cross(old_wh: int, new_wh: int, earlier_jump_wh: int) -> _Crossing:
        if not last.is_same_meter(first):
            return _Crossing(0, 0, unknown)
        change_wh = new_wh - old_wh
        if 0 <= change_wh <= rules.most_wh(first.time - last.time, first):  # It was the other counter that jumped.
            return _Crossing(change_wh, earlier_jump_wh, Quality.ESTIMATED)
        # A counter that has stood at zero has counted nothing since its jump.
        uncounted_seconds = earlier.unseen_seconds + (first.time - (earlier.time if old_wh == 0 else last.time))
        if earlier_jump_wh and 0 <= change_wh + earlier_jump_wh <= rules.most_wh(uncounted_seconds, first):
            # It is back on its former course. A leap was booked as it stood, so its end is too.
            if earlier_jump_wh > 0:
                return _Crossing(change_wh, 0, Quality.HELD)
            return _Crossing(change_wh + earlier_jump_wh, 0, Quality.ESTIMATED)
        if change_wh < 0:  # A reset.
            return _Crossing(0, change_wh, unknown)
        if old_wh == 0:  # The zero was the glitch, and never a baseline.
            return _Crossing(0, 0, unknown)
        return _Crossing(change_wh, change_wh, Quality.HELD)  # A leap.

    imported = cross(last.import_wh, first.import_wh, earlier.import_wh)
    exported = cross(last.export_wh, first.export_wh, earlier.export_wh)
    end = replace(first, import_wh=last.import_wh + imported.advance_wh, export_wh=last.export_wh + exported.advance_wh)
    quality = max(imported.quality, exported.quality)
    open_slot, slots = share(state.open_slot, [last, *state.pending_samples, end], rules.calendar, at_best=quality)
    jump = LastJump(first.time, unseen_seconds, imported.jump_wh, exported.jump_wh)
    return CounterState(first, open_slot, last_jump=jump), slots
