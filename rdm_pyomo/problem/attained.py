"""Inner bounds: the values that quantities take in power flows which meet every row and the prior."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.powerflow import network_state, substituted
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

TOLERANCE = 1e-9  # pu or radians; rounding keeps a power flow from meeting a zero-width row exactly


class Attained:
    """The least and greatest value so far of each of the problem's targets. Empty until a point is found."""

    def __init__(self, problem: Problem, box: Box) -> None:
        """`box` has the outer bounds. Each angle is moved by whole turns to lie near its bound there."""
        self._problem, self._outer = problem, box[problem.targets]
        self._inputs = problem.rows.box[problem.inputs]
        prior = Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE)
        self._rows = Entries.join(problem.rows.entries, prior)
        self._allowed = Interval.join(problem.rows.values, problem.prior.magnitude, problem.prior.angle)
        self.values = Interval(np.full(len(self._outer), np.inf), np.full(len(self._outer), -np.inf))
        self.points = 0

    def offer(self, guess: Complexes) -> bool:
        """Solve the power flow of the guess's loads and EMFs, and keep its values if it meets every row."""
        problem = self._problem
        state = self._power_flow(guess)
        rows = evaluate_near(problem.quantities, state, self._rows, self._allowed)
        if not np.all((self._allowed.lo - TOLERANCE <= rows) & (rows <= self._allowed.hi + TOLERANCE)):
            return False
        found = evaluate_near(problem.quantities, state, problem.targets, self._outer)
        self.values = Interval(np.minimum(self.values.lo, found), np.maximum(self.values.hi, found))
        self.points += 1
        return True

    def _power_flow(self, guess: Complexes) -> Complexes:
        """The exact power flow nearest to a solver's guess.

        Any state that meets Kirchhoff's and Ohm's laws is the exact power flow of whatever its legs draw. The
        solver may have left those powers slightly outside their rows, so a fixed-point iteration brings them
        in.
        """
        equations, allowed = self._problem.equations, self._inputs
        inputs = evaluate_near(self._problem.quantities, guess, self._problem.inputs, allowed)
        powers, emfs, _ = self._problem.unpack(inputs.clip(allowed.lo, allowed.hi))
        state = guess.copy()
        state[equations.emf_states] = emfs
        state = network_state(equations, state)
        settled = substituted(equations, powers, state)
        return state if settled is None else settled


def evaluate_near(quantities: Quantities, state: Complexes, entries: Entries, near: Interval) -> Floats:
    """The entries' values in a state, with each angle moved by whole turns towards its interval in `near`."""
    values = quantities.evaluate(state, entries)
    turns = np.round((np.nan_to_num(near.mid, posinf=0, neginf=0) - values) / (2 * np.pi))
    return values + np.where(entries.part == Part.ANGLE, 2 * np.pi * turns, 0)
