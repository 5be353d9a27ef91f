"""The modified Krawczyk operator on the weighted least-squares measurement equations.

About a centre, the state meets H·x = z for some z in [z]: the rows, widened by the linearisation's
remainders over the box X. For any matrix C, it then lies in K(X) = C·[z] + (I − C·H)·X. Here C is the
weighted least-squares gain, with the network's laws as exact rows. It is applied to each quantity directly,
which is tighter than evaluating the quantity on a box of states.
"""

import numpy as np
from scipy.linalg import pinvh

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import InputError
from rdm_pyomo.grid.powerflow import to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import rectangles
from rdm_pyomo.linear.elimination import Forms, eliminate
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds, lower_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.problem.box import Box, reconcile
from rdm_pyomo.problem.problem import Problem

_MAX_GAIN_NUMBERS = 2**23
_BLOCK_NUMBERS = 2**20
_POLAR = (Part.MAGNITUDE, Part.ANGLE)


class MkoContractor:
    """A round is one step X ← X ∩ K(X), and one Gauss-Newton step of the centre."""

    model = None
    feedback = 1.0

    def __init__(self, problem: Problem, budget: Budget) -> None:
        meters, inputs = len(problem.meters), len(problem.inputs) + 2 * len(problem.quantities.frames)
        if meters * (meters + inputs) > _MAX_GAIN_NUMBERS:
            raise InputError(
                f"mko needs a dense gain matrix, and {meters:,} meters on {inputs:,} unknowns make it too "
                "large; use the method rdm or icp"
            )
        self._problem, self._budget, self._centre = problem, budget, problem.solved
        self._watched = self._with_phasors(Entries.join(problem.inputs, problem.meters)).without(
            problem.inputs[problem.inputs.part >= Part.P]
        )
        self._watched = Entries.join(
            self._watched, Entries.of(problem.quantities.term_phasors, Part.RE, Part.IM)
        )

    def contract(self, box: Box) -> Box:
        return self._step(box, self._watched)

    def widths(self, box: Box) -> list[Floats]:
        return [box[self._watched[self._watched.part == part]].width for part in _POLAR]

    def finish(self, box: Box) -> Box:
        return self._step(box, self._with_phasors(self._problem.targets))

    def _with_phasors(self, entries: Entries) -> Entries:
        """The entries, and the polar parts that bound their remainders."""
        quantities = self._problem.quantities
        products = quantities.products_in(entries.indices(Part.P, Part.Q))
        currents = quantities.current[products[products >= len(quantities.legs)]]
        phasors = np.concatenate([entries.indices(*_POLAR), quantities.voltage[products], currents])
        return Entries.join(Entries.of(np.unique(phasors), *_POLAR), entries).distinct()

    def _step(self, box: Box, targets: Entries) -> Box:
        budget = self._budget
        if budget.spent():
            return box
        system = _LeastSquares(self._problem, box, self._centre)
        self._centre = self._problem.usable_centre(system.estimate())
        lower, upper = np.full(len(targets), -np.inf), np.full(len(targets), np.inf)
        order = np.argsort(targets.index, kind="stable")  # the parts of a phasor share adjoint solves
        budget.expect(len(targets))
        for block in np.array_split(order, 1 + len(order) * len(self._problem.inputs) // _BLOCK_NUMBERS):
            if budget.spent():
                break
            found = system.krawczyk(targets[block])
            lower[block], upper[block] = found.lo, found.hi
            budget.advance(len(block))
        for chosen in (polar := np.isin(targets.part, _POLAR), ~polar):
            box = system.linearisation.narrow(box, targets[chosen], Interval(lower, upper)[chosen])
            box = reconcile(box, self._problem.quantities)
        return box


class _LeastSquares:
    """The linearised rows, with the inputs' α as the unknowns. Each row's deviation is its width."""

    def __init__(self, problem: Problem, box: Box, centre: Complexes) -> None:
        self.linearisation = linearisation = Linearisation(problem.quantities, centre)
        self._phasors, self._sizes = problem.quantities.real_phasors, box.state_sizes(problem.equations)
        self._elimination = eliminate(problem, linearisation)
        self._inputs, meters = (
            linearisation.implied(box, entries, problem.rows.box[entries]).ordered()
            for entries in (problem.inputs, problem.meters)
        )
        self._inputs = Interval.join(self._inputs, linearisation.departure_ranges(box))
        forms = self._forms(problem.meters)
        rows = meters - forms.constant
        finite = np.isfinite(rows.width)
        self._meters = Program(forms.slopes[finite], rows[finite])
        scale = np.hypot(np.linalg.norm(self._meters.matrix, axis=1), self._meters.rows.width)
        matrix, deviations = self._meters.matrix / scale[:, None], self._meters.rows.width / scale
        self._gain = matrix.T @ pinvh(matrix @ matrix.T + np.diag(deviations**2)) / scale

    def estimate(self) -> Complexes:
        """The least-squares state for the middle of every row, kept within the inputs' rows."""
        alphas = 0.5 + self._gain @ (self._meters.rows.mid - self._meters.matrix.sum(axis=1) / 2)
        return to_complex(self._elimination.state(self._inputs.lo + alphas.clip(0, 1) * self._inputs.width))

    def krawczyk(self, entries: Entries) -> Interval:
        """K(X) for the entries' linear parts. The forms' constants hold the term (I − C·H)·X."""
        forms = self._forms(entries)
        gains = forms.slopes @ self._gain
        lower, upper = (s * lower_bounds(self._meters, s * forms.slopes, s * gains) for s in (1, -1))
        # Least squares spreads a meter's error over every load, so weights of zero are at times better.
        return (Interval(lower, upper) & box_bounds(forms.slopes)) + forms.constant

    def _forms(self, entries: Entries) -> Forms:
        weights = self.linearisation.weights(entries)
        return self._elimination.forms(weights, self._phasors, self._sizes, rectangles(self._inputs))
