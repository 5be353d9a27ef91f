"""Local times in a named zone, and which of its two meanings a time in the repeated hour has."""

from datetime import timedelta, tzinfo

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.formats.series.shelf import Integers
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
    """From UTC, by the rule before a change of the clocks and by the one after.

    The first is greater in a repeated hour, less in one that is left out, and otherwise the same.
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


def folds(walls: Integers, values: Floats, is_doubtful: np.ndarray, is_end: np.ndarray) -> Integers:
    """FIRST, SECOND or UNKNOWN for each of one meter's stamps, from the order of its rows in one file."""
    found = np.where(is_doubtful & ~is_end, UNKNOWN, SECOND)
    _, first_seen = np.unique(walls[is_end | ~is_doubtful], return_index=True)
    advances = np.diff(first_seen)
    if (advances < 0).any() and (advances > 0).any():
        return found
    doubtful = np.flatnonzero(is_doubtful)
    for run in np.split(doubtful, np.flatnonzero(np.diff(doubtful) > 1) + 1):
        run = run[::-1] if (advances < 0).any() else run
        (steps_back,) = np.nonzero(np.diff(walls[run]) < 0)
        if len(steps_back) == 1:
            found[run] = np.arange(len(run)) > steps_back[0]
        elif not len(steps_back):  # sorted by the clock: each time is followed by its repeat
            _, starts, counts = np.unique(walls[run], return_index=True, return_counts=True)
            first, second = run[starts[counts == 2]], run[starts[counts == 2] + 1]
            is_pair = (values[first] != values[second]) | (counts[~is_end[run[starts]]] == 2).all()
            is_pair &= ~is_end[first] | (values[first] != values[second])
            found[first[is_pair]], found[second[is_pair]] = FIRST, SECOND
    return found


def repeats(walls: Integers, values: Floats, is_doubtful: np.ndarray) -> np.ndarray:
    """The positions of doubtful stamps that have more different values than the meter's other stamps do."""
    if len(np.unique(walls[is_doubtful])) == is_doubtful.sum():
        return np.zeros(0, np.intp)
    order = np.lexsort((values, walls))
    is_new_time = np.r_[True, np.diff(walls[order]) != 0]
    starts = np.flatnonzero(is_new_time)
    counts = np.add.reduceat(is_new_time | np.r_[True, np.diff(values[order]) != 0], starts, dtype=int)
    latest = np.maximum.reduceat(order, starts)
    ordinary = counts[~is_doubtful[latest]]
    return latest[is_doubtful[latest] & (counts > (np.median(ordinary) if len(ordinary) else 1))]
