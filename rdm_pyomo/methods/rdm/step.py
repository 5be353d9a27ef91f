"""Narrowing a box with one round's LP: steps 2 and 3 of the paper, for the quantities that are asked for."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.condensation import ZoneBlock
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.sweep import NEGLIGIBLE, Extremes, Sweep
from rdm_pyomo.lp.threads import in_order
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.methods.rdm.sectors import Sectors
from rdm_pyomo.problem.box import Box, reconcile

GRACE_SECONDS = 1.0  # past the time limit, for bounds that need no LP
_MOST_POWER_PASSES = 8
_POWER_GAIN = 0.1  # another pass follows while any power loses this share of its width
_LEAST_COEFFICIENT = 1e-6  # an α whose coefficients sum to less than this is taken to be in no constraint
_MANY_COLUMNS = 500  # from here on, most inputs are too small for any meter to narrow


class Step:
    """One round's LP and its solver, with a record of the approximate solutions found so far."""

    def __init__(self, lp: Condensed, sweep: Sweep, budget: Budget) -> None:
        self.lp, self.sweep, self._budget = lp, sweep, budget
        self._means: list[Floats] = []
        is_constrained = abs(lp.program.matrix).sum(axis=0)[: len(lp.columns)] > _LEAST_COEFFICIENT
        #: The range that each α has covered in those solutions. It starts empty, as [1, 0], except that an α
        #: in no constraint is known to cover all of [0, 1].
        self._reached = Interval(1.0 * is_constrained, 1.0 - is_constrained)

    def centre(self) -> Complexes:
        """The mean of the LP's solutions so far, as a state. The next round linearises about it."""
        return self.lp.state(
            np.mean(self._means, axis=0) if self._means else np.full(len(self.lp.columns), 0.5)
        )

    def bound(self, box: Box, targets: Entries, gaps: Floats) -> Box:
        """The box, with the targets narrowed by the LP.

        A target's gap is the share of its width by which its bounds may fall short of the LP's optimum.
        """
        lp, inputs = self.lp, self.lp.problem.inputs
        linear = Interval(np.full(len(targets), -np.inf), np.full(len(targets), np.inf))

        def solve(chosen: np.ndarray) -> None:
            found = self._ranges(lp.linearisation.weights(targets[chosen]), gaps[chosen])
            linear.lo[chosen], linear.hi[chosen] = found.lo, found.hi

        # In a large LP, the targets that are themselves inputs, such as the loads' powers, are solved last.
        # If the other targets' solutions have put an input at both ends of its range, the LP cannot narrow
        # it, and it is skipped.
        waiting = targets.among(inputs[inputs.part != Part.ANGLE])
        waiting &= (targets.part != Part.MAGNITUDE) & (len(lp.columns) > _MANY_COLUMNS)
        solve(~waiting)
        is_free = (self._reached.lo == 0) & (self._reached.hi == 1)
        if (waiting := waiting & ~targets.among(inputs[is_free[: len(inputs)]])).any():
            solve(waiting)
        return narrowed_by(lp.linearisation, box, targets, linear)

    def bound_in_sectors(self, box: Box, phasors: Indices, gap: float) -> Box:
        """Narrows those of the phasors whose angles are so wide that a rectangle overstates their size."""
        quantities, sectors = self.lp.problem.quantities, Sectors(box, phasors, gap)
        if not len(sectors.phasors) or self._budget.spent():
            return box
        ranges = self._ranges(sectors.weights(quantities.phasor_count), np.full(len(sectors.phasors), gap))
        return reconcile(sectors.narrow(box, ranges), quantities)

    def _ranges(self, weights: Coefficients, gaps: Floats) -> Interval:
        """Proved ranges of weighted sums of the phasors' parts; unbounded for those that time ran out on."""
        lp, sweep, budget = self.lp, self.sweep, self._budget

        def begin(block: ZoneBlock) -> tuple[Indices, Interval, Extremes] | None:
            """Writes the targets in one zone of the feeder in terms of α, and starts to bound them."""
            if budget.spent(GRACE_SECONDS):
                return None
            targets, constant = lp.condensation.targets(weights[block.targets], block.zone)
            targets = targets.padded(lp.program.matrix.shape[1])  # for the user's own variables
            return block.targets, constant, sweep.begin(targets, gaps[block.targets], constant.width)

        lower, upper = np.full(len(gaps), -np.inf), np.full(len(gaps), np.inf)
        budget.expect(len(gaps))
        for block, constant, extremes in filter(None, in_order(begin, lp.condensation.blocks(weights))):
            ranges = sweep.complete(extremes).ranges + constant
            lower[block], upper[block] = ranges.lo, ranges.hi
            self._means += extremes.means
            for hull in extremes.hulls:
                np.minimum(self._reached.lo, hull.lo[: len(lp.columns)], out=self._reached.lo)
                np.maximum(self._reached.hi, hull.hi[: len(lp.columns)], out=self._reached.hi)
            budget.advance(len(block))
        return Interval(lower, upper)


def narrowed_by(linearisation: Linearisation, box: Box, targets: Entries, linear: Interval) -> Box:
    """The box, narrowed by the ranges that the LP has proved.

    Each target is a linear function of the state plus a remainder. `linear` has the range of each linear
    function, and the remainders are bounded here from the box.
    """
    polar, powers = np.isin(targets.part, (Part.MAGNITUDE, Part.ANGLE)), targets.part >= Part.P
    if polar.any():
        box = linearisation.narrow(box, targets[polar], linear[polar])
    is_plain = ~polar & ~powers  # real and imaginary parts, which have no remainder
    box = reconcile(box.narrowed(targets[is_plain], linear[is_plain]), linearisation.quantities)
    # A power's remainder shrinks with its phasors, and a leg's current with its power in turn.
    targets, linear = targets[powers], linear[powers]
    for _ in range(_MOST_POWER_PASSES if len(targets) else 0):
        before = box[targets].width
        box = reconcile(linearisation.narrow(box, targets, linear), linearisation.quantities)
        if not (box[targets].width < (1 - _POWER_GAIN) * before - NEGLIGIBLE).any():
            break
    return box
