"""Bounds proved from multipliers, after Neumaier and Shcherbina (2004).

For any y at all, c·α = y·(Aα) + (c − yA)·α, and each term is bounded below over its own interval.
Poor multipliers give a wide bound, never a wrong one.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, TINY, Floats, Interval, down, magnitudes_times, sum_error
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

_TILE_TARGETS, _TILE_COLUMNS = 192, 384  # a product of this shape stays in the processor's cache
_SINGLE_ROUNDING = 2.0**-23 / EPS  # over that of double precision
_NO_UNDERFLOW = 2.0**-50  # even its square is so large that one rounding of it exceeds any underflow
_NO_OVERFLOW = 2.0**120 * _NO_UNDERFLOW  # below this size, no factor or sum reaches 2¹²⁰
_UNFELT = 1e-3  # of a bound's reach
_MANY_COLUMNS = 3000  # from here on, it pays to look for faint ones and parallel ones
_SAMPLE = 32  # rows
_FAINT = 0.002  # of a bound's reach: what the faint columns together add to it, on average
_GREATEST_REST = 0.03  # of a bound's reach: if its groups leave out more, all its columns are multiplied out
_PARALLEL = 5e-5  # two columns count as parallel if the cosine of their angle is this near to 1


def lower_bounds(program: Program, costs: Targets | Floats, multipliers: Floats) -> Floats:
    """For each cost, with its row of `multipliers`, a number at or below its least value."""
    return _bounds(program, Targets.of(costs), [1], multipliers)


def both_bounds(program: Program, targets: Targets, multipliers: Floats) -> Floats:
    """The `lower_bounds` of the targets, and then of their negatives, without copying the targets."""
    return _bounds(program, targets, [1, -1], multipliers)


def _bounds(program: Program, costs: Targets, signs: list[int], multipliers: Floats) -> Floats:
    """Of all the costs times the first sign, then times the next."""
    ends, magnitudes = program.rows, np.abs(multipliers)
    value = _least_reduced_cost(program, costs, signs, multipliers, magnitudes @ ends.width / 2)
    value += np.maximum(multipliers, 0) @ ends.lo + np.minimum(multipliers, 0) @ ends.hi
    size = np.tile(costs.sizes, len(signs)) + magnitudes @ program.row_sizes
    # No term of `value` passes through more roundings than there are constraints, shared forms and α, plus 4.
    bounds = down(value - (sum_error(sum(program.matrix.shape) + len(costs.shared) + 2) * size + TINY))
    return np.where(np.isfinite(bounds), bounds, -np.inf)


def _least_reduced_cost(
    program: Program, costs: Targets, signs: list[int], multipliers: Floats, reach: Floats
) -> Floats:
    """The least of (c − yA)·α over [0, 1]ⁿ: the sum of its negative coefficients.

    `reach` is how far the rest of the bound lies from its middle. It only chooses the precision.
    """
    of_shared, of_local = costs.weights[:, : len(costs.shared)], costs.weights[:, len(costs.shared) :]
    weights = np.hstack([np.vstack([sign * of_shared for sign in signs]), -multipliers])
    forms = np.vstack([costs.shared, program.matrix]) if len(costs.shared) else program.matrix
    totals, local, ones = np.empty((len(signs), len(costs))), forms[:, costs.local], np.ones(len(costs.local))
    step = max(_TILE_TARGETS * _TILE_COLUMNS // (2 * len(ones) + 1), 16)
    for sign, signed, sums in zip(signs, np.split(weights, len(signs)), totals, strict=True):
        for first in range(0, len(costs), step):
            some = slice(first, first + step)
            reduced = signed[some] @ local
            (np.add if sign > 0 else np.subtract)(reduced, of_local[some], out=reduced)
            sums[some] = np.minimum(reduced, 0, out=reduced) @ ones
    total, far = totals.ravel(), np.delete(np.arange(forms.shape[1]), costs.local)
    if not len(far):
        return total
    if len(costs.shared) and len(far) > _MANY_COLUMNS and len(weights) > 2 * len(forms):
        middle = (weights @ local.sum(axis=1) + np.outer(signs, of_local @ ones).ravel()) / 2
        forms[:, costs.local] = 0  # it is our own copy
        return total + _sums_over_few_columns(weights, forms, reach + middle - total)
    if len(far) > 2 * _TILE_COLUMNS:
        return total + _quick_negative_sums(weights, forms[:, far], reach - total)
    return total + _negative_sums(weights, forms[:, far])  # `forms` may be sparse


def _sums_over_few_columns(weights: Floats, forms: Floats, reach: Floats) -> Floats:
    """A lower bound on `_negative_sums` that multiplies out far fewer columns.

    Most lines of a large feeder have next to no effect on any one zone, and neighbouring loads have nearly
    the same effect. So each column is split into a fraction of its group's sum and a small rest. Splitting a
    number in two can only lower the sum of the negative parts, so any groups and fractions are safe.
    """
    sample = np.linspace(0, len(weights) - 1, _SAMPLE).astype(np.intp)
    columns = forms.T.copy()
    effects = columns @ weights[sample].T
    wholes = (2 * reach[sample] + np.abs(effects).sum(axis=0) + _NO_UNDERFLOW) * _SAMPLE
    effects /= wholes
    members, fractions = _groups(effects)
    sums = members @ columns
    # What is left in `columns` and `effects` is each column's rest.
    for rests, totals in ((columns, sums), (effects, members @ effects)):
        for start in range(0, len(members.indices), _TILE_COLUMNS):
            some = members.indices[start : start + _TILE_COLUMNS]
            rests[some] -= fractions[some] @ totals
    least = _quick_negative_sums(weights, sums.T, reach)
    grouped_reach = reach + weights @ sums.sum(axis=0) / 2 - least
    # The negative entries of any row add up to half of its sum, less half of the sum of its magnitudes.
    spread = (
        _magnitude_sums(weights, columns, magnitudes_times(effects, np.ones(_SAMPLE)) + _NO_UNDERFLOW) / 2
    )
    least += weights @ (np.ones(len(columns)) @ columns) / 2 - spread
    # The magnitudes of the sums add up to no more than those of the columns, and the rests' to twice that.
    # This covers the rounding of both, and that a group's fractions add up to 1 only within rounding.
    least -= (
        4 * sum_error(sum(forms.shape)) * (np.abs(weights) @ magnitudes_times(forms, np.ones(len(columns))))
    )
    if (coarse := ~(spread < _GREATEST_REST * grouped_reach)).any():
        least[coarse] = _quick_negative_sums(weights[coarse], forms, reach[coarse])
    return least


def _groups(effects: Floats) -> tuple[Any, Any]:
    """Groups each run of parallel columns, given their effects on some bounds. A faint one joins no group.

    Returns a 0-1 matrix with a row for each group, and its transpose with each member's fraction as entry.
    """
    shares = magnitudes_times(effects, np.ones(_SAMPLE))
    ranked = np.sort(shares)
    kept = np.flatnonzero(shares > ranked[np.count_nonzero(np.cumsum(ranked[1:]) < _FAINT)])
    directions = effects[kept] / np.linalg.norm(effects[kept], axis=1, keepdims=True)
    is_first = np.ones(len(kept), bool)
    is_first[1:] = np.einsum("ij,ij->i", directions[1:], directions[:-1]) < 1 - _PARALLEL
    starts = np.append(np.flatnonzero(is_first), len(kept))
    shape = len(starts) - 1, len(effects)
    members = sparse.csr_array((np.ones(len(kept)), kept, starts), shape)
    fractions = shares[kept] / np.repeat(members @ shares, np.diff(starts))
    return members, sparse.csc_array((fractions, kept, starts), shape[::-1]).tocsr()


def _magnitude_sums(weights: Floats, columns: Floats, shares: Floats) -> Floats:
    """For each row w of weights, an upper bound on Σ|w·f| over the rows f of `columns`, each with a share d.

    By Cauchy and Schwarz, its square is at most Σd · Σ(w·f)²/d. The last sum is w·M·w for one small matrix M,
    whatever the number of columns. The bound is tight if each |w·f| is in proportion to its d.
    """
    moments = np.zeros((columns.shape[1],) * 2)
    for start in range(0, len(shares), _TILE_COLUMNS):
        some = slice(start, start + _TILE_COLUMNS)
        scaled = columns[some] * (1 / np.sqrt(shares[some, None]))
        moments += scaled.T @ scaled
    # Minkowski's inequality puts the magnitudes of all the terms of w·M·w below the square of this.
    size = (np.abs(weights) + _NO_UNDERFLOW) @ np.sqrt(moments.diagonal() + TINY)
    rounding = sum_error(len(shares) + 2 * len(moments) + 8)
    squares = ((weights @ moments) * weights).sum(axis=1) + rounding * size**2
    return np.sqrt(shares.sum() * squares) * (1 + rounding)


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
