"""Linear functions of the state, rewritten as functions of the inputs alone by adjoint solves.

The state x meets J·x = (0, u): the network's laws, then the inputs' definitions. For any y at all,
g·x = y·(0, u) + (g − yJ)·x. A y from the LU of J makes the last term tiny, and it is bounded, not dropped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval, max_row_terms, sum_error, up
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.powerflow import factorise
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.substitution import Substitution
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_CACHED_NUMBERS = 2**18


@dataclass(frozen=True, eq=False)
class Forms:
    """Each of some quantities is `constant + slopes · α` for a constant in its interval."""

    slopes: Floats
    constant: Interval


class Elimination:
    """Raises RuntimeError if the Jacobian is singular."""

    def __init__(self, laws: Coefficients, inputs: Coefficients) -> None:
        self.jacobian = jacobian = Coefficients.stack(laws, inputs)
        self._first_input = laws.value.shape[0]
        self._solver = Substitution(factorise(jacobian.value.T))
        self._input_places = self._solver.places[self._first_input :]
        jacobian = jacobian[np.argsort(self._solver.places)]  # in the order of the adjoint solutions
        self._transposed = jacobian.value.T.tocsr()
        self._rounding = sum_error(max_row_terms(self._transposed) + 1)
        self._doubt = jacobian.error + self._rounding * abs(jacobian.value)

    def state(self, inputs: Floats) -> Floats:
        """The state at these inputs, in plain floating point."""
        return self._solver.solve_transposed(np.concatenate([np.zeros(self._first_input), inputs]))

    def gradients(self, rows: Coefficients, sizes: Floats) -> tuple[Floats, Floats]:
        """G and e such that |rows·x − G·u| ≤ e wherever |x| ≤ sizes. `sizes` may have several columns."""
        count, doubt = rows.value.shape[0], self._doubt @ sizes
        gradients = np.empty((count, len(sizes) - self._first_input), order="F")  # as the solves give them
        error = (rows.error + self._rounding * abs(rows.value)) @ sizes
        step, wanted = max(_CACHED_NUMBERS // len(sizes), 16), rows.value.tocoo()
        wanted.sum_duplicates()  # which also sorts the entries by row
        for first in range(0, count, step):
            some, own = slice(first, first + step), slice(*np.searchsorted(wanted.row, [first, first + step]))
            states, targets, entries = wanted.col[own], wanted.row[own] - first, wanted.data[own]
            adjoint = self._solver.solve(states, targets, entries, min(step, count - first))
            gradients[some] = adjoint[self._input_places].T
            residual = self._transposed @ adjoint
            residual[states, targets] -= entries
            error[some] += np.abs(residual, out=residual).T @ sizes + np.abs(adjoint, out=adjoint).T @ doubt
        return gradients, up(error * (1 + sum_error(2 * len(sizes))))

    def forms(self, weights: Coefficients, rows: Coefficients, sizes: Floats, inputs: Columns) -> Forms:
        """weights · rows · x in RDM form (1), in the α of the `inputs`.

        Only the rows that the weights use are solved for.
        """
        used = np.union1d(weights.value.indices, weights.error.indices)
        gradients, error = self.gradients(rows[used], sizes)
        starts, steps = Interval.of(inputs.sides.lo), inputs.steps
        return rdm_forms(weights.columns(used), gradients, error, starts, steps, abs(steps).sum(axis=1))


def rdm_forms(
    weights: Coefficients, gradients: Floats, error: Floats, starts: Interval, steps: Any, spans: Floats
) -> Forms:
    """weights · (gradients · u ± error) as forms in g, if u = start + steps·g and |steps|·|g| ≤ spans."""
    value, doubt = weights.value, weights.error
    rounding = sum_error(2 * len(starts) + steps.shape[1] + max_row_terms(abs(value) + doubt) + 2)
    sizes = np.abs(gradients) @ np.column_stack([starts.largest + spans, (starts - starts.mid).largest])
    reach, error = sizes[:, 0], error + sizes[:, 1]
    error = abs(value) @ (error + rounding * reach) + doubt @ (error + reach)
    constant = Interval.around(value @ (gradients @ starts.mid), up(error * (1 + 2 * rounding)))
    return Forms(value @ (gradients @ steps), constant)


def _linear_laws(problem: Problem) -> Coefficients:
    """The network's laws, and then that each θ is real."""
    size = problem.equations.size
    imaginary = sparse.eye_array(
        len(problem.figures), 2 * size, k=size + problem.equations.figure_states.start
    )
    return Coefficients.stack(problem.feeder.real_laws, Coefficients.exact(imaginary))


def tangent_laws(problem: Problem, linearisation: Linearisation) -> Coefficients:
    """What a small step of the real state keeps at zero."""
    return Coefficients.stack(_linear_laws(problem), linearisation.departure_rows)


def eliminate(problem: Problem, linearisation: Linearisation) -> Elimination:
    """Its u holds the linear parts of `problem.inputs`, and then the `departure_rows`."""
    inputs = Coefficients.stack(linearisation.rows(problem.inputs), linearisation.departure_rows)
    return Elimination(_linear_laws(problem), inputs)


#: Adds to a round's Pyomo instance, given the round's box and a way to write quantities in its α.
Extension = Callable[[Any, Box, Callable[[Entries], Forms]], None]
