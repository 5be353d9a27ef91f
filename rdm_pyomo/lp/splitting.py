"""Multipliers for many targets at once, by Douglas-Rachford splitting in single precision.

With x = 2α − 1 and a slack for each constraint, the program is a box cut by the plane M·x = b. A step clips
to the box and projects on the plane. The projection is the same for every target, so a step for all of them
is two matrix products. A *search* is the run of steps for one target's least or greatest value. Targets join
in waves, each starting where the most similar earlier one has got to.

Nothing here is trusted: the certificate decides what the multipliers prove.
"""

from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.merging import merging_matrix
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

Singles = NDArray[np.float32]

_STEP = 0.1  # the typical reduced cost, as a share of the box, in a step
_RELAXATION = np.float32(1.25)
_STEPS_PER_CHECK = 5
_MOST_CHECKS = 50
_WAVES = {0: 0.02, 4: 0.06, 7: 0.15, 9: 0.3, 11: 0.55, 13: 1.0}  # the share that has joined by each check
_QUICK_WAVES = {0: 0.02, 2: 0.06, 4: 0.15, 5: 0.3, 6: 0.55, 7: 1.0}  # loose searches need less of a lead
_LOOSE = 0.2  # a gap
_FIRST_WAVE = 16  # targets at least
_LENIENCE = 3  # a search that ends within this many gaps is not worth a simplex solve
_STRAGGLERS = 0.003  # once only this share of the searches is left, being within _LENIENCE gaps ends them
_HORIZON = 15  # steps for which the present rate of gain is taken to last
_CACHED_NUMBERS = 2**16
_WEIGHT_PASSES, _LEAST_WEIGHT = 4, 1e-9
_REGISTER = 8  # numbers in single precision
_MOST_POINTS = 1024  # that one call returns; they serve only to choose a centre and to skip free inputs
_THINNEST = 1e-10  # of its coefficients' sum: a constraint is given this much room, so that M has full rank
_GROUPS, _GROUPS_PER_CONSTRAINT = 288, 6  # more columns than the greater of these are merged
_SAMPLE = 64  # targets
_SKETCH = 32  # random directions in which targets are compared
_ALIKE = 0.015  # of its gap: the squared Hellinger distance within which a target takes another's multipliers
_PROJECTIONS, _INSIDE = 20, 0.9  # in the search for any point of the program


class Approximation(NamedTuple):
    """What the searches found: first for each target's least value, then for that of its negative."""

    multipliers: Floats
    unsettled: Indices  # the searches that did not come near enough to their optimum
    points: Singles  # nearly feasible and nearly optimal α, over the merged columns; see `Splitting.groups`


def _weighed(matrix: Floats, ends: Interval) -> tuple[Floats, Floats]:
    """M transposed, and its Lewis weights: each column's likely share of a bound."""
    room = np.maximum(ends.width, _THINNEST * np.abs(matrix).sum(axis=1))
    plane = np.vstack([matrix.T, -np.diag(room)]) / 2
    weights = np.ones(len(plane))
    for _ in range(_WEIGHT_PASSES):
        whitened = _whitened(plane, weights)
        weights = np.fmax(np.sqrt(np.einsum("ij,ij->i", whitened, whitened)), _LEAST_WEIGHT)
    return plane, weights


def _whitened(plane: Floats, weights: Floats) -> Floats:
    """In a basis that is about orthonormal in the metric of the weights."""
    products = (plane.T / weights) @ plane
    products.flat[:: len(products) + 1] *= 1 + 1e-13  # some constraints may be nearly the same
    whitened: Floats = plane @ lapack.dtrtri(lapack.dpotrf(products)[0])[0]
    return whitened


def _padded(matrix: Floats, rows: int, columns: int) -> Floats:
    padded = np.zeros((rows, columns))
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded


