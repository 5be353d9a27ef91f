"""Bounds over a linear program that hold even if a few meters are faulty, whichever they are.

Each constraint keeps a linear function of α within a reading, and a *group* is the constraints that come from
one meter. If the meter is faulty, the function may lie outside the reading, but it still lies in a wider
proved range, its *reach*.

A bound is proved by the LP's multipliers y (its dual solution, see `certificate`). The same y still proves a
bound when a meter is faulty, but a weaker one. It is weaker by y times the distance from the ends of that
meter's readings to the ends of their reach. This *loss* is zero if the meter's multipliers are zero. Only for
the targets that lose too much is the LP solved again without the meter.

When there are very many meters, they are left out several at a time, in *bundles*. That is safe, since K
faulty meters lie in no more than K bundles.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, down, sum_error, up
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import both_bounds, box_bounds, proves_empty
from rdm_pyomo.lp.highs import LpSolver
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.lp.sweep import LARGE, Extremes, Sweep
from rdm_pyomo.lp.targets import Targets

Mask = NDArray[np.bool_]
Groups = frozenset[int]  # a set of meters, by number

TRUSTED = -1  # the group of a constraint that always holds
# The next three decide whether to solve again without a bundle. They count the width that this could gain in
# gaps, where a target's gap is the share of its width that it may be too wide by (see `sweep`).
_LEAST_GAIN = 2.0  # a gain below this is ignored
_LARGE_GAIN = 12.0  # a gain above this is worth solving for, even for one target
_WORTHWHILE = 0.05  # so is a mean gain above this over a batch of targets
_LEADING_LOSS = 0.6  # a bundle is tried early if its loss is this share of a bound's greatest loss
_REACH_GAP = 0.02  # the gap to which a reach is narrowed
_NOISE = 1e-9  # multipliers below this share of the greatest are dropped from a proof of conflict
_KEPT_SPLITTINGS = 32  # solver set-ups that are cached, one for each set of meters left out
_MOST_BRANCHES = 600  # times that the LP is solved again without a bundle, for one batch of targets
_MOST_PROOFS = 1000  # candidate sets of faulty meters that are tested, for one program
_MOST_CANDIDATES = 500


class Conflicts:
    """What is proved about which meters are faulty, given that no more than `most` of them are."""

    def __init__(self, most: int) -> None:
        self.most = most
        #: The faulty meters include all of one of these sets. None is left if more than `most` are faulty.
        self.candidates: list[Groups] = [frozenset()]

    def add(self, conflict: Groups) -> None:
        """Takes in a proof that at least one of these meters is faulty."""
        # A candidate that has one of these meters stands. Any other must gain one, if it has room.
        kept = [faulty for faulty in self.candidates if faulty & conflict]
        with_room = [
            faulty for faulty in self.candidates if not faulty & conflict and len(faulty) < self.most
        ]
        # A conflict that would make too many candidates is forgotten, which is always safe.
        if len(with_room) * len(conflict) <= _MOST_CANDIDATES - len(kept):
            grown = (faulty | {group} for faulty in with_room for group in sorted(conflict))
            self.candidates = kept + [each for each in grown if not any(faulty <= each for faulty in kept)]


class DoubtedConstraints(NamedTuple):
    """Which constraints of a program may be false, and how far."""

    groups: Indices  # the meter of each constraint, or TRUSTED
    reach: Interval  # holds each constraint's sum even if a meter of its bundle is faulty
    conflicts: Conflicts
    bundles: int  # the most bundles that the meters are split into


class _Batch(NamedTuple):
    """Targets that are bounded together.

    An array of their bounds has two rows: the lower bounds of the targets, and those of their negatives.
    """

    targets: Targets
    gaps: Floats
    may_fail: Mask  # by target and bundle: the cases that are not dealt with yet
    # The weakest bounds of any case so far. The result cannot be better, so other cases need only match them.
    found: Floats

    def part(self, chosen: Indices) -> "_Batch":
        return _Batch(self.targets[chosen], self.gaps[chosen], self.may_fail[chosen], self.found[:, chosen])


class TolerantSweep(Sweep):
    """A sweep whose bounds hold for every set of faulty meters that has not been ruled out."""

    def __init__(
        self, program: Program, doubts: DoubtedConstraints, budget: Budget, session: LpSolver | None = None
    ) -> None:
        super().__init__(program, budget, simplex_only=True, session=session)
        self._groups, self._conflicts = doubts.groups, doubts.conflicts
        doubted = np.unique(doubts.groups[doubts.groups != TRUSTED]).tolist()
        # Neighbouring meters go in different bundles, so that one still bounds the area when the other is
        # left out.
        self._bundles = [
            frozenset(doubted[k :: doubts.bundles]) for k in range(doubts.bundles) if doubted[k:]
        ]
        self._members = np.zeros((len(doubts.groups), len(self._bundles)))
        for number, bundle in enumerate(self._bundles):
            self._members[self._rows_of(bundle), number] = 1
        self._reach = doubts.reach & box_bounds(program.matrix)
        self._refined: set[int] = set()
        self._is_refining = False
        self._splitting_without = lru_cache(_KEPT_SPLITTINGS)(self._new_splitting)
        self._branches_left, self._worthwhile = 0, 0.0
        self._means: list[Floats] = []
        #: whether a limit on the work left some bounds wider than they could be
        self.gave_up = False

    def proof_of_emptiness(self, seconds: float) -> Floats | None:
        """Solves the LP without each candidate set of faulty meters, and records each conflict that remains.

        Returns the last proof if no candidate is left, which means that too many meters are faulty.
        """
        conflicts, tried, deadline = self._conflicts, set(), self._budget.elapsed + seconds
        proof = np.zeros(len(self._groups))
        for _ in range(_MOST_PROOFS):
            faulty = next((each for each in conflicts.candidates if each not in tried), None)
            if faulty is None or self._budget.elapsed > deadline:
                break
            tried.add(faulty)
            if (found := self._proof_without(faulty, deadline - self._budget.elapsed)) is not None:
                proof = found
                conflicts.add(frozenset(self._groups[proof != 0].tolist()) - {TRUSTED})
        return None if conflicts.candidates else proof

    def complete(self, extremes: Extremes) -> Extremes:
        """Proves bounds on a batch of targets that hold for every candidate set of faulty meters."""
        if len(extremes.open):
            count, self._means = len(extremes.gaps), extremes.means
            self._branches_left, self._worthwhile = _MOST_BRANCHES, _WORTHWHILE * count
            extremes.proved = self._least(extremes.targets, extremes.gaps, frozenset()).ravel()
        return extremes

    def _proof_without(self, dropped: Groups, seconds: float) -> Floats | None:
        """Multipliers that prove the LP infeasible even without the `dropped` meters, if any are found."""
        is_out = self._rows_of(dropped)
        self._session.ignore(is_out)
        if is_out.all() or (ray := self._session.infeasibility_ray(seconds)) is None:
            return None
        ray[is_out] = 0
        pruned = np.where(np.abs(ray) > _NOISE * np.abs(ray).max(), ray, 0)  # so that it blames fewer
        return next((y for y in (pruned, -pruned, ray, -ray) if proves_empty(self._program, y)), None)

    def _least(self, targets: Targets, gaps: Floats, bundle: Groups) -> Floats:
        """Lower bounds that hold for every candidate set of faulty meters.

        With `bundle`, they hold for the case that one further meter of that bundle is faulty.
        """
        may_fail = np.ones((len(targets), len(self._bundles)), bool)
        least = np.full((2, len(targets)), np.inf)
        batch = _Batch(targets, gaps, may_fail, least.copy())
        for faulty in self._conflicts.candidates:
            if (spare := self._conflicts.most - len(faulty) - bool(bundle)) >= 0:
                least = np.minimum(least, self._branch(faulty | bundle, spare, batch))
        return least

    def _branch(self, dropped: Groups, spare: int, batch: _Batch) -> Floats:
        """Lower bounds that hold if the `dropped` meters are faulty, and up to `spare` more bundles too."""
        multipliers = self._multipliers(dropped, batch.targets, batch.gaps)
        value = both_bounds(self._program, batch.targets, multipliers).reshape(2, -1)
        np.minimum(batch.found, value, out=batch.found)
        if not spare:
            return value
        batch, least = batch._replace(may_fail=batch.may_fail.copy()), value.copy()
        losses = self._losses(multipliers, slice(None)) * batch.may_fail

        def less_losses(bundle: int) -> Floats:
            """What the multipliers still prove if this bundle fails."""
            others = _greatest_sum(np.delete(losses, bundle, axis=2), spare - 1) if spare > 1 else 0
            return down(value - up(losses[..., bundle] + others))

        def worth_solving(bundle: int, is_due: Mask | bool) -> Indices:
            """The targets to solve again without this bundle, among the bounds that `is_due` marks."""
            half_gaps = -batch.found.sum(axis=0) * batch.gaps / 2
            gains = np.nan_to_num((batch.found - less_losses(bundle)) / half_gaps, posinf=0)
            gains = np.where(is_due & (losses[..., bundle] > 0) & (gains > _LEAST_GAIN), gains, 0)
            is_worthwhile = gains.max() > _LARGE_GAIN or gains.sum() / 2 > self._worthwhile
            return np.flatnonzero(gains.any(axis=0) & is_worthwhile)

        for bundle, is_due in _bundles_in_order(losses):
            if len(chosen := worth_solving(bundle, is_due)) and self._refine(bundle):
                losses[..., bundle] = self._losses(multipliers, [bundle])[..., 0] * batch.may_fail[:, bundle]
                chosen = worth_solving(bundle, is_due)
            if len(chosen) and self._may_branch():
                part = batch.part(chosen)
                again = self._branch(dropped | self._bundles[bundle], spare - 1, part)
                least[:, chosen] = np.minimum(
                    least[:, chosen], np.maximum(again, less_losses(bundle)[:, chosen])
                )
                batch.found[:, chosen] = part.found
                batch.may_fail[chosen, bundle], losses[:, chosen, bundle] = False, 0
        return np.minimum(least, down(value - _greatest_sum(losses, spare)))

    def _may_branch(self) -> bool:
        self._branches_left -= 1
        self.gave_up |= self._branches_left < 0
        return self._branches_left >= 0 and not self._budget.spent()

    def _losses(self, multipliers: Floats, bundles: list[int] | slice) -> Floats:
        """The most that each bound loses if a bundle is faulty. The axes are side, target and bundle."""
        ends, reach, members = self._program.rows, self._reach, self._members[:, bundles]
        below, above = (
            up(way).clip(0)[:, None] * members for way in (ends.lo - reach.lo, reach.hi - ends.hi)
        )
        losses = multipliers.clip(0) @ below - multipliers.clip(max=0) @ above
        return (losses * (1 + sum_error(2 * len(ends)))).reshape(2, len(multipliers) // 2, members.shape[1])

    def _refine(self, bundle: int) -> bool:
        """Narrows a bundle's reach to what the other meters allow. Returns False if that is not done now."""
        if self._is_refining or bundle in self._refined or not self._may_branch():
            return False
        self._refined.add(bundle)
        rows, self._is_refining = np.flatnonzero(self._members[:, bundle]), True
        own, gaps = Targets.of(self._program.matrix[rows]), np.full(len(rows), _REACH_GAP)
        least, negated = self._least(own, gaps, self._bundles[bundle])
        self._reach, self._is_refining = self._reach.narrowed(rows, Interval(least, -negated)), False
        return True

    def _multipliers(self, dropped: Groups, targets: Targets, gaps: Floats) -> Floats:
        """Multipliers for the targets and then their negatives. Those of the dropped meters are zero."""
        is_out, budget = self._rows_of(dropped), self._budget
        multipliers = np.zeros((2 * len(targets), len(is_out)))
        if is_out.all() or budget.spent():
            return multipliers
        budget.solves += len(multipliers)
        unsettled, points = np.arange(len(multipliers)), []
        if not self._given_session:
            splitting = self._splitting_without(dropped)
            found = splitting.approximate(targets, gaps)
            multipliers[:, ~is_out] = found.multipliers
            unsettled = found.unsettled if self._program.matrix.size <= LARGE else unsettled[:0]
            points.append(found.points.mean(axis=0, dtype=float)[splitting.groups])
        if len(unsettled):
            self._session.ignore(is_out)
            for number, costs in zip(unsettled, targets.with_negatives()[unsettled].dense(), strict=True):
                if not budget.spent() and (solution := self._session.minimise(costs, budget.remaining)):
                    multipliers[number] = np.where(is_out, 0, solution[1])
                    points += [solution[0]] if self._given_session else []
        if points and dropped in self._conflicts.candidates:
            self._means.append(np.mean(points, axis=0))
        return np.nan_to_num(multipliers, posinf=0, neginf=0)

    def _new_splitting(self, dropped: Groups) -> Splitting:
        if not dropped:
            return Splitting(self._program, self._budget)
        return self._splitting_without(frozenset()).over(~self._rows_of(dropped))

    def _rows_of(self, groups: Groups) -> Mask:
        return np.isin(self._groups, list(groups))


def _bundles_in_order(losses: Floats) -> Iterator[tuple[int, Mask | bool]]:
    """Yields the bundles in the order in which to leave them out, each with the bounds to try it for.

    A bundle comes first for the bounds that it weakens most, and later for all bounds. The result can be no
    better than its worst case, so finding that case early saves solving for the milder ones.
    """
    foremost = (losses >= _LEADING_LOSS * losses.max(axis=2, keepdims=True, initial=0)) & (losses > 0)
    order = np.argsort(-foremost.sum(axis=(0, 1)), kind="stable").tolist()
    yield from ((bundle, foremost[..., bundle]) for bundle in order if foremost[..., bundle].any())
    yield from ((bundle, True) for bundle in order if losses[..., bundle].any())


def _greatest_sum(losses: Floats, count: int) -> Floats:
    """The greatest sum of `count` losses along the last axis, rounded up."""
    if count < losses.shape[2]:
        losses = np.partition(losses, -count, axis=2)[..., -count:]
    return up(losses.sum(axis=2) * (1 + sum_error(count)))
