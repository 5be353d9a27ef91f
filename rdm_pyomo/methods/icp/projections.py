"""Linear laws, each solved for each of its variables: the forward and backward steps of propagation."""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, max_row_terms, sum_error, up
from rdm_pyomo.grid.coefficients import Coefficients

_SLIGHT = 1e-6  # of a law's largest coefficient; solving for such a term only magnifies the others
_MAX_TERMS = 200  # solving a longer law for every term would cost the square of its length


class Projections:
    """Each target is its row of the matrix times the real variables, give or take its slack.

    The variables are known to lie within ± `sizes`, which fixes a bound on every rounding error in advance.
    """

    def __init__(self, targets: Indices, matrix: Any, slack: Floats, sizes: Floats) -> None:
        self._targets, self._matrix, self._magnitudes = targets, matrix, abs(matrix)
        self._known = Interval(-sizes, sizes)
        # In `narrow`, each of two products errs by less than this share of |matrix|·sizes, with its
        # operand's rounding and the sums that follow.
        rounding = sum_error(max_row_terms(matrix) + 4)
        self._slack = up((slack + 2 * rounding * (self._magnitudes @ sizes)) * (1 + rounding))

    @staticmethod
    def of_laws(laws: Coefficients, sizes: Floats) -> "Projections":
        """From complex laws A·z = 0. For any λ, z_k = z_k − λ·(A·z), and λ = 1/A_k all but cancels z_k."""
        terms, (equations, count) = laws.value.tocoo(), laws.value.shape
        largest = np.zeros(equations)
        np.maximum.at(largest, terms.row, np.abs(terms.data))
        short = np.diff(laws.value.indptr) <= _MAX_TERMS
        kept = (np.abs(terms.data) > _SLIGHT * largest[terms.row]) & short[terms.row]
        targets, rows = terms.col[kept], np.arange(kept.sum())
        own = sparse.csr_array((np.ones(len(rows)), (rows, targets)), shape=(len(rows), count))
        less = sparse.csr_array(
            (-1 / terms.data[kept], (rows, terms.row[kept])), shape=(len(rows), equations)
        )
        solved = Coefficients.stack(identity(count), laws).combined(sparse.hstack([own, less])).split()
        slack = Interval.of(sizes).mapped(solved.error).hi
        return Projections(np.concatenate([targets, count + targets]), solved.value, slack, sizes)

    def narrow(self, values: Interval) -> Interval:
        values &= self._known
        middle = self._matrix @ values.mid
        radius = self._magnitudes @ ((values.hi - values.lo) / 2) + self._slack
        return values.narrowed(self._targets, Interval(middle - radius, middle + radius))


def identity(count: int) -> Coefficients:
    return Coefficients.rounded(sparse.eye_array(count), 0)
