"""Tighter polar bounds for phasors with a wide arc.

A rectangle's corners overstate both the magnitude and the angle, and the excess feeds the next round's
remainders. So a wide arc is also bounded along the middles of three sectors, and across its two edges.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.problem.box import Box

_SECTORS = 3
_CUTS = _SECTORS + 2
# Both ends of each middle's range count, but only the outer end of an edge's.
_FROM_BELOW, _FROM_ABOVE = [*range(_SECTORS), _SECTORS], [*range(_SECTORS), _SECTORS + 1]
SIDES = len(_FROM_BELOW) + len(_FROM_ABOVE)


class Sectors:
    """For the phasors whose rectangle's corner adds more than `share` to the magnitude's width."""

    def __init__(self, box: Box, phasors: Indices, share: float) -> None:
        size, arc = box.magnitude[phasors], box.angle[phasors]
        excess = size.hi * (1 - np.cos(np.minimum(arc.width, np.pi) / 2))
        self.index = phasors[(excess > share * size.width) & (size.width > 1e-9)]
        arc = box.angle[self.index]
        self._sectors = arc.split(_SECTORS)
        self._angles = np.vstack([self._sectors.mid, arc.lo, arc.hi])
        #: the phasor of each row of `weights`
        self.phasors = np.tile(self.index, _CUTS)

    def weights(self, count: int) -> Coefficients:
        """Over the real and then imaginary parts of `count` phasors: parts along and across the angles."""
        cos, sin = np.cos(self._angles), np.sin(self._angles)
        along = (np.arange(_CUTS) < _SECTORS)[:, None]
        values = np.concatenate([np.where(along, cos, -sin).ravel(), np.where(along, sin, cos).ravel()])
        places = (
            np.tile(np.arange(len(self.phasors)), 2),
            np.concatenate([self.phasors, self.phasors + count]),
        )
        return Coefficients.rounded(sparse.csr_array((values, places), shape=(len(self.phasors), 2 * count)))

    def sides(self) -> Complexes:
        """By side and phasor U of `index`, a turn c for which the least Re(c·U) is wanted."""
        turns = np.exp(-1j * self._angles)
        turns[_SECTORS:] *= -1j
        return np.vstack([turns[_FROM_BELOW], -turns[_FROM_ABOVE]])

    def narrow_by_sides(self, box: Box, least: Floats) -> Box:
        """The box, given a lower bound for each of the `sides`."""
        lower, upper = np.full(self._angles.shape, -np.inf), np.full(self._angles.shape, np.inf)
        lower[_FROM_BELOW], upper[_FROM_ABOVE] = least[: len(_FROM_BELOW)], -least[len(_FROM_BELOW) :]
        return self.narrow(box, Interval(lower, upper))

    def narrow(self, box: Box, ranges: Interval) -> Box:
        """The box, given the range of each row of `weights`."""
        index, shape = self.index, self._angles.shape
        ranges = Interval(ranges.lo.reshape(shape), ranges.hi.reshape(shape))
        # The phasor lies in some sector, and there its magnitude is its part along the middle over a cosine.
        # No part of it, along any angle, exceeds its magnitude.
        sizes = ranges[:_SECTORS] / (self._sectors - self._angles[:_SECTORS]).cos()
        box = box.narrowed_part(
            Part.MAGNITUDE, index, Interval(ranges.lo[:_SECTORS].max(axis=0), sizes.hi.max(axis=0))
        )
        for cut in range(_SECTORS, _CUTS):
            turned = box.turned(index, self._angles[cut])
            turned = Rectangle(turned.re.ordered(), (turned.im & ranges[cut]).ordered())
            box = box.narrowed_part(Part.ANGLE, index, turned.angle() + self._angles[cut])
        return box
