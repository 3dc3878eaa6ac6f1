"""From the times on a file's clock to UTC, through the hours that clocks skip and repeat."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from peerwatt_files.time.series import Bools, Ints
from peerwatt_files.time.stamps import DAY


def format_time(seconds: int, zone: tzinfo = UTC) -> str:
    """Unix seconds as a message shows them, on the zone's clock."""
    return f"{datetime.fromtimestamp(int(seconds), zone):%Y-%m-%d %H:%M}"


def fixed_zone(offset: int) -> tzinfo:
    """A clock that is always this many seconds ahead of UTC."""
    return timezone(timedelta(seconds=offset))


def zone_name(fixed: tzinfo) -> str:
    """The name by which a user gives a clock that never changes. In these names the sign is reversed."""
    hours = round(_offset(fixed, 0, 0) / 3600)
    return f"Etc/GMT{-hours:+}" if hours else "UTC"


def standard_time(zone: tzinfo, wall: int) -> tzinfo:
    """The zone without its summer time."""
    return fixed_zone(min(_offset(zone, wall + days * DAY, 0) for days in (-180, -90, 0, 90)))


def utc_candidates(zone: tzinfo, wall: Ints) -> tuple[Ints, Ints]:
    """Each time in UTC by the offsets before and after a change.

    They are equal on ordinary days. The first is earlier in a repeated hour, and later in a skipped one.
    """
    days, day_of = np.unique(wall // DAY, return_inverse=True)
    at_start = np.array([_offset(zone, day * DAY - 1, 0) for day in days.tolist()], dtype=np.int64)
    at_end = np.array([_offset(zone, (day + 1) * DAY, 1) for day in days.tolist()], dtype=np.int64)
    before, after = wall - at_start[day_of], wall - at_end[day_of]
    for i in np.flatnonzero(before != after):
        before[i], after[i] = (wall[i] - _offset(zone, int(wall[i]), fold) for fold in (0, 1))
    return before, after


def to_utc(zone: tzinfo, wall: Ints) -> tuple[Ints, Bools]:
    """Converts clock times that run oldest first to UTC. Also marks those that the zone skips.

    A skipped time is read by the old clock. So is the moment at which the clocks go back, if more rows then fit.
    """
    utc, after = utc_candidates(zone, wall)
    skipped = utc > after
    for day in np.unique(wall[utc < after] // DAY).tolist():
        near = np.flatnonzero((wall >= day * DAY) & (wall <= (day + 1) * DAY))
        attempts = (_through_repeat(zone, wall[near] - shift) + shift for shift in (0, 1))
        utc[near] = max(attempts, key=lambda times: len(np.unique(times)))
    return utc, skipped


def _through_repeat(zone: tzinfo, wall: Ints) -> Ints:
    """A time in the repeated hour is in its second pass once the clock has been seen to go back."""
    utc, after = utc_candidates(zone, wall)
    taken, latest = set[int](), -1
    for i in np.flatnonzero(utc < after):
        if wall[i] <= latest and (int(after[i]) not in taken or int(utc[i]) in taken):
            utc[i] = after[i]
        latest = max(latest, int(wall[i]))
        taken.add(int(utc[i]))
    return utc


def to_wall(zone: tzinfo, utc: int) -> int:
    """What the zone's clock shows at a moment."""
    return int(datetime.fromtimestamp(utc, zone).replace(tzinfo=UTC).timestamp())


def changes(zone: tzinfo, first: int, last: int) -> list[tuple[int, int]]:
    """Where on the clock each skipped or repeated span starts, and its seconds: negative where they repeat."""
    days = np.arange(first // DAY, last // DAY + 2) * DAY
    found = []
    for day in days[:-1][np.diff(utc_candidates(zone, days - 1)[0]) != DAY].tolist():
        wall = np.arange(day - 3600, day + DAY, 900)
        jumps = np.subtract(*utc_candidates(zone, wall))
        found += [(int(wall[i]), int(jumps[i])) for i in np.flatnonzero(jumps)[:1]]
    return found


def periods_to_wall(zone: tzinfo, midnights: Ints, wall: Ints, seconds: int) -> Ints:
    """On a day of 23 or 25 hours whose periods are numbered straight through, the clock's time for each."""
    wall, days = wall.copy(), np.unique(midnights)
    starts, ends = utc_candidates(zone, days)[0], utc_candidates(zone, days + DAY)[0]
    for changing in np.flatnonzero(ends - starts != DAY):
        today = midnights == days[changing]
        elapsed = wall[today] - days[changing]
        if elapsed.max() + seconds == ends[changing] - starts[changing]:
            wall[today] = [to_wall(zone, time) for time in (starts[changing] + elapsed).tolist()]
    return wall


def _offset(zone: tzinfo, wall: int, fold: int) -> int:
    local = datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone, fold=fold)
    return int((local.utcoffset() or timedelta()).total_seconds())
