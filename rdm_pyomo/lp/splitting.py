"""Multipliers for many targets at once, by Douglas-Rachford splitting in single precision.

With x = 2α − 1 and a slack for each row, the program is a box cut by the plane M·x = b. A step clips to the
box and projects on the plane. The projection is the same for every target, so a step for all of them is two
matrix products. Nothing here is trusted: the certificate decides what the multipliers prove.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.merging import merging_matrix
from rdm_pyomo.lp.program import Program

Singles = NDArray[np.float32]

_STEP = 0.1  # the typical reduced cost, as a share of the box, in a step
_RELAXATION = np.float32(1.5)
_STEPS_PER_CHECK = 10
_MOST_CHECKS = 20
_LENIENCE = 2  # after the last check, a target within this many gaps is not worth a simplex solve
_HORIZON = 100  # steps for which the present rate of gain is taken to last
_CACHED_NUMBERS = 2**16
_WEIGHT_PASSES = 6
_GROUPS = 640  # or eight for each row; more columns than this are merged
_ALIKE = 0.01  # of its gap: the squared Hellinger distance within which a target shares another's solve


class Approximation(NamedTuple):
    """For the least of each target, then of each target's negative."""

    multipliers: Floats
    unsettled: Indices
    points: Singles  # α that are nearly feasible and nearly optimal, one for each distinct solve


class _Plane:
    """M·x = b, orthonormal in the metric of the Lewis weights: each column's likely share of a bound."""

    def __init__(self, matrix: Floats, rows: Interval) -> None:
        plane = np.hstack([matrix / 2, -np.diag(rows.width / 2)]).T
        weights = np.ones(len(plane))
        for _ in range(_WEIGHT_PASSES):
            root = np.sqrt(weights)[:, None]
            basis, triangle = np.linalg.qr(plane / root)
            weights = np.maximum(np.sqrt(weights * np.square(basis).sum(axis=1)), 1e-9)
        self.weights = np.square(root[:, 0]).astype(np.float32)
        self.to_rows = np.linalg.pinv(triangle).T
        self.fit, self.columns = basis / root, basis * root
        self.offset = (self.to_rows @ (rows.mid - matrix.sum(axis=1) / 2)).astype(np.float32)
        self._down = np.ascontiguousarray(self.columns, np.float32)
        self._up = np.ascontiguousarray(self.fit.T, np.float32)

    def advance(self, z: Singles, costs: Singles) -> tuple[Singles, Singles, Singles, Singles]:
        """Move z in place. Returns multipliers, their bound, and two parts of its distance from optimal."""
        x, lifted, z_down = np.empty_like(z), np.empty_like(z), z @ self._down
        for step in range(_STEPS_PER_CHECK):
            z.clip(-1, 1, out=x)
            miss = self.offset - x @ self._down
            y = 2 * miss - self.offset + z_down
            np.matmul(y, self._up, out=lifted)
            lifted -= costs  # the reduced costs, negated
            if step == _STEPS_PER_CHECK - 1:
                reach = np.abs(lifted) @ self.weights
                slack = reach - (lifted * x) @ self.weights
            x -= z
            x += lifted
            x *= _RELAXATION
            z += x
            z_down += _RELAXATION * miss
        return y, y @ self.offset - reach, slack, _HORIZON * np.square(miss).sum(axis=1)


class Splitting:
    """Holds no state between calls, so threads can share it."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self._budget, self._plane, self._merge = budget, _Plane(program.matrix, program.rows), None
        rows, columns = program.matrix.shape
        if columns > (groups := max(_GROUPS, 8 * rows)):
            weights = self._plane.weights[:columns].astype(float)
            self._merge = merging_matrix(self._plane.columns[:columns], weights, groups)
            self._plane = _Plane(program.matrix @ self._merge, program.rows)

    def approximate(self, targets: Floats, gaps: Floats) -> Approximation:
        plane = self._plane
        if self._merge is not None:
            targets = targets @ self._merge
        columns = targets.shape[1]
        # The least-squares fit is taken out in double precision, so only the rest needs resolving.
        fit = targets @ plane.fit[:columns] / 2
        rest = fit @ -plane.columns.T
        rest[:, :columns] += targets / 2
        size = np.abs(rest).sum(axis=1, keepdims=True) + 1e-300
        costs = (rest / size).astype(np.float32)

        roots = np.copysign(np.sqrt(np.abs(costs)), costs)
        alike = roots @ roots.T >= (1 - _ALIKE * gaps[:, None]).astype(np.float32)
        np.fill_diagonal(alike, True)
        leaders, leader_of = np.unique(alike.argmax(axis=1), return_inverse=True)
        leader_gaps = np.full(len(leaders), np.inf)
        np.minimum.at(leader_gaps, leader_of, gaps)
        y, points, unsettled = self._iterate(costs[leaders], leader_gaps)

        leader_of = np.concatenate([leader_of, leader_of + len(leaders)])
        multipliers = (np.vstack([fit, -fit]) + np.vstack([size, size]) * y[leader_of]) @ plane.to_rows
        points = points[:, :columns] if self._merge is None else points[:, self._merge.indices]
        return Approximation(
            multipliers, np.flatnonzero(np.isin(leader_of, unsettled)), (points + 1) * np.float32(0.5)
        )

    def _iterate(self, costs: Singles, gaps: Floats) -> tuple[Singles, Singles, Indices]:
        """Multipliers, points and unsettled positions, for costs of unit size with no least-squares fit."""
        plane, count, total = self._plane, len(costs), self._plane.weights.sum()
        # A mean of roots, since a few local columns can hold most of a target and say nothing of the others.
        typical = np.square(np.sqrt(np.abs(costs)) @ np.sqrt(plane.weights) / total) + 1e-3 / total
        costs = costs * (_STEP / typical)[:, None] / plane.weights
        costs, unit, gaps = np.vstack([costs, -costs]), np.tile(typical / _STEP, 2), np.tile(gaps, 2)
        state, multipliers = -costs, np.zeros((2 * count, len(plane.offset)), np.float32)
        best, reached = np.full(2 * count, -1.0), np.full(2 * count, np.inf)
        shortfall = reached.copy()  # as a share of half the width
        pending, chunk = np.arange(2 * count), max(_CACHED_NUMBERS // costs.shape[1], 64)
        for _ in range(_MOST_CHECKS):
            if not len(pending) or self._budget.spent():
                break
            for now in np.array_split(pending, -(-len(pending) // chunk)):
                z, c, scale = state[now], costs[now], unit[now]
                y, value, slack, drift = plane.advance(z, c)
                better = scale * value > best[now]
                best[now[better]] = (scale * value)[better]
                multipliers[now[better]] = (scale[:, None] * y)[better]
                reached[now] = scale * (value + slack + drift)
                # A longer step takes out slack faster, and a shorter one drift.
                factor = np.where(drift > 2 * slack, 0.4, np.where(slack > 10 * drift, 1.4, 1))
                factor = factor.astype(np.float32)[:, None]
                x = z.clip(-1, 1)
                state[now], costs[now], unit[now] = x + (z - x) * factor, c * factor, scale / factor[:, 0]
            shortfall = 2 * (reached - best) / (1e-30 - best - np.roll(best, count))
            pending = pending[~(shortfall <= gaps)[pending]]
        return multipliers, state.clip(-1, 1), pending[~(shortfall <= _LENIENCE * gaps)[pending]]
