"""The default method: the condensed LP, re-centred each round."""

from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import proves_empty
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.sweep import SimplexSweep
from rdm_pyomo.methods.box import Box, Contradiction, reconcile
from rdm_pyomo.methods.condensed import Condensed
from rdm_pyomo.methods.hook import Constrain
from rdm_pyomo.methods.problem import Problem

# The share of a width that may be given away to save solves.
_ROUND_GAP = 0.1
_VOLTAGE_GAP = 0.005
_OTHER_GAP = 0.02
_GRACE_SECONDS = 1.0


class RdmContractor:
    """A round bounds only the phasors that the remainders depend on. The rest are bounded once, at the end."""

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
        is_voltage = (targets.part <= Part.ANGLE) & ~np.isin(targets.index, quantities.current)
        gaps = np.where(is_voltage & (targets.part == Part.MAGNITUDE), _VOLTAGE_GAP, _OTHER_GAP)
        return self._sweep(box, targets, gaps)

    def _sweep(self, box: Box, targets: Entries, gaps: Floats) -> Box:
        budget = self._budget
        if budget.spent(_GRACE_SECONDS) and self._round:
            return box
        self._round = lp = Condensed(self._problem, box, self._centre, self._constrain)
        self.model = lp.instance
        session = Session(lp.instance)
        ray = session.infeasibility_ray(budget.remaining + _GRACE_SECONDS)
        for multipliers in () if ray is None else (ray, -ray):
            if proves_empty(lp.program, multipliers):
                raise Contradiction(lp.evidence(multipliers))

        sweep = SimplexSweep(lp.program, session, budget)
        lower, upper, centres = np.full(len(targets), -np.inf), np.full(len(targets), np.inf), []
        budget.expect(len(targets))
        for block in lp.blocks(targets):
            if budget.spent(_GRACE_SECONDS):
                break
            forms = lp.forms(targets[block])
            extra = lp.program.matrix.shape[1] - forms.slopes.shape[1]
            ranges, centre = sweep.extremes(np.pad(forms.slopes, ((0, 0), (0, extra))), gaps[block])
            ranges = ranges + forms.constant
            lower[block], upper[block] = ranges.lo, ranges.hi
            centres += [] if centre is None else [centre]
            budget.advance(len(block))
        if centres:
            self._centre = lp.state(np.mean(centres, axis=0))

        linear, polar = Interval(lower, upper), np.isin(targets.part, (Part.MAGNITUDE, Part.ANGLE))
        for chosen in (polar, ~polar):  # the powers' remainders shrink with the phasors
            box = reconcile(
                lp.linearisation.narrow(box, targets[chosen], linear[chosen]), self._problem.quantities
            )
        return box