class _Plane:
    """M·x = b, orthonormal in the metric of the Lewis weights."""

    def __init__(self, matrix: Floats, ends: Interval) -> None:
        plane, weights = _weighed(matrix, ends)
        root = np.sqrt(weights)[:, None]
        basis, triangle = np.linalg.qr(plane / root)
        # Matrix products are quickest on whole vector registers, so both dimensions are padded with zeros.
        size, count = (-(-length // _REGISTER) * _REGISTER for length in basis.shape)
        self.weights = np.full(size, _LEAST_WEIGHT, np.float32)
        self.weights[: len(weights)] = weights
        #: takes multipliers of the orthonormal equations to those of the program's constraints
        self.to_constraints = _padded(lapack.dtrtri(triangle)[0].T, count, len(ends))
        self.fit, self.columns = _padded(basis / root, size, count), _padded(basis * root, size, count)
        self.offset = (self.to_constraints @ (ends.mid - matrix.sum(axis=1) / 2)).astype(np.float32)
        self._down = np.ascontiguousarray(self.columns, np.float32)
        self._up = np.ascontiguousarray(self.fit.T, np.float32)

    def some_point(self) -> Floats:
        """A point of the plane that is likely to be in the box, by projecting on each of them in turn."""
        x = np.zeros(len(self.fit))
        for _ in range(_PROJECTIONS):
            inside = x.clip(-_INSIDE, _INSIDE)
            x = 2 * inside - x  # going as far again past the box's side speeds it up
            x += self.fit @ (self.offset - x @ self.columns)
            if np.abs(x).max() <= 1:
                break
        return x

    def advance(
        self, z: Singles, z_down: Singles, costs: Singles, stretch: Singles
    ) -> tuple[Singles, Singles, Singles, Singles]:
        """Takes a few steps, which change the states z and their residuals `z_down` = M·z − b in place.

        The part of z outside the box is first multiplied by `stretch`, the change in the length of a step.
        Returns multipliers, their bound, and two parts of its distance from the optimum. The slack is what
        the reduced costs could still gain at x, and the drift comes of x being off the plane.
        """
        x, lifted = np.empty_like(z), np.empty_like(z)
        for step in range(_STEPS_PER_CHECK):
            z.clip(-1, 1, out=x)
            miss = self.offset - x @ self._down
            if step == 0:
                z -= x
                z *= stretch
                z += x
                z_down[:] = stretch * (z_down + miss) - miss
            y = 2 * miss + z_down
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
        return y, y @ self.offset - reach, slack, _HORIZON * np.einsum("ij,ij->i", miss, miss)


@cache
def _sketch_directions(size: int) -> Singles:
    """Fixed random directions in which targets are compared. `size` is a power of two, so few are kept."""
    return np.random.default_rng(0).standard_normal((size, _SKETCH), np.float32)


class _Searches:
    """The state of each search. Search k + count is for the negative of search k's cost."""

    def __init__(self, plane: _Plane, costs: Singles) -> None:
        """The costs are overwritten."""
        self._plane, (self._count, size), total = plane, costs.shape, plane.weights.sum()
        roots = np.abs(costs)
        #: the sum of the magnitudes of each cost. Each search works on its cost divided by this.
        self.sizes = roots @ np.ones(size, np.float32) + np.float32(1e-30)
        np.sqrt(roots, out=roots)
        # A mean of roots, since a few local columns can hold most of a target and say nothing of the others.
        typical = np.square(roots @ np.sqrt(plane.weights) / total) / self.sizes + 1e-3 / total
        roots += np.float32(1e-30)
        sketches = np.divide(costs, roots, out=roots) @ _sketch_directions(1 << size.bit_length())[:size]
        self._sketches = sketches / (np.linalg.norm(sketches, axis=1, keepdims=True) + np.float32(1e-30))
        self._costs, self._units = np.divide(costs, plane.weights, out=costs), np.tile(typical / _STEP, 2)
        self._steps = 1 / self._units
        self._scales = np.concatenate([1 / self.sizes, -1 / self.sizes])
        self._states = np.empty((2 * self._count, size), np.float32)
        self.multipliers, self._residuals = np.zeros((2, 2 * self._count, len(plane.offset)), np.float32)
        self._stretches = np.ones((2 * self._count, 1), np.float32)
        self._rows = np.arange(2 * self._count)  # of each search's state: its donor's, until its first step
        self._best, self._reached = np.full(2 * self._count, -1.0), np.full(2 * self._count, np.inf)

    def both(self, targets: Indices) -> Indices:
        return np.concatenate([targets, targets + self._count])

    def nearest(self, targets: Indices, among: Indices) -> tuple[Indices, Floats]:
        """The most similar search for each of `both(targets)`, and for each target how unlike it is."""
        others, best = self._sketches[among].T, np.empty(len(targets), np.intp)
        step = max(_CACHED_NUMBERS // len(among), 16)
        for first in range(0, len(targets), step):
            likeness = self._sketches[targets[first : first + step]] @ others
            best[first : first + step] = among[np.abs(likeness, out=likeness).argmax(axis=1)]
        cosines = np.einsum("ij,ij->i", self._sketches[targets], self._sketches[best])
        donors = np.concatenate([best + (cosines < 0) * self._count, best + (cosines >= 0) * self._count])
        return donors, 1 - np.abs(cosines)

    def start(self, searches: Indices, donors: Indices | None) -> None:
        """Each search starts from its donor's state, or else from the corner that its cost points to."""
        if donors is None:
            self._states[searches] = -self._scaled_costs(searches)
            self._residuals[searches] = -self._plane.offset  # the costs have no part across the plane
        else:
            self._steps[searches] *= self._steps[donors] * self._units[donors]
            self._rows[searches] = self._rows[donors]

    def advance(self, searches: Indices) -> None:
        chunks = -(-len(searches) // max(_CACHED_NUMBERS // self._states.shape[1], 64))
        for now in (searches[first::chunks] for first in range(chunks)):
            rows, steps = self._rows[now], self._steps[now]
            z, z_down, stretch = self._states[rows], self._residuals[rows], self._stretches[rows]
            y, value, slack, drift = self._plane.advance(z, z_down, self._scaled_costs(now), stretch)
            is_better = value > steps * self._best[now]
            better = now[is_better]
            self._best[better] = (value / steps)[is_better]
            self.multipliers[better] = y[is_better] / steps[is_better, None]
            self._reached[now] = (value + slack + drift) / steps
            # A longer step takes out slack faster, and a shorter one drift.
            factor = np.ones_like(steps)
            factor[slack > 10 * drift], factor[drift > 2 * slack] = 1.15, 0.7
            self._states[now], self._residuals[now], self._rows[now] = z, z_down, now
            self._stretches[now, 0], self._steps[now] = factor, steps * factor

    def points(self, searches: Indices) -> Singles:
        """The α that these searches have got to. Of very many, it gives an even sample."""
        states = self._states[self._rows[searches[:: 1 + len(searches) // _MOST_POINTS]]]
        return (states.clip(-1, 1, out=states) + 1) / 2

    def shortfall(self, searches: Indices) -> Floats:
        """How far each bound seems to be from the optimum, as a share of half its target's width."""
        width = 1e-30 - self._best[searches] - self._best[searches - self._count]
        return 2 * (self._reached[searches] - self._best[searches]) / width

    def _scaled_costs(self, searches: Indices) -> Singles:
        costs = self._costs[searches % self._count]
        costs *= (self._steps[searches] * self._scales[searches])[:, None]
        return costs


def merging(program: Program, groups: int) -> Any:
    """A 0-1 matrix that sums columns which the constraints can hardly tell apart."""
    (plane, weights), columns = _weighed(program.matrix, program.rows), program.matrix.shape[1]
    return merging_matrix(_whitened(plane, weights)[:columns], weights[:columns], groups)


class Splitting:
    """Finds multipliers over one program. It holds no state between calls, so threads can share it."""

    def __init__(self, program: Program, budget: Budget) -> None:
        constraints, columns = program.matrix.shape
        groups = max(_GROUPS, _GROUPS_PER_CONSTRAINT * constraints)
        self._merge = merging(program, groups) if columns > groups else None
        self._merged = Program(self._merging(program.matrix), program.rows)
        self._budget, self._plane = budget, _Plane(self._merged.matrix, program.rows)
        #: where each α is in a point; merged ones share a place
        self.groups = np.arange(columns) if self._merge is None else self._merge.indices

    def over(self, constraints: NDArray[np.bool_]) -> "Splitting":
        """For the program with these constraints alone. Columns that were alike still are."""
        other, merged = copy(self), self._merged
        other._merged = Program(merged.matrix[constraints], merged.rows[constraints])
        other._plane = _Plane(other._merged.matrix, other._merged.rows)
        return other

    def some_point(self) -> Floats:
        """An α that is likely to meet the constraints, if they leave much room."""
        return (self._plane.some_point()[self.groups].clip(-1, 1) + 1) / 2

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
        targets = Targets.of(targets)
        sizes = targets.sizes[:, None] + 1e-300
        fits, costs = self._less_their_fits(targets, sizes)
        searches = _Searches(self._plane, costs)
        y, unsettled, points = self._search(searches, gaps)
        y *= np.tile(searches.sizes * sizes[:, 0], 2)[:, None]
        y[: len(fits)] += fits
        y[len(fits) :] -= fits
        return Approximation(
            y @ self._plane.to_constraints, unsettled, points[:, : self._merged.matrix.shape[1]]
        )

    def _less_their_fits(self, targets: Targets, sizes: Floats) -> tuple[Floats, Singles]:
        """Each target's least-squares multipliers, and the cost that they leave over x, divided by its size.

        The constraints often explain nearly all of a target, so these multipliers are in double precision.
        """
        plane, count, places = self._plane, self._merged.matrix.shape[1], self.groups[targets.local]
        shared = _padded(self._merging(targets.shared) / 2, len(targets.shared), len(plane.fit))
        fits = targets.weights @ np.vstack([shared @ plane.fit, plane.fit[places] / 2])
        factors = np.hstack([targets.weights[:, : len(shared)], fits]) / sizes
        costs = factors.astype(np.float32) @ np.vstack([shared, -plane.columns.T], dtype=np.float32)
        local = np.empty((len(targets), len(places)), np.float32)
        np.multiply(targets.weights[:, len(shared) :], 0.5 / sizes, out=local)
        if np.array_equal(places, np.arange(count)):
            costs[:, :count] += local
        elif len(places):
            order = np.argsort(places, kind="stable")
            distinct, starts = np.unique(places[order], return_index=True)
            costs[:, distinct] += np.add.reduceat(local.take(order, axis=1), starts, axis=1)
        return fits, costs

    def _merging(self, forms: Floats) -> Floats:
        return forms if self._merge is None else forms @ self._merge

    def _search(self, searches: _Searches, gaps: Floats) -> Approximation:
        """Runs the searches, wave by wave. Their costs have unit size, and no least-squares fit left."""
        waiting, gaps = np.random.default_rng(0).permutation(len(gaps)), np.tile(gaps, 2)
        stand_ins, total = np.arange(len(gaps)), len(waiting)  # the search whose multipliers each one takes
        joined = pending = waiting[:0]
        waves = _QUICK_WAVES if np.median(gaps) >= _LOOSE else _WAVES
        for check in range(_MOST_CHECKS):
            if check in waves and len(waiting):
                size = max(int(waves[check] * total), _FIRST_WAVE) - (total - len(waiting))
                wave, waiting = waiting[: max(size, 0)], waiting[max(size, 0) :]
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
                allowed = _LENIENCE if len(pending) <= _STRAGGLERS * len(gaps) and not len(waiting) else 1
                pending = pending[~(searches.shortfall(pending) <= allowed * gaps[pending])]
        is_unsettled, is_finished = np.zeros((2, len(gaps)), bool)
        is_unsettled[pending] = ~(searches.shortfall(pending) <= _LENIENCE * gaps[pending])
        is_finished[searches.both(joined)], is_finished[pending] = True, False
        return Approximation(
            searches.multipliers[stand_ins].astype(float),
            np.flatnonzero(is_unsettled[stand_ins]),
            searches.points(np.flatnonzero(is_finished) if is_finished.any() else pending),
        )
