"""Solving a sparse system for many right-hand sides at once. Callers check the residual.

SuperLU takes the right-hand sides one at a time. SciPy's kernel for Y += A·X goes through the rows in order,
so with Y and X as one array it is a forward substitution on all of them, and ten times faster.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices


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


def _updates(triangle: Any, pivots: Floats) -> Any:
    """In place: what each unknown takes from the others, once its row is divided by its pivot."""
    rows = np.repeat(np.arange(len(pivots)), np.diff(triangle.indptr))
    triangle.data *= (triangle.indices != rows) / -pivots[rows]
    triangle.eliminate_zeros()
    return triangle


def _reversed(triangle: Any) -> Any:
    """With the unknowns in reverse order, a back substitution runs forward too."""
    last = triangle.shape[0] - 1
    turned = triangle.data[::-1].copy(), last - triangle.indices[::-1], triangle.nnz - triangle.indptr[::-1]
    return sparse.csr_array(turned, triangle.shape)


class Substitution:
    def __init__(self, lu: Any) -> None:
        lower, upper = lu.L.tocsr(), lu.U.tocsr()
        self._lu: Any = None if KERNEL_WORKS else lu  # it reserves many times the memory of its factors
        self._pivots = upper.diagonal()
        # With the pivots D taken out, L·U = D·(D⁻¹LD)·(D⁻¹U), and both triangles have a unit diagonal.
        lower.data *= self._pivots[lower.indices]
        self._forward = _updates(lower, self._pivots)
        self._backward = _reversed(_updates(upper, self._pivots))
        self._row_order = lu.perm_r.copy()  # a view would keep all of `lu`
        #: where each unknown is in a solution
        self.places = lu.shape[0] - 1 - lu.perm_c

    def solve(self, rows: Indices, columns: Indices, entries: Floats, count: int) -> Floats:
        """The solutions, as columns, for `count` right-hand sides that have these distinct entries."""
        values = np.zeros((len(self.places), count))
        if self._lu:
            values[rows, columns] = entries
            values[self.places] = self._lu.solve(values)
            return values
        rows = self._row_order[rows]
        values[rows, columns] = entries / self._pivots[rows]
        _substitute(self._forward, values)
        values = values[::-1].copy()
        _substitute(self._backward, values)
        return values

    def solve_transposed(self, right: Floats) -> Floats:
        """For one right-hand side, with the unknowns in their own order."""
        if self._lu:
            return np.asarray(self._lu.solve(right, trans="T"))
        values = np.empty((len(right), 1))
        values[self.places, 0] = right
        for triangle in self._transposed:
            values = values[::-1].copy()
            _substitute(triangle, values)
        return (values[::-1, 0] / self._pivots)[self._row_order]

    @cached_property
    def _transposed(self) -> list[Any]:
        return [_reversed(triangle.T.tocsr()) for triangle in (self._backward, self._forward)]
