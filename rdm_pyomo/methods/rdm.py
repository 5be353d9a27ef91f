"""The default method: the condensed LP, re-centred each round."""

from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.sweep import Extremes, Sweep
from rdm_pyomo.lp.threads import in_order
from rdm_pyomo.methods.box import Box, Contradiction, reconcile
from rdm_pyomo.methods.condensed import Condensed
from rdm_pyomo.methods.hook import Constrain
from rdm_pyomo.methods.problem import Problem

# The share of a width that may be given away to save solves.
_ROUND_GAP = 0.1
_VOLTAGE_GAP = 0.005
_OTHER_GAP = 0.02
_NEGLIGIBLE = 1e-12  # pu; a range that the output's rounding hides
_GRACE_SECONDS = 1.0


class RdmContractor:
    """A round bounds only the phasors that the remainders depend on. The rest are bounded at the end."""

    def __init__(self, problem: Problem, budget: Budget, constrain: Constrain | None = None) -> None:
        self._problem, self._budget, self._constrain = problem, budget, constrain
        self._centre = problem.solved
        self._round: Condensed | None = None
        self.model: Any = None
        quantities, meters = problem.quantities, problem.meters
        metered = quantities.products_in(meters.indices(Part.P, Part.Q))
        phasors = [
            quantities.voltage[quantities.legs],
            quantities.voltage[metered],
            quantities.current[metered],
        ]
        phasors += [meters.indices(Part.MAGNITUDE, Part.ANGLE), problem.emfs]
        self._watched = Entries.of(np.unique(np.concatenate(phasors)), Part.MAGNITUDE, Part.ANGLE)

    def contract(self, box: Box) -> Box:
        return self._sweep(box, self._watched, np.full(len(self._watched), _ROUND_GAP))

    def widths(self, box: Box) -> list[Floats]:
        """Another round gains only as far as the LP's columns and rows have shrunk."""
        assert self._round
        return [self._round.implied(box, of).width for of in (self._problem.inputs, self._round.meters)]

    def finish(self, box: Box) -> Box:
        quantities, wanted = self._problem.quantities, self._problem.targets
        products = quantities.products_in(wanted.indices(Part.P, Part.Q))
        phasors = [wanted.indices(Part.MAGNITUDE, Part.ANGLE), quantities.voltage[products]]
        phasors.append(quantities.current[products[products >= len(quantities.legs)]])
        polar = Entries.of(np.unique(np.concatenate(phasors)), Part.MAGNITUDE, Part.ANGLE)
        targets = Entries.join(polar, wanted).distinct()
        sizes = Entries(np.where(targets.part == Part.ANGLE, Part.MAGNITUDE, targets.part), targets.index)
        targets = targets[~(box[sizes].largest <= _NEGLIGIBLE)]  # such as the currents of unloaded spurs
        is_voltage = (targets.part <= Part.ANGLE) & ~np.isin(targets.index, quantities.current)
        gaps = np.where(is_voltage & (targets.part == Part.MAGNITUDE), _VOLTAGE_GAP, _OTHER_GAP)
        return self._sweep(box, targets, gaps)

    def _sweep(self, box: Box, targets: Entries, gaps: Floats) -> Box:
        budget = self._budget
        if budget.spent(_GRACE_SECONDS) and self._round:
            return box
        self._round = lp = Condensed(self._problem, box, self._centre, self._constrain)
        self.model = lp.instance
        sweep = Sweep(lp.instance, lp.program, budget)
        if (proof := sweep.proof_of_emptiness(budget.remaining + _GRACE_SECONDS)) is not None:
            raise Contradiction(lp.evidence(proof))

        def begin(block: Indices) -> tuple[Indices, Interval, Extremes] | None:
            if budget.spent(_GRACE_SECONDS):
                return None
            forms = lp.forms(targets[block])
            extra = lp.program.matrix.shape[1] - forms.slopes.shape[1]  # the user's own variables
            slopes = np.pad(forms.slopes, ((0, 0), (0, extra))) if extra else forms.slopes
            return block, forms.constant, sweep.begin(slopes, gaps[block], forms.constant.width + _NEGLIGIBLE)

        lower, upper, points = np.full(len(targets), -np.inf), np.full(len(targets), np.inf), []
        budget.expect(len(targets))
        for block, constant, extremes in filter(None, in_order(begin, list(lp.blocks(targets)))):
            ranges = sweep.complete(extremes).ranges + constant
            lower[block], upper[block] = ranges.lo, ranges.hi
            points += extremes.points
            budget.advance(len(block))
        self._centre = lp.state(np.mean(points, axis=0) if points else np.full(len(lp.columns), 0.5))

        linear, polar = Interval(lower, upper), np.isin(targets.part, (Part.MAGNITUDE, Part.ANGLE))
        for chosen in (polar, ~polar):  # the powers' remainders shrink with the phasors
            box = reconcile(
                lp.linearisation.narrow(box, targets[chosen], linear[chosen]), self._problem.quantities
            )
        return box
