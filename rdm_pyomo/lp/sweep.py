"""Proves the least and greatest value of many targets over one linear program: problem (39) of the paper.

A *target* is a linear objective, and its greatest value is minus the least value of its negative. Its *gap*
is the share of its width by which its proved range may be wider than the LP's exact one.

By default an iterative solver, `splitting`, finds approximate multipliers (dual solutions) for all the
targets at once. HiGHS then solves, one at a time, the LPs that are still *open* because that solver did not
converge on them. Either way, `certificate` turns the multipliers into bounds that hold despite rounding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import both_bounds, lower_bounds, proves_empty, rough_bounds
from rdm_pyomo.lp.highs import LpSolver, Session
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.lp.targets import Targets

NEGLIGIBLE = 1e-12  # a range, in per unit, that the output's rounding hides
LARGE = 100_000  # coefficients, beyond which a simplex solve costs more than a thousand splitting steps
_FEW = 8  # targets, for which the simplex alone is quick enough
# A zone with more than _MANY_TARGETS, in a program with at least _MANY_CONSTRAINTS, is bounded with only the
# _ZONE_CONSTRAINTS that matter most to it.
_MANY_TARGETS, _MANY_CONSTRAINTS, _ZONE_CONSTRAINTS = 150, 96, 64
# A target counts as a copy of another if they differ by less than this share of its size times its gap.
# The share is small because the meters may narrow a target to a two-hundredth of its size.
_COPY = 1e-3


@dataclass
class Extremes:
    """The work in progress on the ranges of a batch of targets.

    Many targets are multiples of one another, as the currents along an unloaded line are. One of each such
    family is its *original*, and only the originals are solved for. A *cost* is an original or its negative.
    """

    rough: Interval  # each target's range from 0 ≤ α ≤ 1 alone, without the constraints
    solved_for: Indices  # the targets that are worth an LP; each is a factor times an original, plus an error
    originals: Indices
    factors: Floats
    errors: Floats
    targets: Targets  # the originals
    gaps: Floats  # of the originals
    proved: Floats  # a lower bound on each cost: the originals, then their negatives
    open: Indices  # the costs that are left for the simplex
    hulls: list[Interval]  # for each set of approximate solutions, the range of α that it spans
    means: list[Floats]  # for each such set, the mean α

    @property
    def open_costs(self) -> Targets:
        negated, which = np.divmod(self.open, len(self.targets))
        return self.targets.reweighted(self.targets.weights[which] * (1 - 2 * negated[:, None]))

    @property
    def ranges(self) -> Interval:
        least, negated = np.split(self.proved, 2)
        found = Interval(least, -negated)[self.originals] * self.factors + Interval(-self.errors, self.errors)
        return self.rough.narrowed(self.solved_for, found)


class Sweep:
    """Bounds batches of targets over one linear program.

    Each batch takes two calls. `begin` may run on any thread. `complete` uses the one simplex solver, so it
    must always run on the same thread.
    """

    def __init__(
        self,
        program: Program,
        budget: Budget,
        simplex_only: bool = False,
        idle: Any = (),
        session: LpSolver | None = None,
    ) -> None:
        """`idle` numbers the constraints that are known never to bind, which the splitting leaves out.

        If a `session` is given, it solves every LP, and the splitting is not used.
        """
        self._program, self._budget, self._given_session = program, budget, session
        kept = np.delete(np.arange(len(program.rows)), list(idle))
        self._binding = Program(program.matrix[kept], program.rows[kept]) if len(idle) else program
        splits = len(kept) and not simplex_only and not session
        self._splitting = Splitting(self._binding, budget) if splits else None

    @cached_property
    def _session(self) -> LpSolver:
        return self._given_session or Session(self._program)

    def ranges(self, targets: Targets | Floats, gaps: Floats) -> Interval:
        """The proved range of each target: `begin` and `complete` in one call."""
        return self.complete(self.begin(targets, gaps)).ranges

    def proof_of_emptiness(self, seconds: float) -> Floats | None:
        """Multipliers that prove that no α meets the constraints, if HiGHS finds any."""
        program = self._program
        if not len(program.rows):
            return None
        if self._splitting:  # finding a point is usually far quicker than a solve
            values = program.matrix @ self._splitting.some_point()
            if ((values >= program.rows.lo) & (values <= program.rows.hi)).all():
                return None
        ray = self._session.infeasibility_ray(seconds)
        return None if ray is None else next((y for y in (ray, -ray) if proves_empty(program, y)), None)

    def begin(self, targets: Targets | Floats, gaps: Floats, negligible: Floats | float = 0.0) -> Extremes:
        """Does all the work on the targets that needs no simplex solve.

        A range may end up too wide by about its gap, as a share of its width. A target is not solved for at
        all if its range is already narrower than `negligible`.
        """
        program, targets = self._binding, Targets.of(targets)
        rough = rough_bounds(targets)
        worth = np.flatnonzero(rough.width > negligible + NEGLIGIBLE)
        originals, factors, errors = targets.copies(_COPY * gaps)
        factors, errors = factors[worth], errors[worth]
        distinct, originals = np.unique(originals[worth], return_inverse=True)
        least_gaps = np.full(len(distinct), np.inf)
        np.minimum.at(least_gaps, originals, gaps[worth])
        targets = targets[distinct]
        proved, unsolved = np.full(2 * len(targets), -np.inf), np.arange(2 * len(targets))
        extremes = Extremes(
            rough, worth, originals, factors, errors, targets, least_gaps, proved, unsolved, [], []
        )
        if not len(program.rows):
            extremes.proved = both_bounds(program, targets, np.empty((len(proved), 0)))
            extremes.open = unsolved[:0]
        elif self._splitting and len(targets) and not self._budget.spent():
            is_large = self._program.matrix.size > LARGE
            if is_large or len(targets) > _FEW:
                program, splitting = self._for_zone(self._splitting, targets, least_gaps)
                found = splitting.approximate(targets, least_gaps)
                extremes.proved = both_bounds(program, targets, found.multipliers)
                extremes.open = unsolved[:0] if is_large else found.unsettled
                _note_points(extremes, found.points, self._splitting.groups)
        return extremes

    def _for_zone(self, splitting: Splitting, targets: Targets, gaps: Floats) -> tuple[Program, Splitting]:
        """The program and its solver for these targets, with fewer constraints if that saves much work.

        The targets in one zone of a large feeder depend on few of the constraints. Leaving out the others can
        only widen the bounds, so it is safe.
        """
        program = self._binding
        is_zone = len(targets.shared) and len(targets) > _MANY_TARGETS
        if not is_zone or len(program.rows) < _MANY_CONSTRAINTS or program.matrix.size <= LARGE:
            return program, splitting
        kept = splitting.most_used(targets, gaps, _ZONE_CONSTRAINTS)
        return Program(program.matrix[kept], program.rows[kept]), splitting.over(kept)

    def complete(self, extremes: Extremes) -> Extremes:
        """Solves the open LPs by the simplex method, each starting from the last one's basis."""
        budget, costs = self._budget, extremes.open_costs
        budget.solves += 2 * len(extremes.solved_for) * bool(len(self._program.rows))
        solved, solutions = [], []
        for number, slopes in enumerate(costs.dense()):
            if budget.spent():
                break
            budget.simplex_solves += 1
            if solution := self._session.minimise(slopes, budget.remaining):
                solved.append(number)
                solutions.append(solution)
            elif not budget.spent():
                budget.failed_solves += 1
        if solved:
            vertices, multipliers = map(np.array, zip(*solutions, strict=True))
            bounds = lower_bounds(self._program, costs[solved], multipliers)
            np.maximum.at(extremes.proved, extremes.open[solved], bounds)
            if not extremes.hulls:
                _note_points(extremes, vertices, slice(None))
        return extremes


def _note_points(extremes: Extremes, points: np.ndarray, places: Indices | slice) -> None:
    """Records the range and the mean of some solutions. `places` gives the column of `points` for each α."""
    extremes.hulls.append(Interval(points.min(axis=0), points.max(axis=0))[places])
    extremes.means.append(points.mean(axis=0).astype(float)[places])
