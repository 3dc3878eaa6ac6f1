"""From the times on a file's clock to UTC, through the hours that clocks skip and repeat."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from peerwatt_files.time.series import Ints
from peerwatt_files.time.stamps import DAY


def format_time(seconds: int, zone: tzinfo = UTC) -> str:
    """Unix seconds as a message shows them, on the zone's clock."""
    return f"{datetime.fromtimestamp(int(seconds), zone):%Y-%m-%d %H:%M}"


def fixed_zone(offset: int) -> tzinfo:
    """A clock that is always this many seconds ahead of UTC."""
    return timezone(timedelta(seconds=offset))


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


def to_utc(zone: tzinfo, wall: Ints) -> tuple[Ints, Ints]:
    """Converts clock times that run oldest first to UTC. Also returns the indices of those that the zone skips."""
    utc, after = utc_candidates(zone, wall)
    skipped = np.flatnonzero(utc > after)
    taken: set[int] = set()
    latest: dict[int, int] = {}
    for i in np.flatnonzero(utc < after):
        time = int(wall[i])
        gone_back = time <= latest.get(time // DAY, time - 1)
        latest[time // DAY] = max(time, latest.get(time // DAY, time))
        if gone_back and (int(after[i]) not in taken or int(utc[i]) in taken):
            utc[i] = after[i]
        taken.add(int(utc[i]))
    return utc, skipped


def periods_to_wall(zone: tzinfo, midnights: Ints, wall: Ints, seconds: int) -> Ints:
    """On a day of 23 or 25 hours whose periods are numbered straight through, the clock's time for each."""
    wall, days = wall.copy(), np.unique(midnights)
    starts, ends = utc_candidates(zone, days)[0], utc_candidates(zone, days + DAY)[0]
    for changing in np.flatnonzero(ends - starts != DAY):
        today = midnights == days[changing]
        elapsed = wall[today] - days[changing]
        if elapsed.max() + seconds == ends[changing] - starts[changing]:
            times = (datetime.fromtimestamp(time, zone) for time in (starts[changing] + elapsed).tolist())
            wall[today] = [int(time.replace(tzinfo=UTC).timestamp()) for time in times]
    return wall


def _offset(zone: tzinfo, wall: int, fold: int) -> int:
    local = datetime.fromtimestamp(wall, UTC).replace(tzinfo=zone, fold=fold)
    return int((local.utcoffset() or timedelta()).total_seconds())
