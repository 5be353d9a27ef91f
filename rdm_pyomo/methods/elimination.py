"""Linear functions of the state, rewritten as functions of the inputs alone by adjoint solves.

The state x meets J·x = (0, u): the network's laws, then the inputs' definitions. For any y at all,
g·x = y·(0, u) + (g − yJ)·x. A y from the LU of J makes the last term tiny, and it is bounded, not dropped.
"""

from dataclasses import dataclass

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval, max_row_terms, sum_error, up
from rdm_pyomo.grid.equations import Coefficients
from rdm_pyomo.grid.powerflow import factorise


@dataclass(frozen=True, eq=False)
class Forms:
    """Each of some quantities is `constant + slopes · α` for a constant in its interval."""

    slopes: Floats
    constant: Interval

    def span(self) -> Interval:
        """The range over all α in [0, 1]."""
        falls, rises = np.minimum(self.slopes, 0).sum(axis=1), np.maximum(self.slopes, 0).sum(axis=1)
        error = sum_error(self.slopes.shape[1]) * (rises - falls)
        return self.constant + Interval.outward(falls - error, rises + error)


class Elimination:
    """Raises RuntimeError if the Jacobian is singular."""

    def __init__(self, laws: Coefficients, inputs: Coefficients) -> None:
        self._jacobian = Coefficients.stack(laws, inputs)
        self._first_input = laws.value.shape[0]
        self._transposed = self._jacobian.value.T.tocsr()
        self._lu = factorise(self._transposed)
        rounding = sum_error(max_row_terms(self._transposed) + 1)
        self._rounding = rounding
        self._doubt = self._jacobian.error + rounding * abs(self._jacobian.value)

    def state(self, inputs: Floats) -> Floats:
        """The state at these inputs, in plain floating point."""
        state: Floats = self._lu.solve(np.concatenate([np.zeros(self._first_input), inputs]), trans="T")
        return state

    def gradients(self, rows: Coefficients, sizes: Floats) -> tuple[Floats, Floats]:
        """G and e such that |rows·x − G·u| ≤ e wherever |x| ≤ sizes. `sizes` may have several columns."""
        wanted = rows.value.tocoo()
        adjoint = self._solve(rows.value.T.toarray())
        gradients = adjoint[self._first_input :].T.copy()
        residual = self._transposed @ adjoint
        residual[wanted.col, wanted.row] -= wanted.data
        error = np.abs(residual, out=residual).T @ sizes
        error += np.abs(adjoint, out=adjoint).T @ (self._doubt @ sizes)
        error += (rows.error + self._rounding * abs(rows.value)) @ sizes
        return gradients, up(error * (1 + sum_error(2 * len(sizes))))

    def _solve(self, right: Floats) -> Floats:
        return np.ascontiguousarray(self._lu.solve(right))

    def forms(self, weights: Coefficients, rows: Coefficients, sizes: Floats, inputs: Interval) -> Forms:
        """weights · rows · x in RDM form, with u = inputs.lo + α·inputs.width (1).

        Only the rows that the weights use are solved for.
        """
        used = np.union1d(weights.value.indices, weights.error.indices)
        gradients, error = self.gradients(rows[used], sizes)
        value, doubt, width = weights.value[:, used], weights.error[:, used], inputs.width
        rounding = sum_error(len(width) + max_row_terms(abs(value) + doubt) + 2)
        reach = np.abs(gradients) @ (np.abs(inputs.lo) + width)
        error = abs(value) @ (error + rounding * reach) + doubt @ (error + reach)
        constant = Interval.around(value @ (gradients @ inputs.lo), up(error * (1 + 2 * rounding)))
        gradients *= width
        return Forms(value @ gradients, constant)
