"""Pairs of neighbours that cannot be on the same phase.

Two voltmeters that are close together on one phase read nearly the same, whatever happens upstream of them.
If at any time their readings differ by more than the cable between them can explain, the two legs *clash*:
at most one of them is in use.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from rdm_pyomo.analysis.phases.enclosure import Enclosure
from rdm_pyomo.arithmetic.interval import Indices, Interval

_NEIGHBOURS = 12  # of each doubted leg
_PAIRS_AT_ONCE = 512
_CERTAIN = -1  # stands for the leg of a voltmeter whose phase is not in doubt


class Neighbours:
    """The doubted legs that have voltmeters, each paired with the voltmeters that are nearest to it."""

    def __init__(self, enclosure: Enclosure) -> None:
        self._enclosure, network = enclosure, enclosure.network
        doubted = np.array(
            [leg for doubt in network.doubts if network.has_voltmeter(doubt) for leg in doubt.legs], np.intp
        )
        certain = np.flatnonzero(np.isfinite(network.readings.lo).any(axis=1) & ~network.is_on_lateral)
        #: for each voltmeter, its leg and its voltage
        self._legs = np.append(doubted, np.full(len(certain), _CERTAIN))
        self._voltages = np.append(network.leg_voltages[doubted], certain)
        pairs = _nearest_pairs(network.responses[self._voltages], len(doubted))
        self._batches = [
            (some, network.differences(*self._voltages[some.T]))
            for some in np.split(pairs, range(_PAIRS_AT_ONCE, len(pairs), _PAIRS_AT_ONCE))
            if len(some)
        ]
        #: for each leg, the legs that it clashes with, each with a time that proves it
        self._clashes: dict[int, dict[int, int]] = defaultdict(dict)

    def compare(self) -> None:
        """Looks for new clashes, with the enclosure's present bounds."""
        enclosure = self._enclosure
        is_certain = self._legs == _CERTAIN
        is_open = ~is_certain & ~enclosure.is_certain[self._legs]
        is_possible = is_certain | enclosure.is_possible[self._legs]
        read = Interval.where(
            is_certain[:, None], enclosure.read_sizes[self._voltages], enclosure.own_sizes[self._legs]
        )
        read = enclosure.as_read(read)
        for pairs, forms in self._batches:
            # Only readings that do not overlap can clash.
            is_wanted = is_possible[pairs].all(axis=1) & is_open[pairs].any(axis=1)
            is_wanted &= (read[pairs[:, 0]] & read[pairs[:, 1]]).empty.any(axis=1)
            is_wanted &= [second not in self._clashes[first] for first, second in self._legs[pairs].tolist()]
            if not is_wanted.any():
                continue
            first, second = pairs[is_wanted].T
            allowed = enclosure.magnitude_gaps(
                self._voltages[first], self._voltages[second], forms.rows(is_wanted)
            )
            gap = read[first] - read[second]
            excess = np.nan_to_num(np.fmax(gap.lo - allowed.hi, allowed.lo - gap.hi), nan=-1)
            for k in np.flatnonzero(excess.max(axis=1) > 0):
                one, other = int(self._legs[first[k]]), int(self._legs[second[k]])
                self._clashes[one][other] = self._clashes[other][one] = int(excess[k].argmax())

    def excluded(self) -> dict[int, int]:
        """The possible legs that clash with one that is surely in use, each with the time of that clash."""
        enclosure = self._enclosure
        return {
            leg: time
            for other, clashes in self._clashes.items()
            if other == _CERTAIN or enclosure.is_certain[other]
            for leg, time in clashes.items()
            if leg != _CERTAIN and enclosure.is_possible[leg]
        }

    def groups(self, legs: Indices) -> Iterator[tuple[tuple[int, ...], int]]:
        """Twos and threes of these legs that all clash with each other, each with the time of one clash."""
        given = set(legs.tolist())
        for leg in legs.tolist():
            others = given.intersection(self._clashes[leg])
            for other in sorted(each for each in others if each > leg):
                time, thirds = self._clashes[leg][other], others.intersection(self._clashes[other])
                if not thirds:
                    yield (leg, other), time
                yield from (((leg, other, third), time) for third in sorted(thirds) if third > other)


def _nearest_pairs(points: np.ndarray, count: int) -> Indices:
    """Each of the first `count` points with its nearest others. Each pair is listed once, in order."""
    if not count:
        return np.zeros((0, 2), np.intp)
    _, nearest = KDTree(points).query(points[:count], range(1, min(_NEIGHBOURS + 1, len(points)) + 1))
    pairs = np.column_stack([np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
