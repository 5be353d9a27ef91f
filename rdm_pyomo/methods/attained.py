"""Inner bounds: the values that quantities take in power flows which meet every row and the prior."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.methods.box import Box
from rdm_pyomo.methods.problem import Problem

TOLERANCE = 1e-9  # pu or radians; no float meets an exact row exactly


class Attained:
    """The least and greatest value so far of each of the problem's targets. Empty until a point is found."""

    def __init__(self, problem: Problem, box: Box) -> None:
        """Angles are taken on the turn that the box has them on."""
        self._problem, self._outer = problem, box[problem.targets]
        self._inputs = problem.measured[problem.inputs]
        prior = Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE)
        self._rows = Entries.join(problem.entries, prior)
        self._allowed = Interval.join(problem.values, problem.prior.magnitude, problem.prior.angle)
        self.values = Interval(np.full(len(self._outer), np.inf), np.full(len(self._outer), -np.inf))
        self.points = 0

    def offer(self, guess: Complexes) -> bool:
        """Take in the power flow of the guess's loads and EMFs, if it is feasible."""
        problem = self._problem
        inputs = np.clip(
            self._evaluate(guess, problem.inputs, self._inputs), self._inputs.lo, self._inputs.hi
        )
        legs = len(problem.quantities.legs)
        p, q, magnitude, angle = np.split(inputs, [legs, 2 * legs, 2 * legs + len(problem.emfs)])
        try:
            state = power_flow(problem.equations, p + 1j * q, magnitude * np.exp(1j * angle))
        except InputError:
            return False
        rows = self._evaluate(state, self._rows, self._allowed)
        if not np.all((self._allowed.lo - TOLERANCE <= rows) & (rows <= self._allowed.hi + TOLERANCE)):
            return False
        found = self._evaluate(state, problem.targets, self._outer)
        self.values = Interval(np.minimum(self.values.lo, found), np.maximum(self.values.hi, found))
        self.points += 1
        return True

    def _evaluate(self, state: Complexes, entries: Entries, near: Interval) -> Floats:
        values = self._problem.quantities.evaluate(state, entries)
        turns = np.round((np.nan_to_num(near.mid, posinf=0, neginf=0) - values) / (2 * np.pi))
        return values + np.where(entries.part == Part.ANGLE, 2 * np.pi * turns, 0)
