"""Bounds proved from multipliers, after Neumaier and Shcherbina (2004).

For any y at all, c·α = y·(Aα) + (c − yA)·α, and each term is bounded below over its own interval.
Poor multipliers give a wide bound, never a wrong one.
"""

import numpy as np

from rdm_pyomo.arithmetic.interval import TINY, Floats, Interval, down, sum_error
from rdm_pyomo.lp.program import Program


def lower_bounds(program: Program, costs: Floats, multipliers: Floats) -> Floats:
    """For each row of `costs` and of `multipliers`, a number at or below the program's least cost."""
    rows = program.rows
    reduced = multipliers @ program.matrix
    np.subtract(costs, reduced, out=reduced)
    value = np.minimum(reduced, 0, out=reduced).sum(axis=1)
    size = np.abs(costs, out=reduced).sum(axis=1) + np.abs(multipliers) @ program.row_sizes
    value += np.minimum(multipliers * rows.lo, multipliers * rows.hi).sum(axis=1)
    # No term of `value` passes through more than rows + columns + 2 roundings.
    bounds = down(value - (sum_error(sum(program.matrix.shape)) * size + TINY))
    return np.where(np.isfinite(bounds), bounds, -np.inf)


def proves_empty(program: Program, ray: Floats) -> bool:
    """Farkas: if zero is proved to be above zero, no α meets the rows."""
    return bool(lower_bounds(program, np.zeros((1, program.matrix.shape[1])), ray[None])[0] > 0)


def box_bounds(costs: Floats) -> Interval:
    """The range of each cost over [0, 1]ⁿ: what multipliers of zero prove."""
    middle, size = costs.sum(axis=1) / 2, np.abs(costs).sum(axis=1)
    return Interval.around(middle, size * (0.5 + sum_error(costs.shape[1])))
