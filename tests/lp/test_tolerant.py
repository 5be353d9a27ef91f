from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.lp import tolerant
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.tolerant import TRUSTED, Conflicts, DoubtedConstraints, TolerantSweep

COLUMNS, GROUPS = 12, np.array([TRUSTED, 0, 0, 1, 2, 2, 3, 4, 5])


def drawn(seed, false):
    """A program, in which the `false` groups are off, and some targets."""
    random = np.random.default_rng(seed)
    matrix = random.uniform(0, 1, (len(GROUPS), 3)) @ random.uniform(0, 0.05, (3, COLUMNS))
    matrix += random.uniform(0, 0.01, matrix.shape)
    middle = matrix @ random.uniform(0, 1, COLUMNS) + 0.05 * np.isin(GROUPS, false)
    ends = Interval(*(middle + side * random.uniform(0.001, 0.01, len(GROUPS)) for side in (-1, 1)))
    return Program(matrix, ends), random.normal(size=(3, len(GROUPS))) @ matrix


def enumerated(program, targets, most):
    """The hull over every set of false groups, and those of the sets that leave a solution."""
    lower, upper, possible = np.full(len(targets), np.inf), np.full(len(targets), -np.inf), []
    for false in combinations(range(GROUPS.max() + 1), most):
        kept = ~np.isin(GROUPS, false)
        matrix, ends = program.matrix[kept], program.rows[kept]
        sides = np.vstack([matrix, -matrix]), np.append(ends.hi, -ends.lo)
        found = [linprog(costs, *sides, bounds=(0, 1)).fun for costs in [*targets, *-targets]]
        if None not in found:
            least, negated = np.split(np.array(found), 2)
            lower, upper = np.minimum(lower, least), np.maximum(upper, -negated)
            possible.append(set(false))
    return Interval(lower, upper), possible


def swept(program, targets, most, bundles=6):
    conflicts = Conflicts(most)
    unknown = Interval.of(np.full(len(GROUPS), -np.inf), np.inf)
    sweep = TolerantSweep(program, DoubtedConstraints(GROUPS, unknown, conflicts, bundles), Budget())
    if sweep.proof_of_emptiness(60) is not None:
        return None, conflicts, sweep
    return sweep.complete(sweep.begin(targets, np.full(len(targets), 0.002))).ranges, conflicts, sweep


def holds(outer, inner):
    return np.all(outer.lo <= inner.lo + 1e-7) and np.all(inner.hi - 1e-7 <= outer.hi)


@pytest.mark.parametrize(("most", "false"), [(1, []), (1, [2]), (2, []), (2, [4]), (2, [0, 3]), (3, [1])])
@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_and_the_blame_are_those_of_trying_every_set(seed, most, false):
    program, targets = drawn(seed, false)
    exact, possible = enumerated(program, targets, most)
    found, conflicts, _ = swept(program, targets, most)
    assert holds(found, exact)
    assert np.all(found.width <= 1.04 * exact.width)
    excused = (set(each) for each in combinations(range(6), most))
    assert [each for each in excused if any(excuse <= each for excuse in conflicts.candidates)] == possible
    assert holds(swept(program, targets, most, bundles=4)[0], exact)


def test_more_false_groups_than_are_tolerated_are_a_contradiction():
    program, targets = drawn(0, [0, 3])
    assert enumerated(program, targets, 1)[1] == []
    assert swept(program, targets, 1)[0] is None


def test_the_bounds_hold_when_the_work_is_cut_short(monkeypatch):
    monkeypatch.setattr(tolerant, "_MOST_BRANCHES", 3)
    program, targets = drawn(0, [])
    found, _, sweep = swept(program, targets, 2)
    assert sweep.gave_up and holds(found, enumerated(program, targets, 2)[0])


def test_a_group_with_no_multiplier_costs_no_solve(monkeypatch):
    """Each constraint has columns of its own, and the target is the first doubted one's."""
    program = Program(np.eye(len(GROUPS), COLUMNS), Interval.of(np.full(len(GROUPS), 0.4), 0.6))
    dropped, solve = set(), TolerantSweep._new_splitting
    monkeypatch.setattr(TolerantSweep, "_new_splitting", lambda *a: dropped.add(a[1]) or solve(*a))
    found = swept(program, program.matrix[[1]], 1)[0]
    assert (found.lo[0], found.hi[0]) == pytest.approx((0, 1), abs=1e-6)
    assert dropped <= {frozenset(), frozenset([0])}
