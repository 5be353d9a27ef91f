"""Multipliers for many targets at once, by Douglas-Rachford splitting in single precision.

With x = 2α − 1 and a slack for each constraint, the program is a box cut by the plane M·x = b. A step clips
to the box and projects on the plane. The projection is the same for every target, so a step for all of them
is two matrix products. Targets join in waves, each starting where the most similar earlier one has got to.
Nothing here is trusted: the certificate decides what the multipliers prove.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.merging import merging_matrix
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

Singles = NDArray[np.float32]

_STEP = 0.1  # the typical reduced cost, as a share of the box, in a step
_RELAXATION = np.float32(1.25)
_STEPS_PER_CHECK = 4
_MOST_CHECKS = 60
_WAVES = {0: 0.02, 4: 0.06, 7: 0.15, 9: 0.3, 11: 0.55, 13: 1.0}  # the share that has joined by each check
_FIRST_WAVE = 16  # targets at least
_LENIENCE = 3  # after the last check, a target within this many gaps is not worth a simplex solve
_HORIZON = 15  # steps for which the present rate of gain is taken to last
_CACHED_NUMBERS = 2**16
_WEIGHT_PASSES = 5
_GROUPS, _GROUPS_PER_CONSTRAINT = 448, 6  # more columns than the greater of these are merged
_SAMPLE = 64  # targets
_SKETCH = 48  # random directions in which targets are compared
_ALIKE = 0.015  # of its gap: the squared Hellinger distance within which a target takes another's multipliers


class Approximation(NamedTuple):
    """For the least of each target, then of each target's negative."""

    multipliers: Floats
    unsettled: Indices
    points: Singles  # nearly feasible and nearly optimal, one for each distinct solve; see `Splitting.groups`


def _weighed(matrix: Floats, ends: Interval) -> tuple[Floats, Floats]:
    """M transposed, and its Lewis weights: each column's likely share of a bound."""
    plane = np.hstack([matrix / 2, -np.diag(ends.width / 2)]).T
    weights = np.ones(len(plane))
    for _ in range(_WEIGHT_PASSES):
        weights = np.maximum(np.linalg.norm(_whitened(plane, weights), axis=1), 1e-9)
    return plane, weights


def _whitened(plane: Floats, weights: Floats) -> Floats:
    """In a basis that is about orthonormal in the metric of the weights."""
    sizes, axes = np.linalg.eigh((plane.T / weights) @ plane)
    return plane @ (axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]) + 1e-300))


class _Plane:
    """M·x = b, orthonormal in the metric of the Lewis weights."""

    def __init__(self, matrix: Floats, ends: Interval) -> None:
        plane, weights = _weighed(matrix, ends)
        root = np.sqrt(weights)[:, None]
        basis, triangle = np.linalg.qr(plane / root)
        self.weights = weights.astype(np.float32)
        self.to_constraints = np.linalg.pinv(triangle).T
        self.fit, self.columns = basis / root, basis * root
        self.offset = (self.to_constraints @ (ends.mid - matrix.sum(axis=1) / 2)).astype(np.float32)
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


