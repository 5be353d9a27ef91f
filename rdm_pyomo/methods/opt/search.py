"""Pushing quantities to their extremes with the local solver, and keeping the feasible points."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.opt.nlp import LocalSolver
from rdm_pyomo.methods.opt.objective import Objective, PhasorRows
from rdm_pyomo.problem.attained import TOLERANCE, Attained
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

LOWER, UPPER = 0, 1
_RESOLUTION = 1e-6  # pu; a narrower range is lost in the solver's tolerance


class LocalSearch:
    """A target is a position in `problem.targets`. The box holds proved bounds, which set the scales."""

    def __init__(self, problem: Problem, box: Box, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._phasors = PhasorRows(problem.quantities)
        self._solver = LocalSolver(problem, self._phasors, budget)
        self.instance = self._solver.instance
        self.outer = box[problem.targets]
        self.attained = Attained(problem, box)
        #: every solve starts here: amid the rows, which suits an interior-point method better than a vertex
        self.centre = problem.solved
        emf = Objective(self._phasors, Part.RE, problem.emfs[0], self.centre, 1.0)
        middle, _ = self._solver.minimise(emf, 0.0, self.centre)
        if self.attained.offer(middle):
            self.centre = middle
        else:
            self.attained.offer(self.centre)
        # The angle of a phasor that may be zero has no extremes.
        undefined = (problem.targets.part == Part.ANGLE) & ~(self.outer.width < np.pi)
        self.searchable = (self.outer.width > _RESOLUTION) & ~undefined

    def gaps(self) -> Floats:
        """By side and target: how far the points fall short of the proved bound, as a share of its width."""
        inner = self.attained.values
        gaps = np.array([inner.lo - self.outer.lo, self.outer.hi - inner.hi])
        return np.maximum(gaps - TOLERANCE, 0) / self.outer.width

    def push(self, target: int, side: int) -> bool:
        """Whether a local extreme was found."""
        entry = self._problem.targets[target]
        part, index, outer = int(entry.part), int(entry.index), self.outer[target]
        objective = Objective(self._phasors, part, index, self.centre, float(outer.hi))
        weight = (1 if side == LOWER else -1) / float(outer.width)
        state, converged = self._solver.minimise(objective, weight, self.centre)
        self._budget.solves += 1
        return self.attained.offer(state) and converged
