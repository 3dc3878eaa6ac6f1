"""Weighs whether a file's clock follows its zone through summer time, or stays on standard time all year."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt_files.tables.columns import Column
from peerwatt_files.time import clock
from peerwatt_files.time.series import Floats, Ints, distinct_times, usual_step
from peerwatt_files.time.stamps import DAY

# What a column has in the hour that spring skips: values of its own, zeros or copies that only fill the rows, or the
# zeros that it has at that time on other days too.
_Spring = Literal["readings", "filler", "idle"]


def find_zone(columns: Sequence[Column]) -> tzinfo | None:
    """The zone of the clock of one table's columns, or None if neither the file nor the user names one."""
    first = columns[0]
    given = first.document.options.timezone
    zone = first.stated_zone or (ZoneInfo(given) if given else None)
    if zone is None or first.axis.has_offsets:
        return zone
    readings = [_readings(column, zone) for column in columns]
    step = usual_step(max((wall for wall, _ in readings), key=len))
    if not 0 < step <= 3600:
        return zone
    spring, repeated, once = dict[_Spring, int](), False, list[int]()
    for start, seconds in clock.changes(zone, min(w.min() for w, _ in readings), max(w.max() for w, _ in readings)):
        for wall, values in readings:
            if seconds > 0 and (held := _in_skipped(wall, values, start, seconds, step)):
                spring.setdefault(held, start)
            elif seconds < 0:
                passes = _passes(wall, start, -seconds, step)
                repeated, once = repeated or passes > 1, once + [start] * (passes == 1)
    if repeated or not (spring or once):
        return zone
    standard = clock.standard_time(zone, [*spring.values(), *once][0])
    # Where a day runs across the columns, its 24 hours are there whatever the clock did.
    is_idle = set(spring) == {"idle"} and first.position is not None
    if "readings" not in spring and not (is_idle and once):
        if once and not spring:
            first.document.note(
                f"{clock.format_time(once[0])} comes twice in {zone} but once in the file, which leaves a gap; "
                f"if its clock never changes, give --timezone {clock.zone_name(standard)}."
            )
        return zone
    missing = f"{clock.format_time(spring.get('readings') or spring['idle'])} does not exist in {zone} but has a value"
    if step == 3600 and not once:
        raise first.document.error(
            f"{missing}, and one row does not show that the file's clock stays on {standard} all year; "
            f"if it does, give --timezone {clock.zone_name(standard)}, and otherwise remove that row"
        )
    first.document.note(
        f"{missing}, so the file's clock was taken to stay on {standard} all year; "
        "--timezone names another, such as UTC."
    )
    return standard


def _readings(column: Column, zone: tzinfo) -> tuple[Ints, Floats]:
    """The clock times that have a value, in order, and those values."""
    index = np.flatnonzero(~np.isnan(column.values))
    axis = column.axis.take(index)
    wall = axis.wall
    if axis.period_days is not None and axis.lengths is not None:
        wall = clock.periods_to_wall(zone, axis.period_days, wall, int(axis.lengths[0]))
    order = np.argsort(wall, kind="stable")
    return wall[order], column.values[index[order]]


def _in_skipped(wall: Ints, values: Floats, start: int, seconds: int, step: int) -> _Spring | None:
    """None unless the skipped span has rows throughout. Either of its ends may stand for the other."""
    if len(distinct_times(wall[(wall >= start) & (wall <= start + seconds)])) < 0.75 * (seconds // step + 1):
        return None
    before, within, after = (values[(wall - start) // seconds == n] for n in (-1, 0, 1))
    inner = values[(wall > start) & (wall < start + seconds)] if step < seconds else within
    if not inner.any() or (step >= seconds and not after.any()):
        on_other_days = values[((wall - start) % DAY < seconds) & (abs(wall - start) > DAY // 2)]
        return "filler" if np.count_nonzero(usual := np.append(on_other_days, before)) > 0.8 * len(usual) else "idle"
    is_copy = np.ptp(values) > 0 and any(np.array_equal(within, other) for other in (before, after))
    return "filler" if is_copy else "readings"


def _passes(wall: Ints, start: int, seconds: int, step: int) -> int:
    """How often the rows run through a repeated span: 0 where they do not reach across it."""
    around = wall[(wall >= start - seconds) & (wall <= start + 2 * seconds)]
    if len(distinct_times(around)) < 3 * seconds // step:
        return 0
    return 2 if len(around) - len(distinct_times(around)) >= seconds / step / 2 else 1
