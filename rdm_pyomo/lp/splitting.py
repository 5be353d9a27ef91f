"""Multipliers for many targets at once, by Douglas-Rachford splitting in single precision.

With x = 2α − 1 and a slack for each row, the program is a box cut by the plane M·x = b. A step clips to the
box and projects on the plane. The projection is the same for every target, so a step for all of them is two
matrix products. Nothing here is trusted: the certificate decides what the multipliers prove.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.program import Program

Singles = NDArray[np.float32]

_STEP = 0.1  # the typical reduced cost, as a share of the box, in a step
_RELAXATION = np.float32(1.5)
_STEPS_PER_CHECK = 10
_HORIZON = 100  # steps for which the present rate of gain is taken to last
_CACHED_NUMBERS = 2**17
_WEIGHT_PASSES = 6


class Approximation(NamedTuple):
    multipliers: Floats
    points: Singles  # α, nearly feasible and nearly optimal
    unsettled: Indices


class Splitting:
    """Holds no state between calls, so threads can share it."""

    def __init__(self, program: Program) -> None:
        plane = np.hstack([program.matrix / 2, -np.diag(program.rows.width / 2)])
        # Lewis weights: each column's likely share of a bound, which is the metric that suits most targets.
        weights = np.ones(plane.shape[1])
        for _ in range(_WEIGHT_PASSES):
            basis, triangle = np.linalg.qr((plane / np.sqrt(weights)).T)
            root = np.sqrt(weights)[:, None]
            weights = np.maximum(np.sqrt(weights * np.square(basis).sum(axis=1)), 1e-9)
        self._weights = np.square(root[:, 0]).astype(np.float32)
        self._to_rows = np.linalg.inv(triangle).T
        self._fit, self._plane = basis / root, basis * root
        self._down, self._up = self._plane.astype(np.float32), np.ascontiguousarray(self._fit.T, np.float32)
        self._offset = (self._to_rows @ (program.rows.mid - program.matrix.sum(axis=1) / 2)).astype(
            np.float32
        )

    def approximate(
        self, targets: Floats, gaps: Floats, proved: Floats, steps: int, budget: Budget
    ) -> Approximation:
        """For the least of each target, then of its negative. `proved` is what is known of those already."""
        count, columns = targets.shape
        # The least-squares fit is taken out in double precision, so that only the remainder needs resolving.
        fit = targets @ self._fit[:columns] / 2
        rest = fit @ -self._plane.T
        rest[:, :columns] += targets / 2
        size = np.abs(rest).sum(axis=1) + 1e-300
        rest /= size[:, None]
        costs = rest.astype(np.float32)
        # A mean of roots, since a few local columns can hold most of a target and say nothing of the others.
        typical = np.square(np.sqrt(np.abs(costs)) @ np.sqrt(self._weights) / self._weights.sum())
        scale = _STEP / (typical + 1e-3 / self._weights.sum())
        costs *= scale[:, None]
        costs /= self._weights
        costs, fit, unit = np.vstack([costs, -costs]), np.vstack([fit, -fit]), np.tile(size / scale, 2)
        base = fit @ self._offset + np.concatenate([sums := targets.sum(axis=1) / 2, -sums])

        state, multipliers = -costs, np.zeros_like(fit)
        best, reached, gaps = proved.copy(), np.full(2 * count, np.inf), np.tile(gaps, 2)
        pending, chunk = np.arange(2 * count), max(_CACHED_NUMBERS // costs.shape[1], 32)
        for _ in range(steps // _STEPS_PER_CHECK):
            for first in range(0, len(pending), chunk):
                if budget.spent():
                    break
                now = pending[first : first + chunk]
                z, c = state[now], costs[now]
                y, value, slack, drift = self._advance(z, c)
                value = base[now] + unit[now] * value
                better = value > best[now]
                best[now[better]] = value[better]
                multipliers[now[better]] = (fit[now] + unit[now, None] * y)[better]
                reached[now] = value + unit[now] * (slack + drift)
                # Balance the two halves of the gap by changing the step.
                factor = np.where(drift > 2 * slack, 0.4, np.where(slack > 10 * drift, 1.4, 1)).astype(
                    np.float32
                )
                x = np.clip(z, -1, 1)
                z -= x
                state[now], costs[now] = x + z * factor[:, None], c * factor[:, None]
                unit[now] /= factor
            width = -(best + np.roll(best, count))
            pending = pending[~(reached - best <= gaps / 2 * width)[pending]]
        return Approximation(
            multipliers @ self._to_rows, (np.clip(state[:, :columns], -1, 1) + 1) / 2, pending
        )

    def _advance(self, z: Singles, costs: Singles) -> tuple[Singles, Singles, Singles, Singles]:
        """Move z in place. Returns multipliers, their bound, and how far that is from optimal, in two parts."""
        x, lifted, z_down = np.empty_like(z), np.empty_like(z), z @ self._down
        for step in range(_STEPS_PER_CHECK):
            np.clip(z, -1, 1, out=x)
            x_down = x @ self._down
            y = self._offset - 2 * x_down + z_down
            np.matmul(y, self._up, out=lifted)
            lifted -= costs  # the reduced costs, negated
            if step == _STEPS_PER_CHECK - 1:
                reach = np.abs(lifted) @ self._weights
                slack = reach - (lifted * x) @ self._weights
            x -= z
            x += lifted
            x *= _RELAXATION
            z += x
            z_down += _RELAXATION * (self._offset - x_down)
        return y, y @ self._offset - reach, slack, _HORIZON * np.square(self._offset - x_down).sum(axis=1)
