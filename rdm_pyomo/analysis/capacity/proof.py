"""The proof that every size in a range keeps the limits, in every state that the readings allow.

The size is one more input of the changed network. Within the remainders that hold over the whole range, each
limited phasor is then an affine function of it. A magnitude is convex in such a function, so its excess over
a limit lies below the chord between the excesses that are proved at the range's two ends. Every size up to
where that chord reaches zero is safe.

Two linearisations share the work. The screen, about today's state, serves every site and size. Its remainders
are large, so it only clears the limits that are far off. The rest are linearised again, near the capacity.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rdm_pyomo.analysis.capacity.flows import LARGEST_KW, Flows
from rdm_pyomo.analysis.capacity.limits import LOWER, KeptLimits, Limit
from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.changes.changed import Changed
from rdm_pyomo.estimation.changes.link import Link
from rdm_pyomo.estimation.changes.linked import Linked
from rdm_pyomo.estimation.changes.response import Dependence
from rdm_pyomo.estimation.changes.today import Today
from rdm_pyomo.estimation.limits.verdicts import UNDECIDED, VIOLATED
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.problem.box import Box

_SCREEN_GAP, _CLOSE_GAP = 0.03, 0.003  # of a width
_WORTH_A_PASS = 0.02  # of the size: after so large a gain, the shorter range that is left may gain more
_MOST_SUBSETS = 12  # of several sites, about which one range of sizes is linearised
_LIKELY_SUBSETS = 4
_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)


class ProvedRange(NamedTuple):
    """What was proved of one range of sizes, in kW."""

    safe: float  # every size from the range's start up to this is
    limit: Limit | None  # the one that is reached first; None if no power flow could be enclosed
    expected: float  # where that limit would be reached if the range went on; not proved


class _Linearised(NamedTuple):
    """Some of the limited quantities, about one centre."""

    linked: Linked
    quantities: Indices
    response: Dependence


class Prover:
    """Proves ranges of sizes safe, for some sites in one case of today's estimate.

    A mask `used` picks one of the sites, or several that share one size. One site alone has exactly the size.
    Of several, each has any part of it, independently of the others.
    """

    def __init__(self, today: Today, changed: Changed, limits: KeptLimits, sites: int) -> None:
        """The last `sites` of the changed network's additions are the sites."""
        self._today, self._limits, self._link = today, limits, Link(today.problem, changed)
        self._sites, self._first_site = sites, len(changed.additions) - sites
        self._flows, self._start = self.flows_from(today.centre), self._starting_box()
        centre, sizes, everything = self._flows.without_sites, self._link.sizes, np.arange(len(limits))
        linked = Linked(today, self._link, self._start, sizes.mid, centre)
        response = linked.response(limits.rows(everything, centre), _SCREEN_GAP)
        self._screen, self._without_sites = _Linearised(linked, everything, response), linked.enclose(sizes)

        excess, is_violated = self._judged_without_sites()
        #: by side and quantity, the limits that are proved to hold without the sites; only these are kept
        self._kept = limits.exists & (excess <= 0)
        self._margins = np.where(self._kept, excess - limits.excess_in(centre), -np.inf)
        places = zip(*np.nonzero(limits.exists & ~self._kept), strict=True)
        #: the verdict on each of the other limits, the worst first
        self.broken = {
            limits.named(*place): VIOLATED if is_violated[place] else UNDECIDED
            for place in sorted(places, key=lambda place: (not is_violated[place], -excess[place]))
        }

    def flows_from(self, state: Complexes) -> Flows:
        """The exact power flows that follow from one state of today."""
        return Flows(self._link, self._limits, state, self._sites)

    def expected(self, used: np.ndarray) -> float:
        """A guess at the size to be proved: the capacity of today's centre, within narrowed limits."""
        sizes = self._linear_sizes(used, self._limits.excess_in(self._flows.without_sites) + self._margins)
        guess = min(float(sizes.min()), LARGEST_KW)
        return self._flows.capacity(self._subsets(used, sizes, guess), guess, self._margins)

    def likely(self, flows: Flows, used: np.ndarray, guess: float) -> float:
        """The capacity of one state against all the limits; for several sites, with the worst subset on."""
        sizes = self._linear_sizes(used, self._limits.excess_in(flows.without_sites))
        return flows.capacity(self._subsets(used, sizes, guess), guess or min(float(sizes.min()), LARGEST_KW))

    def step(self, used: np.ndarray, start: float, aim: float, end: float) -> ProvedRange:
        """Prove as much as can be of the sizes from `start` to `end`. The proof is tightest near `aim`."""
        screen, sizes = self._screen, self._sizes(used, start, end)
        enclosure = screen.linked.enclose(sizes)
        if enclosure.rests_on_prior and start:
            # The sizes are too far from today's state, so this range gets a screen of its own.
            with suppress(NetworkError, RuntimeError):  # there is no power flow, or a singular Jacobian
                screen = self._about(aim * used, np.ones_like(used), screen.quantities)
                enclosure = screen.linked.enclose(sizes)
        if enclosure.rests_on_prior:
            return ProvedRange(start, None, start)
        reached = self._chords(screen, enclosure.shifts, used, start, end)

        tried: list[Floats] = []
        enough = end  # a limit that is reached beyond this needs no closer look
        while reached.min() < enough and len(tried) < _MOST_SUBSETS and not self._today.budget.spent():
            worst = _place(reached, reached.argmin())
            kw = aim * self._worst_subset(used, *worst, aim)
            if any(np.array_equal(kw, each) for each in tried):
                break
            tried.append(kw)
            try:
                close = self._about(kw, used, np.flatnonzero((reached < enough).any(axis=0)))
            except (NetworkError, RuntimeError):  # that centre has no power flow, or a singular Jacobian
                break
            shifts = close.linked.shifts_from(screen.linked, enclosure.shifts)
            reached[:, close.quantities] = self._closer(
                close, shifts, used, reached[:, close.quantities], end
            )
            enough = min(enough, reached[worst])
        side, number = _place(reached, reached.argmin())
        least = float(reached[side, number])
        return ProvedRange(min(least, end), self._limits.named(side, number), least)

    def _about(self, kw: Floats, used: np.ndarray, quantities: Indices) -> _Linearised:
        """Linearise these quantities about the power flow in which the sites have these kW."""
        link, centre = self._link, self._flows.at(kw)
        is_on = np.append(np.ones(self._first_site, bool), used)[link.additions]
        idle = np.setdiff1d(link.added_legs, link.added_legs[is_on])
        linked = Linked(self._today, link, self._start, self._flows.sizes_at(kw), centre, idle)
        return _Linearised(
            linked, quantities, linked.response(self._limits.rows(quantities, centre), _CLOSE_GAP)
        )

    def _closer(
        self, close: _Linearised, shifts: Rectangle, used: np.ndarray, reached: Floats, end: float
    ) -> Floats:
        """Raise the sizes up to which the limits are proved to hold, which are `reached` so far.

        Each pass starts where the last one ended. Its range is shorter, so its remainders are smaller.
        """
        whole, everywhere = end, shifts
        while (start := float(reached.min())) < whole:
            if start >= end:  # the range was cut too short
                end, shifts = whole, everywhere
            shifts = close.linked.enclose(self._sizes(used, start, end), shifts).shifts
            found = self._chords(close, shifts, used, start, end)
            reached = np.maximum(reached, found if end == whole else np.minimum(found, end))
            gain = float(reached.min()) - start
            if start + gain < end and not gain > _WORTH_A_PASS * start:
                break
            end = min(end, start + 2 * gain)
        return reached

    def _chords(
        self, about: _Linearised, shifts: Rectangle, used: np.ndarray, start: float, end: float
    ) -> Floats:
        """By side, the size at which each quantity's chord reaches its limit.

        A size beyond `end` only shows that the limit holds up to `end`, and is otherwise a guess.
        """
        linked, which = about.linked, about.quantities
        remainders = linked.remainders(shifts, self._sizes(used, start, end))
        reach = about.response.reach(remainders)
        offsets = ((self._sizes(used, kw, kw) - linked.sizes)[remainders.additions] for kw in (start, end))
        first, last = (self._limits.excess(which, reach.over(each)) for each in offsets)
        share = Interval.of(-first) / (Interval.of(last) - first)
        sizes = np.fmax((share * (Interval.of(end) - start) + start).lo, start)
        sizes = np.where(
            last > 0, np.minimum(sizes, end), np.where(last > first, np.fmax(sizes, end), np.inf)
        )
        return np.where(self._kept[:, which], np.where(first <= 0, sizes, start), np.inf)

    def _sizes(self, used: np.ndarray, start: float, end: float) -> Interval:
        """The range of every addition's size, while the sites' size runs from `start` to `end`."""
        places = self._first_site + np.flatnonzero(used)
        kw = Interval.of(start if len(places) == 1 else 0.0, end)
        return self._link.sizes.replaced(places, kw / self._link.kw_per_size[places])

    def _slopes(self, used: np.ndarray) -> tuple[Complexes, Complexes]:
        """About today's state: each limited phasor, and its change for each kW at each used site."""
        remainders = self._screen.linked.remainders(self._without_sites.shifts, self._sizes(used, 0.0, 1.0))
        reach, is_site = self._screen.response.reach(remainders), remainders.additions >= self._first_site
        slopes = reach.slopes.mid[:, is_site] / self._link.kw_per_size[remainders.additions[is_site]]
        return _complex(reach.base.mid), _complex(slopes)

    def _linear_sizes(self, used: np.ndarray, excess: Floats) -> Floats:
        """By side, the size at which each limit would be reached if the magnitudes were linear in it."""
        along = self._slopes(used)[1].real
        rates = np.array([along.clip(0).sum(axis=1), (-along).clip(0).sum(axis=1)])
        return np.where(self._limits.exists & (rates > 0), -excess / rates, np.inf)

    def _subsets(self, used: np.ndarray, sizes: Floats, kw: float) -> list[np.ndarray]:
        """All the used sites, and the worst subsets for the few limits whose `sizes` are least."""
        subsets = {used.tobytes(): used}
        for place in np.argsort(sizes, axis=None)[: used.sum() - 1]:
            if len(subsets) <= _LIKELY_SUBSETS:
                subset = self._worst_subset(used, *_place(sizes, place), kw)
                subsets[subset.tobytes()] = subset
        return [subset for subset in subsets.values() if subset.any()]

    def _worst_subset(self, used: np.ndarray, side: int, number: int, kw: float) -> np.ndarray:
        """The sites that, at about this size, push one quantity furthest towards its limit."""
        if used.sum() == 1:
            return used
        base, slopes = (each[number] for each in self._slopes(used))
        directions = np.array([-1.0]) if side == LOWER else _DIRECTIONS
        pushes = (directions[:, None] * slopes).real
        best = ((directions * base).real + kw * pushes.clip(0).sum(axis=1)).argmax()
        subset = np.zeros(len(used), bool)
        subset[used] = pushes[best] > 0
        return subset

    def _starting_box(self) -> Box:
        """The changed network's starting box, with room for every site at its largest size."""
        link, after = self._link, self._link.after
        is_site = link.additions >= self._first_site
        most = LARGEST_KW / link.kw_per_size[link.additions[is_site]] * np.abs(link.directions[is_site])
        on_legs = np.bincount(link.added_legs[is_site], 2 * most, len(link.legs))
        room = np.zeros(len(after.inputs))
        room[: 2 * len(on_legs)] = np.tile(on_legs, 2)  # the inputs begin with the legs' p, and then their q
        ranges = after.rows.box[after.inputs] + Interval(-room, room)
        return starting_box(after, Box.whole(after.quantities).narrowed(after.inputs, ranges))

    def _judged_without_sites(self) -> tuple[Floats, np.ndarray]:
        """By side, how far each quantity may be past its limit with no site on, and if it certainly is."""
        (linked, everything, response), limits, sizes = self._screen, self._limits, self._link.sizes
        remainders = linked.remainders(self._without_sites.shifts, sizes)
        offsets = (sizes - linked.sizes)[remainders.additions]
        parts = response.reach(remainders).over(offsets)
        if len(near := np.flatnonzero(((limits.excess(everything, parts) > 0) & limits.exists).any(axis=0))):
            closer = linked.response(limits.rows(near, self._flows.without_sites), _CLOSE_GAP)
            parts = parts.narrowed(
                np.append(near, near + len(limits)), closer.reach(remainders).over(offsets)
            )
        return limits.excess(everything, parts), limits.are_broken(everything, parts)


def _place(table: Floats, position: int | np.integer) -> tuple[int, int]:
    """The side and the quantity at a position in a flattened table."""
    return divmod(int(position), table.shape[1])


def _complex(parts: Floats) -> Complexes:
    along, across = np.split(parts, 2)
    return np.asarray(along + 1j * across)
