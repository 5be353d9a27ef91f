"""The least and greatest value of many targets over one program, by warm-started simplex solves."""

from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import lower_bounds
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.program import Program

_WAVE = 24  # solves between two tries of their solutions on the targets that are left
_KEPT = 512  # recent solutions that are tried on new targets


class Extremes(NamedTuple):
    """Proved ranges, and the mean of the points at which they are about reached."""

    ranges: Interval
    centre: Floats | None


class _Solutions(NamedTuple):
    vertices: Floats
    multipliers: Floats
    costs: Floats


class SimplexSweep:
    """A target needs no solve of its own if an earlier vertex comes close to its proved bound."""

    def __init__(self, program: Program, session: Session, budget: Budget) -> None:
        self._program, self._session, self._budget = program, session, budget
        rows, columns = program.matrix.shape
        self._kept = _Solutions(np.empty((0, columns)), np.empty((0, rows)), np.empty((0, columns)))

    def extremes(self, targets: Floats, gaps: Floats) -> Extremes:
        """Each range is wider than the program's own by at most its gap, as a share of its width."""
        costs, gaps = np.vstack([targets, -targets]), np.tile(gaps, 2)  # max c = −min −c
        proved = lower_bounds(self._program, costs, np.zeros((len(costs), len(self._program.rows))))
        reached = np.full(len(costs), np.inf)
        points = np.full(costs.shape, np.nan)
        pending, found = np.arange(len(costs)), self._kept
        while len(pending) and not self._budget.spent():
            if len(found.vertices):
                values = costs[pending] @ found.vertices.T
                better = values.min(axis=1) < reached[pending]
                improved, best = pending[better], values[better].argmin(axis=1)
                reached[improved], points[improved] = values[better, best], found.vertices[best]
                proved[improved] = np.maximum(proved[improved], self._borrow(costs[improved], found, best))
                width = -(proved + np.roll(proved, len(targets)))
                pending = pending[(reached - proved > gaps / 2 * width)[pending]]
            chosen = pending[:: -(-len(pending) // _WAVE) or 1]
            pending = np.setdiff1d(pending, chosen, assume_unique=True)
            solved, found = self._solve(costs, _alike_together(chosen, costs))
            proved[solved] = np.maximum(
                proved[solved], lower_bounds(self._program, found.costs, found.multipliers)
            )
            points[solved] = found.vertices
            self._kept = _Solutions(
                *(np.vstack(pair)[-_KEPT:] for pair in zip(self._kept, found, strict=True))
            )
        points = points[~np.isnan(points[:, 0])]
        ranges = Interval(proved[: len(targets)], -proved[len(targets) :])
        return Extremes(ranges, points.mean(axis=0) if len(points) else None)

    def _borrow(self, costs: Floats, found: _Solutions, lenders: Indices) -> Floats:
        """Bounds from other targets' multipliers, scaled to fit."""
        theirs = found.costs[lenders]
        scale = np.einsum("ij,ij->i", costs, np.sign(theirs)) / np.abs(theirs).sum(axis=1)
        return lower_bounds(self._program, costs, found.multipliers[lenders] * scale[:, None])

    def _solve(self, costs: Floats, chosen: Indices) -> tuple[Indices, _Solutions]:
        budget, solved, vertices, multipliers = self._budget, [], [], []
        for target in chosen:
            if budget.spent():
                break
            budget.solves += 1
            if solution := self._session.minimise(costs[target], budget.remaining):
                solved.append(target)
                vertices.append(solution[0])
                multipliers.append(solution[1])
            elif not budget.spent():
                budget.failed_solves += 1
        rows, columns = self._program.matrix.shape
        shaped = np.reshape(vertices, (len(solved), columns)), np.reshape(multipliers, (len(solved), rows))
        return np.array(solved, np.intp), _Solutions(*shaped, costs[solved])


def _alike_together(chosen: Indices, costs: Floats) -> Indices:
    """A nearest-neighbour tour of the objectives, so that each solve takes few pivots."""
    if len(chosen) < 3:
        return chosen
    directions = costs[chosen] / (np.linalg.norm(costs[chosen], axis=1, keepdims=True) + 1e-300)
    likeness, tour = np.nan_to_num(directions @ directions.T), [0]
    while len(tour) < len(chosen):
        likeness[:, tour[-1]] = -np.inf
        tour.append(int(likeness[tour[-1]].argmax()))
    return chosen[tour]
