"""The default method: the condensed LP, re-centred each round."""

from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.condensation import Block
from rdm_pyomo.linear.elimination import Extension
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.sweep import NEGLIGIBLE, Extremes, Sweep
from rdm_pyomo.lp.threads import in_order
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.methods.rdm.hulls.contractor import Hulls
from rdm_pyomo.methods.rdm.hulls.prospects import promising
from rdm_pyomo.methods.rdm.instance import for_its_user
from rdm_pyomo.methods.rdm.sectors import Sectors
from rdm_pyomo.problem.box import Box, Contradiction, reconcile
from rdm_pyomo.problem.problem import Problem

# The share of a width that may be given away to save work.
_ROUND_GAP = 0.05
_VOLTAGE_GAP = 0.005
_OTHER_GAP = 0.02
_GRACE_SECONDS = 1.0  # past the time limit, for bounds that need no LP
_LARGE_REMAINDER = 0.1  # over the widths of the legs' powers; from here on their hulls repay the work


class RdmContractor:
    """A round bounds only the phasors that the remainders depend on. The rest are bounded at the end."""

    def __init__(self, problem: Problem, budget: Budget, extend: Extension | None = None) -> None:
        self._problem, self._budget, self._extend = problem, budget, extend
        self._centre = problem.solved
        self._hulls: Hulls | None = None
        self.model: Any = None

    def contract(self, box: Box) -> Box:
        self._instantiate(box)
        quantities, subjects = self._problem.quantities, self._lp.subjects
        products = quantities.products_in(subjects.indices(Part.P, Part.Q))
        phasors = [
            quantities.voltage[quantities.legs],
            quantities.voltage[products],
            quantities.current[products],
        ]
        watched = _polar([*phasors, subjects.indices(Part.MAGNITUDE, Part.ANGLE), self._problem.emfs])
        terms = Entries.of(quantities.term_phasors, Part.RE, Part.IM)
        watched = Entries.join(watched, terms, Entries.of(self._problem.figures, Part.RE))
        box = self._bound(box, watched, np.full(len(watched), _ROUND_GAP))
        box = self._round_corners(box, watched, _ROUND_GAP)
        box = self._through_hulls(box)
        alphas = np.mean(self._points, axis=0) if self._points else np.full(len(self._lp.columns), 0.5)
        self._centre = self._problem.usable_centre(self._lp.state(alphas))
        return box

    def widths(self, box: Box) -> list[Floats]:
        """Another round gains only as far as the LP's columns and rows have shrunk."""
        widths = [self._lp.implied(box, of).width for of in (self._problem.inputs, self._lp.meters)]
        return [*widths, self._lp.linearisation.departure_ranges(box).width]

    def finish(self, box: Box) -> Box:
        if self._budget.spent(_GRACE_SECONDS):
            return box
        self._instantiate(box)
        quantities, wanted = self._problem.quantities, self._problem.targets
        products = quantities.products_in(wanted.indices(Part.P, Part.Q))
        phasors = [wanted.indices(Part.MAGNITUDE, Part.ANGLE), quantities.voltage[products]]
        phasors.append(quantities.current[products[products >= len(quantities.legs)]])
        targets = Entries.join(_polar(phasors), wanted).distinct()
        sizes = Entries(np.where(targets.part == Part.ANGLE, Part.MAGNITUDE, targets.part), targets.index)
        targets = targets[~(box[sizes].largest <= NEGLIGIBLE)]  # such as the currents of unloaded spurs
        is_voltage = np.isin(targets.index, quantities.current, invert=True) & _is_polar(targets)
        gaps = np.where(is_voltage & (targets.part == Part.MAGNITUDE), _VOLTAGE_GAP, _OTHER_GAP)
        # Against the clock, voltages come first, though that repeats some adjoint solves.
        for now in (is_voltage, ~is_voltage) if self._budget.remaining < np.inf else (slice(None),):
            box = self._bound(box, targets[now], gaps[now])
        return self._round_corners(box, wanted, _OTHER_GAP)

    def _instantiate(self, box: Box) -> None:
        # Most first rounds shrink the prior so far that the next ones have no corners worth cutting.
        arguments = self._problem, box, self._centre, self._extend, self.model is not None
        self._lp = lp = Condensed(*arguments)
        # An LP can take tens of megabytes, so it is built again if asked for; but a user's hook runs once.
        self.model = partial(for_its_user, lp) if self._extend else partial(_instance, arguments)
        self._points: list[Floats] = []
        self._sweep = self._checked_sweep(lp, self._budget.remaining + _GRACE_SECONDS)

    def _checked_sweep(self, lp: Condensed, seconds: float) -> Sweep:
        """What bounds the targets, unless the LP is proved empty within so many seconds."""
        sweep = Sweep(lp.instance, lp.program, self._budget)
        if (proof := sweep.proof_of_emptiness(seconds)) is not None:
            raise Contradiction(lp.evidence(proof))
        return sweep

    def _bound(self, box: Box, targets: Entries, gaps: Floats) -> Box:
        linearisation, polar = self._lp.linearisation, _is_polar(targets)
        linear = self._ranges(linearisation.weights(targets), gaps)
        # A power's remainder shrinks with its phasors, and a leg's current with its power in turn.
        for chosen in (polar, ~polar, targets.part >= Part.P, targets.part >= Part.P):
            if chosen.any():
                box = linearisation.narrow(box, targets[chosen], linear[chosen])
                box = reconcile(box, self._problem.quantities)
        return box

    def _round_corners(self, box: Box, targets: Entries, gap: float) -> Box:
        quantities, sectors = self._problem.quantities, Sectors(box, targets.indices(Part.MAGNITUDE), gap)
        if not len(sectors.phasors) or self._budget.spent():
            return box
        weights = sectors.weights(quantities.phasor_count)
        return reconcile(
            sectors.narrow(box, self._ranges(weights, np.full(len(sectors.phasors), gap))), quantities
        )

    def _through_hulls(self, box: Box) -> Box:
        """Only if the remainders are large, and the LP has failed to halve them."""
        problem, lp = self._problem, self._lp
        powers = Entries.of(problem.quantities.legs, Part.P, Part.Q)
        own = problem.rows.box[powers].width.sum()
        before, after = (lp.implied(each, powers).width.sum() - own for each in (lp.box, box))
        stalled = after > max(_LARGE_REMAINDER * own, before / 2)
        if not stalled or self._budget.spent() or not promising(problem, box):
            return box
        self._hulls = self._hulls or Hulls(problem, box, self._budget)
        return self._hulls.contract(box)

    def _ranges(self, weights: Coefficients, gaps: Floats) -> Interval:
        """Proved ranges of weighted sums of the phasors' parts; unbounded for those that time ran out on."""
        lp, sweep, budget = self._lp, self._sweep, self._budget

        def begin(block: Block) -> tuple[Indices, Interval, Extremes] | None:
            if budget.spent(_GRACE_SECONDS):
                return None
            targets, constant = lp.condensation.targets(weights[block.targets], block.zone)
            targets = targets.padded(lp.program.matrix.shape[1])  # for the user's own variables
            return block.targets, constant, sweep.begin(targets, gaps[block.targets], constant.width)

        lower, upper = np.full(len(gaps), -np.inf), np.full(len(gaps), np.inf)
        budget.expect(len(gaps))
        for block, constant, extremes in filter(None, in_order(begin, lp.condensation.blocks(weights))):
            ranges = sweep.complete(extremes).ranges + constant
            lower[block], upper[block] = ranges.lo, ranges.hi
            self._points += extremes.means
            budget.advance(len(block))
        return Interval(lower, upper)


def _polar(phasors: list[Indices]) -> Entries:
    return Entries.of(np.unique(np.concatenate(phasors)), Part.MAGNITUDE, Part.ANGLE)


def _is_polar(entries: Entries) -> np.ndarray:
    return np.isin(entries.part, (Part.MAGNITUDE, Part.ANGLE))


def _instance(arguments: tuple[Any, ...], proved: Box) -> Any:
    with np.errstate(all="ignore"), threadpool_limits(1):
        return for_its_user(Condensed(*arguments), proved)
