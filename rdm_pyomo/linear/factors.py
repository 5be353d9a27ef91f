"""The LU factors of a sparse matrix, for solving with many right-hand sides at once.

SuperLU takes right-hand sides one at a time. SciPy's kernel for Y += A·X goes through the rows in order, so
with Y and X as one array it is a forward substitution on all of them, and ten times faster.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from rdm_pyomo.arithmetic.interval import TINY, Floats, Indices, sum_error

_ORDERINGS_KEPT = 64


class _Triangle(NamedTuple):
    """A strictly triangular matrix N, by rows."""

    starts: Any
    columns: Any
    entries: Floats

    def reversed(self) -> "_Triangle":
        """With the unknowns in reverse order, so that a back substitution runs forward too."""
        last = len(self.starts) - 2
        return _Triangle(
            self.starts[-1] - self.starts[::-1], last - self.columns[::-1], self.entries[::-1].copy()
        )

    def magnitudes(self) -> "_Triangle":
        return _Triangle(self.starts, self.columns, np.abs(self.entries))

    def matrix(self) -> Any:
        return sparse.csr_array((self.entries, self.columns, self.starts), (len(self.starts) - 1,) * 2)

    def times(self, vector: Floats) -> Floats:
        sums: Floats = np.add.reduceat(np.append(self.entries * vector[self.columns], 0), self.starts[:-1])
        return np.where(self.starts[1:] > self.starts[:-1], sums, 0)


def _substitute_with_kernel(triangle: _Triangle, values: Floats, transposed: bool) -> None:
    from scipy.sparse._sparsetools import csc_matvecs, csr_matvecs

    size, flat = len(values), values.reshape(-1)
    (csc_matvecs if transposed else csr_matvecs)(size, size, len(flat) // size, *triangle, flat, flat)


def _kernel_works() -> bool:
    """It is private to SciPy, so it is tried before it is relied on."""
    below = _Triangle(np.array([0, 0, 1, 2]), np.array([0, 1]), np.ones(2))
    values = np.ones((3, 2))
    try:
        _substitute_with_kernel(below, values, False)
        _substitute_with_kernel(below.reversed(), values, True)
    except (ImportError, TypeError, ValueError):
        return False
    return values.tolist() == [[1, 1], [3, 3], [6, 6]]


KERNEL_WORKS = _kernel_works()


def _substitute(triangle: _Triangle, values: Floats, transposed: bool = False) -> Floats:
    """Solves (1 − N)·x = values, or the same with N transposed, in place. That N must be lower triangular."""
    if KERNEL_WORKS:
        _substitute_with_kernel(triangle, values, transposed)
    else:
        matrix = triangle.matrix().T if transposed else triangle.matrix()
        values[:] = spsolve_triangular((sparse.eye_array(len(values)) - matrix).tocsr(), values)
    return values


def solve_lower(lower: Any, values: Floats) -> Floats:
    """The x with x = values + lower·x, for a strictly lower triangular CSR matrix."""
    if not len(values):
        return values
    return _substitute(_Triangle(lower.indptr, lower.indices, lower.data), values.copy())


def _off_diagonal(factor: Any) -> tuple[_Triangle, Floats]:
    """For the transpose of one of SuperLU's factors: the N in D·(1 − N), and the diagonal D."""
    counts = np.diff(factor.indptr)
    rows = np.repeat(np.arange(len(counts)), counts)
    is_off = factor.indices != rows
    diagonal = factor.data[~is_off]
    if len(diagonal) < len(counts):
        raise RuntimeError("the matrix is singular")
    starts = factor.indptr - np.arange(len(counts) + 1, dtype=factor.indptr.dtype)
    return _Triangle(starts, factor.indices[is_off], factor.data[is_off] / -diagonal[rows[is_off]]), diagonal


def _superlu(matrix: Any, ordering: str) -> Any:
    return splu(matrix, ordering, relax=1, panel_size=1)  # feeders are nearly trees: supernodes only add fill


_orderings: dict[tuple[int, int], Indices] = {}


def _ordering(matrix: Any) -> Indices:
    """A place for each column that keeps the factors sparse. Finding it takes longer than factorising.

    It depends on the pattern alone, which recurs in every round and at every time, so it is kept. Of
    SuperLU's orderings, this one gives the least growth in `Factors.forward_error`.
    """
    matrix.sum_duplicates()
    key = matrix.shape[1], hash((matrix.indptr.tobytes(), matrix.indices.tobytes()))
    if (places := _orderings.get(key)) is None:
        if len(_orderings) >= _ORDERINGS_KEPT:
            _orderings.clear()
        places = _orderings[key] = _superlu(matrix, "MMD_ATA").perm_c.copy()
    return places


