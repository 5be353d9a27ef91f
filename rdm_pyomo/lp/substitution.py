"""Solving a sparse system for many right-hand sides at once. Callers check the residual.

SuperLU takes the right-hand sides one at a time. SciPy's kernel for Y += A·X goes through the rows in order,
so with Y and X as one array it is a forward substitution on all of them, and ten times faster.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats


def _substitute(triangle: Any, values: Floats) -> None:
    from scipy.sparse._sparsetools import csr_matvecs

    rows, flat = len(values), values.reshape(-1)
    csr_matvecs(rows, rows, values.shape[1], triangle.indptr, triangle.indices, triangle.data, flat, flat)


def _kernel_works() -> bool:
    """It is private to SciPy, so it is tried before it is relied on."""
    values = np.ones((3, 2))
    try:
        _substitute(sparse.eye_array(3, k=-1, format="csr"), values)
    except (ImportError, TypeError, ValueError):
        return False
    return values.tolist() == [[1, 1], [2, 2], [3, 3]]


KERNEL_WORKS = _kernel_works()


class Substitution:
    def __init__(self, lu: Any) -> None:
        self._lu = lu
        self._scale = 1 / lu.U.diagonal()[:, None]
        self._forward = -sparse.csr_array(sparse.tril(lu.L, -1))
        # With the unknowns in reverse order, the back substitution runs forward too.
        upper = sparse.csr_array(sparse.triu(lu.U, 1)) * -self._scale
        self._backward = sparse.csr_array(upper)[::-1, ::-1]
        self._row_order, self._column_order = lu.perm_r, lu.shape[0] - 1 - lu.perm_c

    def solve(self, right: Any) -> Floats:
        """The solutions, as columns, for a COO matrix of right-hand sides with no duplicate entries."""
        if not KERNEL_WORKS:
            return np.ascontiguousarray(self._lu.solve(right.toarray()))
        values = np.zeros(right.shape)
        values[self._row_order[right.row], right.col] = right.data
        _substitute(self._forward, values)
        values = np.multiply(values[::-1], self._scale[::-1], order="C")
        _substitute(self._backward, values)
        return values.take(self._column_order, axis=0)
