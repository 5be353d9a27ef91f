"""The least and greatest value of many targets over one program.

A maximum is the minimum of the negation. Multipliers come first from the splitting, for all targets at
once, and then from a persistent HiGHS, one target at a time, for those that are still open.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds, lower_bounds, proves_empty
from rdm_pyomo.lp.highs import Session
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.splitting import Splitting

NEGLIGIBLE = 1e-12  # a range, in per unit, that the output's rounding hides
_FEW = 16  # targets, for which the simplex alone is quick enough
LARGE = 100_000  # coefficients, beyond which a simplex solve costs more than a thousand splitting steps
_WAVE = 16  # solves between two tries of their solutions on the targets that are left


@dataclass
class Extremes:
    """Of some targets, then of their negatives: a proved lower bound, and a point that comes near it."""

    targets: Floats
    gaps: Floats
    proved: Floats
    open: Indices
    solves: int  # the LPs that needed more than multipliers of zero
    points: list[Floats]  # means of groups of points

    @property
    def ranges(self) -> Interval:
        return Interval(self.proved[: len(self.targets)], -self.proved[len(self.targets) :])


class _Solutions(NamedTuple):
    vertices: Floats
    multipliers: Floats
    costs: Floats


class Sweep:
    def __init__(self, instance: Any, program: Program, budget: Budget, simplex_only: bool = False) -> None:
        self._program, self._session, self._budget = program, Session(instance), budget
        self._splitting = None if simplex_only or not len(program.rows) else Splitting(program, budget)

    def proof_of_emptiness(self, seconds: float) -> Floats | None:
        """Multipliers that prove that no α meets the rows, if HiGHS finds any."""
        ray = self._session.infeasibility_ray(seconds) if len(self._program.rows) else None
        return None if ray is None else next((y for y in (ray, -ray) if proves_empty(self._program, y)), None)

    def begin(self, targets: Floats, gaps: Floats, negligible: Floats | float = 0.0) -> Extremes:
        """The part of the work that threads can share.

        A range may end up too wide by about its gap, as a share of its width; and a `negligible` one by any.
        """
        count, spans = len(targets), box_bounds(targets)
        proved = np.concatenate([spans.lo, -spans.hi])
        worth = np.flatnonzero((spans.width > negligible + NEGLIGIBLE) & (len(self._program.rows) > 0))
        both = np.concatenate([worth, worth + count])
        extremes = Extremes(targets, np.tile(gaps, 2), proved, both, len(both), [])
        if self._splitting and len(worth) > _FEW and not self._budget.spent():
            costs = targets[worth]
            found = self._splitting.approximate(costs, gaps[worth])
            least, greatest = np.split(found.multipliers, 2)
            bounds = lower_bounds(self._program, costs, least), lower_bounds(self._program, -costs, greatest)
            proved[both] = np.maximum(proved[both], np.concatenate(bounds))
            extremes.open = both[:0] if self._program.matrix.size > LARGE else both[found.unsettled]
            extremes.points.append(found.points.mean(axis=0, dtype=float))
        return extremes

    def complete(self, extremes: Extremes) -> Extremes:
        """Solve the open targets in turn. One needs no solve if another's vertex comes close to its bound."""
        self._budget.solves += extremes.solves
        if not len(extremes.open):
            return extremes
        costs, proved, pending = (
            np.vstack([extremes.targets, -extremes.targets]),
            extremes.proved,
            extremes.open,
        )
        reached, vertices = np.full(len(costs), np.inf), []
        while len(pending) and not self._budget.spent():
            chosen = pending[:: -(-len(pending) // _WAVE)] if self._splitting else pending
            pending = np.setdiff1d(pending, chosen, assume_unique=True)
            solved, found = self._solve(costs, chosen)
            if not len(solved):
                continue
            vertices.append(found.vertices)
            proved[solved] = np.maximum(
                proved[solved], lower_bounds(self._program, found.costs, found.multipliers)
            )
            values = costs[pending] @ found.vertices.T
            better = values.min(axis=1) < reached[pending]
            improved, best = pending[better], values[better].argmin(axis=1)
            reached[improved] = values[better, best]
            proved[improved] = np.maximum(proved[improved], self._borrow(costs[improved], found, best))
            width = -(proved + np.roll(proved, len(extremes.targets)))
            pending = pending[(reached - proved > extremes.gaps / 2 * width)[pending]]
        if vertices and not extremes.points:
            extremes.points.append(np.vstack(vertices).mean(axis=0))
        return extremes

    def _borrow(self, costs: Floats, found: _Solutions, lenders: Indices) -> Floats:
        """Bounds from other targets' multipliers, scaled to fit."""
        theirs = found.costs[lenders]
        scale = np.einsum("ij,ij->i", costs, np.sign(theirs)) / np.abs(theirs).sum(axis=1)
        return lower_bounds(self._program, costs, found.multipliers[lenders] * scale[:, None])

    def _solve(self, costs: Floats, chosen: Indices) -> tuple[Indices, _Solutions]:
        budget, solved, solutions = self._budget, [], []
        for target in chosen:
            if budget.spent():
                break
            budget.simplex_solves += 1
            if solution := self._session.minimise(costs[target], budget.remaining):
                solved.append(target)
                solutions.append(solution)
            elif not budget.spent():
                budget.failed_solves += 1
        vertices, multipliers = (np.array([solution[part] for solution in solutions]) for part in (0, 1))
        return np.array(solved, np.intp), _Solutions(vertices, multipliers, costs[solved])
