"""Bounds proved from multipliers, after Neumaier and Shcherbina (2004).

For any y at all, c·α = y·(Aα) + (c − yA)·α, and each term is bounded below over its own interval.
Poor multipliers give a wide bound, never a wrong one.
"""

import numpy as np

from rdm_pyomo.arithmetic.interval import EPS, TINY, Floats, Interval, down, sum_error
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

_TILE_TARGETS, _TILE_COLUMNS = 192, 384  # a product of this shape stays in the processor's cache
_SINGLE_ROUNDING = 2.0**-23 / EPS  # over that of double precision
_NO_UNDERFLOW = 2.0**-50  # even its square is so large that one rounding of it exceeds any underflow
_NO_OVERFLOW = 2.0**120 * _NO_UNDERFLOW  # below this size, no factor or sum reaches 2¹²⁰
_UNFELT = 1e-3  # of a bound's reach


def lower_bounds(
    program: Program, costs: Targets | Floats, multipliers: Floats, negated: bool = False
) -> Floats:
    """For each cost or its negative, with its row of `multipliers`, a number at or below its least value."""
    costs, ends, magnitudes = Targets.of(costs), program.rows, np.abs(multipliers)
    value = _least_reduced_cost(program, costs, negated, multipliers, magnitudes @ ends.width / 2)
    value += np.maximum(multipliers, 0) @ ends.lo + np.minimum(multipliers, 0) @ ends.hi
    size = costs.sizes + magnitudes @ program.row_sizes
    # No term of `value` passes through more roundings than there are constraints, shared forms and α, plus 4.
    bounds = down(value - (sum_error(sum(program.matrix.shape) + len(costs.shared) + 2) * size + TINY))
    return np.where(np.isfinite(bounds), bounds, -np.inf)


def both_bounds(program: Program, targets: Targets, multipliers: Floats) -> Floats:
    """The `lower_bounds` of the targets, and then of their negatives, without copying the targets."""
    least = lower_bounds(program, targets, multipliers[: len(targets)])
    return np.append(least, lower_bounds(program, targets, multipliers[len(targets) :], negated=True))


def _least_reduced_cost(
    program: Program, costs: Targets, negated: bool, multipliers: Floats, reach: Floats
) -> Floats:
    """The least of (c − yA)·α over [0, 1]ⁿ: the sum of its negative coefficients.

    `reach` is how far the rest of the bound lies from its middle. It only chooses the precision.
    """
    of_shared, of_local = costs.weights[:, : len(costs.shared)], costs.weights[:, len(costs.shared) :]
    weights = np.hstack([-of_shared if negated else of_shared, -multipliers])
    forms = np.vstack([costs.shared, program.matrix]) if len(costs.shared) else program.matrix
    total, local, ones = np.empty(len(weights)), forms[:, costs.local], np.ones(len(costs.local))
    step = max(_TILE_TARGETS * _TILE_COLUMNS // (2 * len(ones) + 1), 16)
    for first in range(0, len(weights), step):
        some = slice(first, first + step)
        reduced = weights[some] @ local
        (np.subtract if negated else np.add)(reduced, of_local[some], out=reduced)
        total[some] = np.minimum(reduced, 0, out=reduced) @ ones
    if len(costs.local) == forms.shape[1]:
        return total
    others = forms[:, np.delete(np.arange(forms.shape[1]), costs.local)]  # `forms` may be sparse
    if others.shape[1] > 2 * _TILE_COLUMNS:
        return total + _quick_negative_sums(weights, others, reach - total)
    return total + _negative_sums(weights, others)


def _quick_negative_sums(weights: Floats, forms: Floats, reach: Floats) -> Floats:
    """In single precision, less a bound on that rounding, wherever that bound is slight."""
    least = _negative_sums(weights.astype(np.float32), forms.astype(np.float32))
    sizes = (np.abs(weights) + _NO_UNDERFLOW) @ (np.abs(forms) + _NO_UNDERFLOW).sum(axis=1)
    error = _SINGLE_ROUNDING * (sum_error(len(forms) + 2) * sizes - sum_error(_TILE_COLUMNS) * least)
    coarse = ~((error < _UNFELT * (reach - least)) & (sizes < _NO_OVERFLOW))
    least -= error
    least[coarse] = _negative_sums(weights[coarse], forms)
    return least


def _negative_sums(weights: np.ndarray, forms: np.ndarray) -> Floats:
    """For each row of weights · forms, the sum of its negative entries."""
    total = np.zeros(len(weights))
    for start in range(0, forms.shape[1], _TILE_COLUMNS):
        columns = np.ascontiguousarray(forms[:, start : start + _TILE_COLUMNS])
        zeros, ones = (np.full(columns.shape[1], value, forms.dtype) for value in (0, 1))
        for first in range(0, len(weights), _TILE_TARGETS):
            reduced = weights[first : first + _TILE_TARGETS] @ columns
            total[first : first + _TILE_TARGETS] += np.minimum(reduced, zeros, out=reduced) @ ones
    return total


def proves_empty(program: Program, ray: Floats) -> bool:
    """Farkas: if zero is proved to be above zero, no α meets the constraints."""
    return bool(lower_bounds(program, np.zeros((1, program.matrix.shape[1])), ray[None])[0] > 0)


def box_bounds(costs: Floats) -> Interval:
    """The range of each cost over [0, 1]ⁿ: what multipliers of zero prove."""
    middle, size = costs.sum(axis=1) / 2, np.abs(costs).sum(axis=1)
    return Interval.around(middle, size * (0.5 + sum_error(costs.shape[1])))


def rough_bounds(costs: Targets) -> Interval:
    """Holds `box_bounds`, and equals them if there are no shared forms. Each generator counts on its own."""
    totals = np.append(costs.shared.sum(axis=1), np.ones(len(costs.local)))
    rounding = sum_error(costs.shared.shape[1] + len(totals))
    return Interval.around(costs.weights @ totals / 2, costs.sizes * (0.5 + rounding))
