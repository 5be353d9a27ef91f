"""The certificate against exact fractions, with good and with deliberately wrong multipliers."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.lp import certificate
from rdm_pyomo.lp.certificate import both_bounds, box_bounds, lower_bounds, proves_empty
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

exact = np.vectorize(Fraction, otypes=[object])


def program_in(columns, random):
    matrix = random.normal(size=(3, columns))
    through = matrix @ random.uniform(0.2, 0.8, columns)
    return Program(matrix, Interval(through - random.uniform(0.01, 0.2, 3), through + 0.01))


def exact_minimum(program, costs):
    """Of a program in two variables, over every crossing of two of its edges."""
    normals = exact(np.vstack([program.matrix, np.eye(2)]))
    lower, upper = exact(np.append(program.rows.lo, [0, 0])), exact(np.append(program.rows.hi, [1, 1]))
    edges = [(*normal, end) for ends in (lower, upper) for normal, end in zip(normals, ends, strict=True)]
    points = [
        np.array([e * d - b * f, a * f - e * c]) / (a * d - b * c)
        for (a, b, e), (c, d, f) in combinations(edges, 2)
        if a * d != b * c
    ]
    return min(exact(costs) @ x for x in points if ((lower <= normals @ x) & (normals @ x <= upper)).all())


@pytest.mark.parametrize("seed", range(10))
def test_no_multipliers_prove_more_than_the_exact_minimum(seed):
    random = np.random.default_rng(seed)
    program, costs = program_in(2, random), random.normal(size=2)
    wrong = random.normal(size=(60, 3)) * 10.0 ** random.integers(-12, 300, (60, 1)).clip(max=seed * 33)
    wrong[:3] = [[np.nan, 0, 0], [np.inf, -np.inf, 1], [0, 0, 0]]
    # Among the multipliers that make two edges bind are the optimal ones.
    normals, binding = np.vstack([program.matrix, np.eye(2)]), np.zeros((10, 5))
    for row, pair in zip(binding, map(list, combinations(range(5), 2)), strict=True):
        row[pair] = np.linalg.solve(normals[pair].T, costs)
    multipliers = np.vstack([wrong, binding[:, :3]])
    with np.errstate(all="ignore"):
        best = lower_bounds(program, np.tile(costs, (len(multipliers), 1)), multipliers).max()
    assert 0 <= exact_minimum(program, costs) - Fraction(best) < 1e-11


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_rounding_is_covered_when_the_reduced_costs_cancel(form):
    random = np.random.default_rng(0)
    program, multipliers = program_in(80, random), random.normal(size=(30, 3)) * 1e9
    point = program.matrix @ np.full(80, 0.5)
    program = Program(program.matrix, Interval(point, point))
    costs = multipliers @ program.matrix
    bounds = lower_bounds(Program(form(program.matrix), program.rows), costs, multipliers)
    for bound, c, y in zip(bounds, exact(costs), exact(multipliers), strict=True):
        value = y @ exact(point) + sum(min(r, 0) for r in c - y @ exact(program.matrix))
        assert 0 <= value - Fraction(bound) < 0.1


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("cancelling", [0, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_faint_columns_cost_a_little_width_and_never_the_guarantee(seed, cancelling, order):
    """One target lies in the faint columns alone, and two multipliers may be huge and nearly cancel."""
    random, columns, count = np.random.default_rng(seed), 9000, 40
    forms = random.normal(size=(6, columns)) * 10.0 ** random.uniform(-7, 0, columns)
    forms[0] *= np.abs(forms).max(axis=0) < 1e-4
    forms[5] = forms[4] + forms[5] / (1 + cancelling)
    forms = np.asarray(forms, order=order)
    shared, matrix, local = forms[:3], forms[3:], random.choice(columns, 50, replace=False)
    weights, multipliers = random.normal(size=(count, 53)), random.normal(size=(2 * count, 3))
    multipliers[:, 1:] += [cancelling, -cancelling]
    weights[1, 1:] = multipliers[1] = 0
    targets = Targets(weights, shared, local)
    found = both_bounds(Program(matrix, Interval.of(np.zeros(3))), targets, multipliers)
    reduced = np.vstack([targets.dense(), -targets.dense()]) - multipliers @ matrix
    given_away = (np.minimum(reduced, 0).sum(axis=1) - found) / np.abs(reduced).sum(axis=1)
    assert given_away.min() > 0 and given_away.max() < 0.015
    assert cancelling or given_away.mean() > 1e-5, "no column was taken as faint"


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_parallel_columns_are_summed_at_little_cost_in_width(seed, noise, monkeypatch):
    """The columns come in runs of four that are parallel, but for the noise, and some point the other way."""
    random, runs, count = np.random.default_rng(seed), 1000, 40
    forms = np.repeat(random.normal(size=(6, runs)), 4, axis=1) * random.uniform(-0.1, 1, 4 * runs)
    forms *= 1 + noise * random.normal(size=forms.shape)
    targets = Targets(random.normal(size=(count, 5)), forms[:3], np.array([7, 100]))
    multipliers, multiplied_out = random.normal(size=(2 * count, 3)), []
    negative_sums = certificate._negative_sums

    def counting(weights, columns):
        multiplied_out.append(len(weights) * columns.shape[1])
        return negative_sums(weights, columns)

    monkeypatch.setattr(certificate, "_negative_sums", counting)
    found = both_bounds(Program(forms[3:], Interval.of(np.zeros(3))), targets, multipliers)
    reduced = np.vstack([targets.dense(), -targets.dense()]) - multipliers @ forms[3:]
    given_away = (np.minimum(reduced, 0).sum(axis=1) - found) / np.abs(reduced).sum(axis=1)
    assert given_away.min() > 0 and given_away.max() < 0.005
    assert sum(multiplied_out) < reduced.size / 2


def test_box_bounds_hold_the_exact_range():
    costs = np.random.default_rng(1).normal(size=(20, 50))
    found = box_bounds(costs)
    for lower, upper, row in zip(exact(found.lo), exact(found.hi), exact(costs), strict=True):
        assert 0 <= row[row < 0].sum() - lower < 1e-11
        assert 0 <= upper - row[row > 0].sum() < 1e-11


def test_only_a_true_ray_proves_emptiness():
    def sums(at_least):  # x + y ≥ at_least, and x + y ≤ 1
        return Program(np.ones((2, 2)), Interval.of([at_least, 0], [2, 1]))

    ray = np.array([1.0, -1.0])
    assert proves_empty(sums(1 + 1e-9), ray)
    assert not proves_empty(sums(1 + 1e-9), -ray)
    assert not any(proves_empty(sums(1), scale * ray) for scale in (0, 1, 0.1, 1e17, 1e-300))
