"""The magnitudes and angles of the anchors, from the least values of their parts along a few directions."""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.linear.enclosure import evaluate
from rdm_pyomo.lp.threads import in_order
from rdm_pyomo.methods.rdm.hulls.axes import Axes
from rdm_pyomo.methods.rdm.hulls.lagrangian import Lagrangian, Lumps
from rdm_pyomo.methods.rdm.hulls.polytopes import vertices
from rdm_pyomo.methods.rdm.hulls.regions import Regions
from rdm_pyomo.methods.rdm.sectors import SIDES, Sectors
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_BLOCK = 128  # sides that are bounded together


class Anchors:
    """A difference of two nodes need not be a phasor of the problem, so anchors have a box of their own.

    It holds each anchor on its axis.
    """

    def __init__(self, problem: Problem, axes: Axes, regions: Regions) -> None:
        self._problem, self._axes, self._regions = problem, axes, regions
        self._every = np.arange(len(regions.anchor_axes))
        self._transfer, self._lumps = (
            axes.transfer(regions.anchors, regions.anchor_axes),
            _lumps(problem, axes, regions),
        )
        # Each search starts where the last one ended.
        self._multipliers = np.zeros((SIDES, len(self._every), self._lumps.sums.shape[0]), complex)

    def enclosed(self, box: Box) -> Box:
        """The anchors' box, from their nodes' alone."""
        rows, axes, size = self._regions.anchors, self._regions.anchor_axes, self._problem.equations.size
        parts = evaluate(rows.split(), Interval.join(box.re[:size], box.im[:size]))
        turned = Rectangle(parts[: len(axes)], parts[len(axes) :]) * Rectangle.turn(-axes)
        anchors = Box(turned.re, turned.im, turned.magnitude(), turned.angle(), parts[:0], parts[:0])
        single = np.flatnonzero(np.diff(rows.value.indptr) == 1)  # whose one weight is 1
        nodes = rows.value[single].indices
        anchors = anchors.narrowed_part(Part.MAGNITUDE, single, box.magnitude[nodes])
        return anchors.narrowed_part(Part.ANGLE, single, box.angle[nodes] - axes[single])

    def narrow(self, anchors: Box, box: Box, states: Rectangle) -> Box:
        """The anchors' box, given the problem's `box` and its `states` on their axes."""
        axes, legs = self._axes, self._problem.quantities.legs
        laws = vertices(box.magnitude[axes.across], box.angle[axes.across] - axes.of_legs, box.powers[legs])
        lagrangian = Lagrangian(self._lumps, laws, states[axes.inputs[len(legs) :]])
        # Plain interval arithmetic comes first, since sectors cannot narrow an arc of half a turn or more.
        plain = self._transfer.ranges(states[axes.inputs])
        anchors = anchors.narrowed_phasors(self._every, plain)
        anchors = anchors.narrowed_part(Part.MAGNITUDE, self._every, anchors.phasors.magnitude())
        anchors = anchors.narrowed_part(Part.ANGLE, self._every, anchors.phasors.angle())
        sectors = Sectors(anchors, self._every, 0)
        turns, least = sectors.sides(), np.empty(SIDES * len(sectors.index))
        side, number = np.indices(turns.shape).reshape(2, -1)

        def bound(some: slice) -> Floats:
            anchor = sectors.index[number[some]]
            targets, place = (self._transfer[anchor], turns.ravel()[some]), (side[some], anchor)
            self._multipliers[place] = lagrangian.search(*targets, self._multipliers[place])
            return lagrangian.lower_bounds(*targets, self._multipliers[place])

        blocks = [slice(first, first + _BLOCK) for first in range(0, len(least), _BLOCK)]
        for some, found in zip(blocks, in_order(bound, blocks), strict=True):
            least[some] = found
        # Multipliers that did worse than none at all are a poor start for the next search.
        astray = ~(least >= (plain[sectors.index] * Rectangle.of(turns)).re.lo.ravel())
        self._multipliers[side[astray], sectors.index[number[astray]]] = 0
        return sectors.narrow_by_sides(anchors, least.reshape(turns.shape))


def _lumps(problem: Problem, axes: Axes, regions: Regions) -> Lumps:
    """The legs that follow one anchor share a multiplier, those that draw apart from those that feed."""
    quantities = problem.quantities
    powers, anchor = problem.rows.box.powers[quantities.legs], np.full(quantities.phasor_count, -1)
    anchor[regions.phasors] = regions.anchor
    of_leg = np.unique(2 * anchor[axes.across] + (powers.re.mid < 0), return_inverse=True)[1]

    def by_lump(values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, (of_leg, quantities.legs)))

    sums = by_lump(np.ones(len(of_leg)))
    shares = axes.loads / (sums @ axes.loads)[of_leg]
    weights = shares * np.exp(1j * np.arctan2(powers.im.mid, powers.re.mid))
    voltages = quantities.phasors[axes.across].combined(by_lump(weights * np.exp(-1j * axes.of_legs)))
    return Lumps(of_leg, sums, by_lump(shares), weights, axes.transfer(voltages))