class _Searches:
    """The state of each search. Search k + count is for the negative of search k's cost."""

    def __init__(self, plane: _Plane, costs: Singles) -> None:
        self._plane, self._count, total = plane, len(costs), plane.weights.sum()
        roots = np.sqrt(np.abs(costs))
        # A mean of roots, since a few local columns can hold most of a target and say nothing of the others.
        typical = np.square(roots @ np.sqrt(plane.weights) / total) + 1e-3 / total
        directions = np.random.default_rng(0).standard_normal((costs.shape[1], _SKETCH), np.float32)
        sketches = np.copysign(roots, costs, out=roots) @ directions
        self._sketches = sketches / (np.linalg.norm(sketches, axis=1, keepdims=True) + np.float32(1e-30))
        self._costs, self._units = costs / plane.weights, np.tile(typical / _STEP, 2)
        self._steps = np.repeat(np.array([1, -1], np.float32), len(costs)) / self._units
        self.states = np.empty((2 * len(costs), costs.shape[1]), np.float32)
        self.multipliers = np.zeros((2 * len(costs), len(plane.offset)), np.float32)
        self._best, self._reached = np.full(2 * len(costs), -1.0), np.full(2 * len(costs), np.inf)

    def both(self, targets: Indices) -> Indices:
        return np.concatenate([targets, targets + self._count])

    def nearest(self, targets: Indices, among: Indices) -> tuple[Indices, Floats]:
        """The most similar search for each of `both(targets)`, and for each target how unlike it is."""
        likeness = self._sketches[targets] @ self._sketches[among].T
        best = np.abs(likeness).argmax(axis=1)
        cosines = likeness[np.arange(len(targets)), best]
        sides = np.concatenate([cosines < 0, cosines >= 0])
        return np.tile(among[best], 2) + sides * self._count, 1 - np.abs(cosines)

    def start(self, searches: Indices, donors: Indices | None) -> None:
        if donors is None:
            self.states[searches] = -self._scaled_costs(searches)
        else:
            self._steps[searches] *= np.abs(self._steps[donors]) * self._units[donors]
            self.states[searches] = self.states[donors]

    def advance(self, searches: Indices) -> None:
        chunk = max(_CACHED_NUMBERS // self.states.shape[1], 64)
        for now in np.array_split(searches, -(-len(searches) // chunk)):
            z, scale = self.states[now], 1 / np.abs(self._steps[now])
            y, value, slack, drift = self._plane.advance(z, self._scaled_costs(now))
            better = scale * value > self._best[now]
            self._best[now[better]] = (scale * value)[better]
            self.multipliers[now[better]] = (scale[:, None] * y)[better]
            self._reached[now] = scale * (value + slack + drift)
            # A longer step takes out slack faster, and a shorter one drift.
            factor = np.where(drift > 2 * slack, 0.7, np.where(slack > 10 * drift, 1.15, 1)).astype(
                np.float32
            )
            x = z.clip(-1, 1)
            z -= x
            z *= factor[:, None]
            z += x
            self.states[now], self._steps[now] = z, self._steps[now] * factor

    def shortfall(self, searches: Indices) -> Floats:
        """How far each bound seems to be from the optimum, as a share of half its target's width."""
        width = 1e-30 - self._best[searches] - self._best[searches - self._count]
        return 2 * (self._reached[searches] - self._best[searches]) / width

    def _scaled_costs(self, searches: Indices) -> Singles:
        costs = self._costs[searches % self._count]
        costs *= self._steps[searches, None]
        return costs


def merging(program: Program, groups: int) -> Any:
    """A 0-1 matrix that sums columns which the constraints can hardly tell apart."""
    (plane, weights), columns = _weighed(program.matrix, program.rows), program.matrix.shape[1]
    return merging_matrix(_whitened(plane, weights)[:columns], weights[:columns], groups)


class Splitting:
    """Holds no state between calls, so threads can share it."""

    def __init__(self, program: Program, budget: Budget) -> None:
        constraints, columns = program.matrix.shape
        groups = max(_GROUPS, _GROUPS_PER_CONSTRAINT * constraints)
        self._merge = (
            merging(program, groups) if columns > groups else sparse.eye_array(columns, format="csr")
        )
        self._merged = Program(program.matrix @ self._merge, program.rows)
        self._budget, self._plane = budget, _Plane(self._merged.matrix, program.rows)
        #: where each α is in a point; merged ones share a place
        self.groups = self._merge.indices

    def over(self, constraints: NDArray[np.bool_]) -> "Splitting":
        """For the program with these constraints alone. Columns that were alike still are."""
        other, merged = copy(self), self._merged
        other._merged = Program(merged.matrix[constraints], merged.rows[constraints])
        other._plane = _Plane(other._merged.matrix, other._merged.rows)
        return other

    def most_used(self, targets: Targets, gaps: Floats, count: int) -> NDArray[np.bool_]:
        """The `count` constraints that a sample of the targets leans on most."""
        sample = np.random.default_rng(0).permutation(len(targets))[:_SAMPLE]
        use = (
            np.abs(self.approximate(targets[sample], 2 * gaps[sample]).multipliers) * self._merged.rows.width
        )
        shares = use / (use.sum(axis=1, keepdims=True) + 1e-300) / np.tile(gaps[sample], 2)[:, None]
        return np.isin(np.arange(use.shape[1]), np.argsort(-np.sqrt(shares).sum(axis=0))[:count])

    def approximate(self, targets: Targets | Floats, gaps: Floats) -> Approximation:
        """Each search ends when it seems to be within its gap, as a share of the target's width."""
        plane, targets, count = self._plane, Targets.of(targets), self._merge.shape[1]
        of_shared, of_local = np.hsplit(targets.weights, [len(targets.shared)])
        merged = of_shared @ (targets.shared @ self._merge) + of_local @ self._merge[targets.local]
        # The least-squares fit is taken out in double precision, so only the rest needs resolving.
        fit = merged @ (plane.fit[:count] / 2)
        rest = fit @ (-2 * plane.columns.T)
        rest[:, :count] += merged
        rest = rest.astype(np.float32) * np.float32(0.5)
        size = np.abs(rest).sum(axis=1, keepdims=True) + np.float32(1e-30)
        rest /= size
        y, unsettled, points = self._search(_Searches(plane, rest), gaps)
        multipliers = (np.vstack([fit, -fit]) + np.vstack([size, size]) * y) @ plane.to_constraints
        return Approximation(multipliers, unsettled, (points[:, :count].clip(-1, 1) + 1) * np.float32(0.5))

    def _search(self, searches: _Searches, gaps: Floats) -> Approximation:
        """For costs of unit size with no least-squares fit."""
        waiting, gaps = np.random.default_rng(0).permutation(len(gaps)), np.tile(gaps, 2)
        stand_ins, total = np.arange(len(gaps)), len(waiting)  # the search whose multipliers each one takes
        joined = pending = waiting[:0]
        for check in range(_MOST_CHECKS):
            if check in _WAVES and len(waiting):
                size = max(int(_WAVES[check] * total), _FIRST_WAVE) - (total - len(waiting))
                wave, waiting = np.split(waiting, [max(size, 0)])
                donors = None
                if len(joined):
                    donors, unlike = searches.nearest(wave, joined)
                    alike = (unlike <= _ALIKE * gaps[wave]) & (gaps[donors[: len(wave)]] <= gaps[wave])
                    stand_ins[searches.both(wave[alike])] = donors[np.tile(alike, 2)]
                    wave, donors = wave[~alike], donors[np.tile(~alike, 2)]
                searches.start(searches.both(wave), donors)
                joined, pending = np.append(joined, wave), np.append(pending, searches.both(wave))
            if self._budget.spent() or not (len(pending) or len(waiting)):
                break
            if len(pending):
                searches.advance(pending)
                pending = pending[~(searches.shortfall(pending) <= gaps[pending])]
        unsettled = pending[~(searches.shortfall(pending) <= _LENIENCE * gaps[pending])]
        finished = np.setdiff1d(searches.both(joined), pending)
        return Approximation(
            searches.multipliers[stand_ins].astype(float),
            np.flatnonzero(np.isin(stand_ins, unsettled)),
            searches.states[finished if len(finished) else pending],
        )
