"""The length of a meter's interval, inferred from the steps between its time stamps.

A long step has two explanations: rows are missing, or the meter was set to a longer interval. The first
leaves each reading's interval as it was and the second does not, so the mean power depends on which is true.
Where the stamps and the energies do not settle that, the interval is a range that covers both.
"""

from functools import lru_cache

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.formats.series.scratch import Integers
from rdm_pyomo.formats.times import MINUTE, SECOND

JITTER = 0.1  # the share of an interval by which a stamp may be early or late
_COMMON = 0.2  # the share of all steps that a length needs to count as the usual interval
_SEVERAL, _MANY = 3, 12  # equal steps in a row
_NEIGHBOURS = 6  # readings on each side of a stretch, with which its energy is compared


def rounded_steps(stamps: Integers) -> Integers:
    """The steps between stamps, without the seconds by which a meter's clock wanders."""
    steps = np.diff(stamps)
    grain = np.where(steps > 4.5 * MINUTE, 5 * MINUTE, np.where(steps > 50 * SECOND, MINUTE, SECOND))
    rounded = (steps + grain // 2) // grain * grain
    return np.where(np.abs(rounded - steps) <= np.minimum(JITTER * steps, MINUTE - SECOND), rounded, steps)


def usual_step(stamps: Integers) -> int | None:
    """The shortest step that is common, since gaps only make steps longer. Stamps must be in order."""
    if len(stamps) < 2:
        return None
    if is_regular(stamps):
        return _rounded_step(int(stamps[1] - stamps[0]))
    lengths, counts = np.unique(rounded_steps(stamps), return_counts=True)
    return int(lengths[np.argmax(counts >= min(_COMMON * counts.sum(), counts.max()))])


@lru_cache(maxsize=64)
def _rounded_step(step: int) -> int:
    return int(rounded_steps(np.array([0, step]))[0])


def is_regular(stamps: Integers) -> bool:
    return len(stamps) < 3 or bool((stamps[2:] - stamps[1:-1] == stamps[1] - stamps[0]).all())


def intervals_of_steps(stamps: Integers, energies: Floats, usual: int) -> tuple[Integers, Integers]:
    """For each step between stamps, the shortest and the longest interval that the meter may have had then.

    Args:
        stamps: Distinct times in order, of bad readings too.
        energies: For each step, the energy of the reading that belongs to it; NaN if that is bad.
        usual: The result of `usual_step`.
    """
    steps = rounded_steps(stamps)
    starts = np.flatnonzero(np.r_[True, np.diff(steps) != 0])  # of each stretch of equal steps
    counts, lengths = np.diff(np.r_[starts, len(steps)]), steps[starts]

    # Missing rows cannot explain these stretches, so each shows the meter's setting.
    least = lengths[counts >= _SEVERAL].min(initial=usual)
    is_setting = (lengths == usual) | (counts >= _MANY)
    is_setting |= (counts >= _SEVERAL) & ((lengths == least) | (lengths % least != 0))

    # Any other stretch has the setting before it or the one after it.
    settings, positions = lengths[is_setting], np.cumsum(is_setting)
    before = settings[np.maximum(positions - 1, 0)]
    after = settings[np.minimum(positions - is_setting, len(settings) - 1)]
    shortest = np.minimum(before, after)
    longest = np.clip(lengths, shortest, np.maximum(before, after))

    # But long steps that come in a row, or at either end of the data, may be a setting of their own.
    is_long = lengths > (1 + JITTER) * longest
    loses_rows = (is_long & (counts == 1)).any()
    is_at_end = np.isin(np.arange(len(starts)), (0, len(starts) - 1))
    for k in np.flatnonzero(is_long & ((counts > 1) | is_at_end)):
        has_grown = _has_grown(energies, starts[k], starts[k] + counts[k], lengths[k] / longest[k])
        if has_grown or counts[k] > 1:
            longest[k] = lengths[k]
        if has_grown and counts[k] >= _SEVERAL and not loses_rows:
            shortest[k] = lengths[k]
    return shortest.repeat(counts), longest.repeat(counts)


def repeated_steps(stamps: Integers) -> Integers:
    """The step between each two stamps if it equals the step before or after it, and otherwise 0."""
    steps = rounded_steps(stamps)
    is_same = steps[1:] == steps[:-1]
    return steps * (np.r_[False, is_same] | np.r_[is_same, False])


def _has_grown(energies: Floats, start: int, stop: int, ratio: float) -> bool:
    """Whether a stretch's energies are nearer to `ratio` times those around it than to the same."""
    around = np.r_[energies[max(start - _NEIGHBOURS, 0) : start], energies[stop : stop + _NEIGHBOURS]]
    inside, outside = (np.abs(each[~np.isnan(each)]) for each in (energies[start:stop], around))
    return bool(len(inside) and len(outside) and np.median(inside) > np.sqrt(ratio) * np.median(outside))