class Factors:
    """J = D·(1 − A)·(1 − B) to within rounding, once the rows and columns of J are put in another order.

    D is diagonal, A is lower triangular and B is upper triangular. Raises RuntimeError if J is singular.
    """

    def __init__(self, matrix: Any) -> None:
        transposed = matrix.T.tocsc()
        places = _ordering(transposed)
        lu = _superlu(transposed[:, np.argsort(places)], "NATURAL")
        self._lower, self._pivots = _off_diagonal(lu.U)
        self._upper = _off_diagonal(lu.L)[0]
        # SuperLU reserves many times the memory of its factors, and a view of these would keep it all.
        self._rows, self._columns = lu.perm_c[places], lu.perm_r.copy()
        last = len(self._pivots) - 1
        #: where each unknown is in a solution of `solve`, and of `solve_transposed`
        self.places, self.transposed_places = last - self._columns, last - self._rows

    @cached_property
    def _reversed_upper(self) -> _Triangle:
        return self._upper.reversed()

    @cached_property
    def _reversed_lower(self) -> _Triangle:
        return self._lower.reversed()

    def solve(self, rows: Indices, columns: Indices, entries: Floats, count: int) -> Floats:
        """The X with J·X = R, for the `count` right-hand sides R that have these distinct entries."""
        values, rows = np.zeros((len(self._pivots), count)), self._rows[rows]
        values[rows, columns] = entries / self._pivots[rows]
        return self._solved(values)

    def solve_transposed(self, rows: Indices, columns: Indices, entries: Floats, count: int) -> Floats:
        """The same for the transpose of J."""
        values = np.zeros((len(self._pivots), count))
        values[self._columns[rows], columns] = entries
        return self._solved_transposed(values)

    def solve_dense(self, right: Floats, transposed: bool = False) -> Floats:
        """The x with J·x = right, or with the transpose of J, in the order of J. `right` may have columns."""
        values = np.empty(right.shape)
        values[self._columns if transposed else self._rows] = right
        if transposed:
            found = self._solved_transposed(values.reshape(len(right), -1))[self.transposed_places]
        else:
            found = self._solved(values.reshape(len(right), -1) / self._pivots[:, None])[self.places]
        return found.reshape(right.shape)

    def _solved(self, values: Floats) -> Floats:
        return _substitute(self._reversed_upper, _substitute(self._lower, values)[::-1].copy())

    def _solved_transposed(self, values: Floats) -> Floats:
        values = _substitute(self._reversed_lower, _substitute(self._upper, values, True)[::-1].copy(), True)
        values /= self._pivots[::-1, None]
        return values

    def adjoint_doubt(self, sizes: Floats) -> Floats:
        """A vector d with |(R − Y·J)·x| ≤ |Y|·d for any Y from `solve_transposed`, wherever |x| ≤ sizes.

        The theorems in `forward_error` leave Y·J within γ·|Y|·G of R. So no residual need be formed.
        """
        longest = sum(
            int(np.diff(each.starts).max() + np.bincount(each.columns, minlength=1).max())
            for each in (self._lower, self._upper)
        )
        spread = np.empty(sizes.shape)
        spread[self._columns] = sizes
        for triangle in (self._upper, self._lower):
            spread += triangle.magnitudes().matrix() @ spread
        return (sum_error(2 * longest + 8) * np.abs(self._pivots) * spread.T).T[self._rows] + TINY

    def forward_error(self, doubt: Floats, sizes: Floats) -> Floats:
        """Bounds |x − X·g|, where X came from `solve` for R, and x is any vector with |J·x − R·g| ≤ doubt.

        `sizes` must be at least |x| + |X|·|g|. Let F be the exact product of the factors, and G that of their
        magnitudes. Rounding leaves F within γ·G of J, and F·X within γ·G·|X| of R (Higham, Accuracy and
        Stability of Numerical Algorithms, theorems 9.3 and 9.4). So |F·(x − X·g)| ≤ doubt + γ·G·sizes. The
        inverse of 1 − |N| is no smaller than that of 1 − N, entry by entry, which bounds the inverse of F.
        """
        lower, upper = self._lower.magnitudes(), self._upper.magnitudes()
        longest = sum(int(np.diff(each.starts).max()) for each in (lower, upper))
        spread, error = np.empty(len(sizes)), np.empty(len(sizes))
        spread[self._columns], error[self._rows] = sizes, doubt
        spread += upper.times(spread)
        spread += lower.times(spread)
        error = (error + TINY) / np.abs(self._pivots) + sum_error(longest + 4) * spread + TINY
        error = _substitute(self._reversed_upper.magnitudes(), _substitute(lower, error)[::-1].copy())
        # Every term above is positive, so each rounding is a share of the result.
        return error[self.places] * (
            1 + sum_error(2 * (len(lower.entries) + len(upper.entries) + len(sizes)))
        )
