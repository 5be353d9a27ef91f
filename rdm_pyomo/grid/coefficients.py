"""Sparse matrices that carry a bound on the rounding error of each entry."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, magnitudes, max_row_terms, sum_error, with_entries

# A term of a coefficient is a product of the scenario's decimals, π, √3 and a sine or cosine. It takes
# fewer than 64 roundings of EPS / 2 each, counting the turn into a frame that a method may apply.
TERM_ERROR = 32 * EPS


@dataclass(frozen=True)
class Coefficients:
    """A sparse matrix, each of whose exact entries lies within `error` of `value`."""

    value: Any
    error: Any
    _widened_errors: dict[float, Any] = field(default_factory=dict, repr=False, compare=False)

    def __getitem__(self, rows: Any) -> "Coefficients":
        return Coefficients(self.value[rows], self.error[rows])

    def columns(self, which: Any) -> "Coefficients":
        return Coefficients(self.value[:, which], self.error[:, which])

    def combined(self, weights: Any) -> "Coefficients":
        """The product weights · self, where each weight may have a relative error of TERM_ERROR."""
        rounding = TERM_ERROR + 2 * sum_error(max_row_terms(weights))
        error = magnitudes(weights) @ self._widened(rounding)
        return Coefficients((weights @ self.value).tocsr(), error.tocsr())

    def times(self, other: "Coefficients") -> "Coefficients":
        """The matrix product self · other."""
        product = other.combined(self.value)
        if not self.error.nnz:
            return product
        spread = self.error @ (magnitudes(other.value) + other.error)
        return Coefficients(
            product.value, product.error + spread * (1 + sum_error(max_row_terms(self.error)))
        )

    def _widened(self, rounding: float) -> Any:
        """The error of each entry, once it has been multiplied by a number with this relative error."""
        if rounding not in self._widened_errors:
            self._widened_errors[rounding] = (
                self.error * (1 + 2 * rounding) + magnitudes(self.value) * rounding
            )
        return self._widened_errors[rounding]

    @staticmethod
    def rounded(value: Any, error: float = TERM_ERROR) -> "Coefficients":
        """A matrix whose entries each have a relative error of `error` at most."""
        value = value.tocsr()
        return Coefficients(value, with_entries(value, np.abs(value.data) * error))

    @staticmethod
    def exact(value: Any) -> "Coefficients":
        return Coefficients(value.tocsr(), sparse.csr_array(value.shape))

    def split(self) -> "Coefficients":
        """The same linear map written for real vectors, which hold all real parts and then all imaginary
        parts.
        """
        re, im = self.value.real, self.value.imag
        value = sparse.block_array([[re, -im], [im, re]], format="csr")
        value.eliminate_zeros()
        return Coefficients(value, sparse.block_array([[self.error] * 2] * 2, format="csr"))

    @staticmethod
    def stack(*parts: "Coefficients") -> "Coefficients":
        return Coefficients(
            _stacked([part.value for part in parts]), _stacked([part.error for part in parts])
        )


def _stacked(matrices: list[Any]) -> Any:
    """As SciPy's vstack, with less checking."""
    matrices = [matrix.tocsr() for matrix in matrices]
    [columns] = {matrix.shape[1] for matrix in matrices}
    offsets = accumulate((matrix.nnz for matrix in matrices), initial=0)
    starts = [
        matrices[0].indptr[:1],
        *(m.indptr[1:] + offset for m, offset in zip(matrices, offsets, strict=False)),
    ]
    entries, indices = (
        np.concatenate([m.data for m in matrices]),
        np.concatenate([m.indices for m in matrices]),
    )
    shape = sum(matrix.shape[0] for matrix in matrices), columns
    return sparse.csr_array((entries, indices, np.concatenate(starts)), shape)


class Stamps:
    """Collects dense blocks into a sparse matrix. A row or column of -1 is earth, and is left out."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, ...], list[tuple[Any, ...]]] = defaultdict(list)

    def add(self, rows: Any, columns: Any, value: NDArray[Any], size: Floats | None = None) -> None:
        self._blocks[value.shape].append((rows, columns, value, np.abs(value) if size is None else size))

    def coefficients(self, row_scale: Floats, column_scale: Floats) -> Coefficients:
        """The sum of the blocks, scaled to per unit. Its error is a share of the sizes that were added."""
        entries = [(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0))]
        for blocks in self._blocks.values():
            rows, columns, values, sizes = (np.array(part) for part in zip(*blocks, strict=True))
            rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            kept = (rows >= 0) & (columns >= 0) & (sizes > 0)
            entries.append((rows[kept].astype(int), columns[kept].astype(int), values[kept], sizes[kept]))
        rows, columns, values, sizes = (np.concatenate(part) for part in zip(*entries, strict=True))
        scale = row_scale[rows] * column_scale[columns]

        def summed(data: NDArray[Any]) -> Any:
            return sparse.csr_array((data, (rows, columns)), shape=(len(row_scale), len(column_scale)))

        terms = int(summed(np.ones(len(rows))).data.max(initial=0))
        return Coefficients(
            summed(values * scale + 0j), summed(sizes * scale) * (TERM_ERROR + sum_error(terms))
        )
