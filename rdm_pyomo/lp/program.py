"""A linear program as arrays. Every proof is about these numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval, sum_error

#: A term below this share of its constraint is moved into the constraint's ends. HiGHS would drop it.
SLIGHT = 4e-9


@dataclass(frozen=True, eq=False)
class Program:
    """The set of α in [0, 1]ⁿ for which matrix · α lies in `rows`. All the numbers are finite and exact."""

    matrix: Any  # dense or sparse
    rows: Interval

    @cached_property
    def row_sizes(self) -> Floats:
        """For each constraint, the sum of the magnitudes of its coefficients and of its larger end."""
        return abs(self.matrix).sum(axis=1) + self.rows.largest


def without_slight_terms(matrix: Floats) -> tuple[Floats, Interval]:
    """The matrix with its slight terms set to zero, and the range of what they added to each row."""
    sizes = np.abs(matrix)
    slight = sizes <= SLIGHT * sizes.sum(axis=1, keepdims=True)
    reach = sizes.sum(axis=1, where=slight) * (1 + sum_error(matrix.shape[1]))
    return np.where(slight, 0, matrix), Interval(-reach, reach)


def normalised(matrix: Floats, ends: Interval) -> tuple[Floats, Interval]:
    """The same constraints without slight terms, each scaled so that its coefficients add up to about 1.

    The scales are powers of two, so scaling rounds nothing.
    """
    matrix, slight = without_slight_terms(matrix)
    ends = ends - slight
    scale = np.ldexp(1.0, -np.frexp(abs(matrix).sum(axis=1))[1])
    # A scaled sum lies within ±1, so an end beyond ±2 says the same as one at ±2.
    lower, upper = np.minimum(np.fmax(ends.lo * scale, -2), 2), np.maximum(np.fmin(ends.hi * scale, 2), -2)
    return matrix * scale[:, None], Interval(lower, upper)
