"""Local times in the nights when clocks change.

When clocks go back, an hour of local times comes twice: the first pass and the second. A wall time is what
the local clock shows.
"""

from datetime import timedelta, tzinfo

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.times import DAY, MICROSECOND, wall_time

FIRST, SECOND, UNKNOWN = 0, 1, -1
#: Europe's clocks all go back at 01:00 UTC, so the hour that repeats tells the zone.
EUROPEAN = {
    "Europe/Berlin": "Central European",
    "Europe/London": "Western European",
    "Europe/Helsinki": "Eastern European",
}
#: One zone for each other night and hour in which clocks go back. These hours do not tell the zone.
ELSEWHERE = (
    *("America/New_York", "America/Havana", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "Atlantic/Azores", "Africa/Cairo", "Asia/Beirut", "Australia/Sydney"),
)


def offsets(zone: tzinfo, walls: Integers) -> tuple[Integers, Integers]:
    """The offsets of wall times from UTC, by the rule before a change of the clocks and by the rule after.

    The first is greater in a repeated hour and less in an hour that is left out. Otherwise they are equal.
    """

    def offset(wall: int, fold: int) -> int:
        return (zone.utcoffset(wall_time(wall).replace(fold=fold)) or timedelta()) // MICROSECOND

    days, day_of = np.unique(walls // DAY, return_inverse=True)
    ends = [(offset(day * DAY - 1, 0), offset(day * DAY + DAY - 1, 1)) for day in days.tolist()]
    before, after = np.array(ends, np.int64).reshape(-1, 2)[day_of].T.copy()
    for k in np.flatnonzero(before != after).tolist():
        # The end of the repeated hour belongs to it too, since a meter may write it for both hours.
        before[k], after[k] = (
            max(offset(int(walls[k]) - tick, 0) for tick in (0, 1)),
            offset(int(walls[k]), 1),
        )
    return before, after


def passes(walls: Integers, values: Floats, in_repeated_hour: np.ndarray, is_end: np.ndarray) -> Integers:
    """FIRST, SECOND or UNKNOWN for each of one channel's stamps, from the order of its rows in one file.

    `is_end` marks the full hour that ends the repeated one, which a meter may write once or twice.
    """
    found = np.where(in_repeated_hour & ~is_end, UNKNOWN, SECOND)
    _, first_seen = np.unique(walls[is_end | ~in_repeated_hour], return_index=True)
    advances = np.diff(first_seen)
    if (advances < 0).any() and (advances > 0).any():
        return found  # the rows are in no order of time, so their order tells nothing
    positions = np.flatnonzero(in_repeated_hour)
    for stretch in np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1):
        stretch = stretch[::-1] if (advances < 0).any() else stretch
        (steps_back,) = np.nonzero(np.diff(walls[stretch]) < 0)
        if len(steps_back) == 1:
            found[stretch] = np.arange(len(stretch)) > steps_back[0]
        elif not len(steps_back):  # sorted by the clock: each time is followed by its repeat
            _, starts, counts = np.unique(walls[stretch], return_index=True, return_counts=True)
            first, second = stretch[starts[counts == 2]], stretch[starts[counts == 2] + 1]
            is_pair = (values[first] != values[second]) | (counts[~is_end[stretch[starts]]] == 2).all()
            is_pair &= ~is_end[first] | (values[first] != values[second])
            found[first[is_pair]], found[second[is_pair]] = FIRST, SECOND
    return found


def repeats(walls: Integers, values: Floats, in_repeated_hour: np.ndarray) -> np.ndarray:
    """The positions of stamps in a repeated hour that have more values than the channel's other stamps."""
    if len(np.unique(walls[in_repeated_hour])) == in_repeated_hour.sum():
        return np.zeros(0, np.intp)
    order = np.lexsort((values, walls))
    is_new_time = np.r_[True, np.diff(walls[order]) != 0]
    starts = np.flatnonzero(is_new_time)
    counts = np.add.reduceat(is_new_time | np.r_[True, np.diff(values[order]) != 0], starts, dtype=int)
    latest = np.maximum.reduceat(order, starts)
    ordinary = counts[~in_repeated_hour[latest]]
    return latest[in_repeated_hour[latest] & (counts > (np.median(ordinary) if len(ordinary) else 1))]
