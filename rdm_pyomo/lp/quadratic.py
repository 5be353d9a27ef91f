"""A proved upper bound on a convex quadratic over a program, by Shor's semidefinite relaxation.

With z = (1, α), the objective is zᵀ·C·z. Each constraint and each bound on an α says that (bᵢ·z)² ≤ rᵢ². For
any weights λ ≥ 0 and any matrix L, let E = Σ λᵢ·bᵢ·bᵢᵀ − C − L·Lᵀ. No entry of z is above 1 in size, so

    zᵀ·C·z  =  Σ λᵢ·(bᵢ·z)² − |Lᵀ·z|² − zᵀ·E·z  ≤  Σ λᵢ·rᵢ² + Σ |E|.

A barrier method looks for small weights with which a Cholesky factor L exists, and then E is only rounding.
As with the LPs' certificate, poor weights give a wide bound and never a wrong one.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg

from rdm_pyomo.arithmetic.interval import Floats, Interval, sum_error, up
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds
from rdm_pyomo.lp.program import Program

_MOST_COLUMNS = 600  # the work grows as their cube; the others count at their worst, one by one
_LEAST_RADIUS = 1e-4  # of a constraint's size; a narrower one would need weights that rounding spoils
_GAP = 5e-4  # of the bound
_MOST_STEPS = 80
_CENTRED, _SHRINK = 1.0, 0.2  # the Newton decrement below which the barrier is lowered, and by how much


def greatest_sum_of_squares(
    program: Program, slopes: Floats, constants: Interval, linear: Floats, budget: Budget
) -> float:
    """At or above |constants + slopes·α|² + linear·α, for every α of the program and any such constants."""
    order = np.argsort(-np.square(slopes).sum(axis=0), kind="stable")
    kept, others = order[:_MOST_COLUMNS], order[_MOST_COLUMNS:]
    constants = constants + box_bounds(slopes[:, others])
    forms = np.column_stack([constants.mid, slopes[:, kept]])
    # The constants' own spread d adds at most 2·Σ d·|form| + Σ d².
    spread = Interval.of((constants - constants.mid).largest)
    added = spread * (2 * Interval.of((box_bounds(forms[:, 1:]) + forms[:, 0]).largest) + spread)

    objective, sizes = forms.T @ forms, np.abs(forms).T @ np.abs(forms)
    for matrix, halves in ((objective, linear[kept] / 2), (sizes, np.abs(linear[kept]) / 2)):
        matrix[0, 1:] += halves
        matrix[1:, 0] += halves
    directions, radii = _as_squares(program, kept, others)
    weights, factor = _small_weights(objective, directions, radii, budget)

    residual = directions.T @ (weights[:, None] * directions) - objective - factor @ factor.T
    size = (
        sizes.sum() + weights @ np.abs(directions).sum(axis=1) ** 2 + (np.abs(factor).sum(axis=0) ** 2).sum()
    )
    rounding = sum_error(len(forms) + 2 * len(directions) + 8)
    bound = weights @ radii**2 + np.abs(residual).sum(axis=1).sum() + added.hi.sum() + rounding * size
    return float((box_bounds(linear[None, others])[0] + up(bound * (1 + rounding))).hi)


def _as_squares(program: Program, kept: np.ndarray, others: np.ndarray) -> tuple[Floats, Floats]:
    """Each bᵢ and rᵢ: for the constant 1, for the bounds of the `kept` α, and for the constraints."""
    matrix = program.matrix[:, kept]
    ends = program.rows - box_bounds(program.matrix[:, others])
    bounds = np.eye(len(kept) + 1)
    bounds[1:, 0] = -0.5
    radii = np.maximum((ends - ends.mid).largest, _LEAST_RADIUS * (np.abs(matrix).sum(axis=1) + 1))
    directions = np.vstack([bounds, np.column_stack([-ends.mid, matrix])])
    return directions, np.concatenate([[1.0], np.full(len(kept), 0.5), radii])


def _small_weights(
    objective: Floats, directions: Floats, radii: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Newton's method on Σ λ·r² − barrier·(log det S + Σ log λ), where S = Σ λ·b·bᵀ − C = L·Lᵀ."""
    scaled = directions / radii[:, None]  # so that each weight is its own share of the bound

    def factor_at(weights: Floats) -> Floats | None:
        with suppress(np.linalg.LinAlgError):
            if (weights > 0).all():
                return np.linalg.cholesky(scaled.T @ (weights[:, None] * scaled) - objective).astype(float)
        return None

    weights = np.full(len(radii), np.abs(objective).sum() + np.finfo(float).tiny)
    if (factor := factor_at(weights)) is None:
        return np.zeros(len(radii)), np.zeros_like(objective)
    count = len(weights) + len(objective)
    barrier = weights.sum() / count
    for _ in range(_MOST_STEPS):
        if budget.spent() or barrier * count < _GAP * weights.sum():
            break
        halves = linalg.solve_triangular(factor, scaled.T * np.sqrt(weights), lower=True)
        coupling = halves.T @ halves
        gradient = weights / barrier - coupling.diagonal() - 1  # by the relative change of each weight
        step = -np.linalg.solve(np.square(coupling) + np.eye(len(weights)), gradient)
        length = 1.0
        while (moved := factor_at(weights * (1 + 1.25 * length * step))) is None and length > _GAP:
            length /= 2  # the trial goes a little further than the step, to stay clear of the boundary
        if moved is None or (moved := factor_at(weights * (1 + length * step))) is None:
            break
        weights, factor = weights * (1 + length * step), moved
        if -gradient @ step < _CENTRED * np.sqrt(count):
            barrier *= _SHRINK
    return weights / radii**2, factor
