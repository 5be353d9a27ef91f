"""Targets with shared forms, against their coefficients in exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.lp.certificate import lower_bounds, rough_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.targets import Targets

exact = np.vectorize(Fraction, otypes=[object])
LOCAL = np.array([2, 5, 11])


def coefficients(targets):
    slopes = exact(targets.weights[:, : len(targets.shared)]) @ exact(targets.shared)
    slopes[:, targets.local] += exact(targets.weights[:, len(targets.shared) :])
    return slopes


def least(slopes):
    return np.where(slopes < 0, slopes, 0).sum(axis=1)


def random_targets(count, columns, random):
    return Targets(random.normal(size=(count, 4 + len(LOCAL))), random.normal(size=(4, columns)), LOCAL)


def test_dense_padded_and_negated_targets_are_the_same_sums():
    targets = random_targets(5, 12, np.random.default_rng(0))
    slopes = np.pad(coefficients(targets).astype(float), ((0, 0), (0, 2)))
    assert targets.padded(14).with_negatives().dense() == pytest.approx(np.vstack([slopes, -slopes]))


def test_rough_bounds_are_the_exact_range_when_no_terms_cancel_and_hold_it_otherwise():
    mixed = random_targets(30, 40, np.random.default_rng(1))
    alike = Targets(np.abs(mixed.weights), np.abs(mixed.shared), LOCAL)
    for targets, excess in (alike, 1e-10), (mixed, np.inf):
        slopes, found = coefficients(targets), rough_bounds(targets)
        gaps = np.append(least(slopes) - exact(found.lo), exact(found.hi) + least(-slopes))
        assert 0 <= gaps.min() <= gaps.max() < excess


# More columns, and more targets, than one tile of the certificate holds.
@pytest.mark.parametrize(("count", "columns"), [(4, 400), (200, 12)])
@pytest.mark.parametrize("cancelling", [0, 1e9])
def test_the_certificate_is_just_below_its_exact_value(count, columns, cancelling):
    random = np.random.default_rng(2)
    targets, multipliers = random_targets(count, columns, random), random.normal(size=(count, 2))
    # Two shared forms are the constraints' own, and are nearly opposite, so that huge terms leave little.
    targets.shared[1] = -targets.shared[0] * (1 + 1e-13)
    targets.weights[:, :2] += cancelling * random.normal(size=(count, 1))
    program = Program(targets.shared[:2], Interval.of([-0.3, 0.1], [0.2, 0.4]))
    y = exact(multipliers)
    value = least(coefficients(targets) - y @ exact(program.matrix))
    value += np.minimum(y * exact(program.rows.lo), y * exact(program.rows.hi)).sum(axis=1)
    gaps = value - exact(lower_bounds(program, targets, multipliers))
    assert 0 <= gaps.min() <= gaps.max() < 1e-9 * (1 + cancelling)


@pytest.mark.parametrize("size", [1e-41, 1, 1e37])
@pytest.mark.parametrize("cancelling", [0, 30, 1e9])
def test_single_precision_over_many_columns_errs_low_and_only_slightly(size, cancelling):
    random = np.random.default_rng(4)
    targets = random_targets(2, 800, random)
    targets.shared[1] = -targets.shared[0] * (1 + 1e-13)
    targets.weights[:, :2] += cancelling
    targets = targets.reweighted(size * targets.weights)
    value = least(coefficients(targets))
    with np.errstate(all="ignore"):
        found = lower_bounds(Program(np.empty((0, 800)), Interval.of([])), targets, np.empty((2, 0)))
    shares = (value - exact(found)) / -value
    assert 0 <= shares.min() <= shares.max() < 2e-3


@pytest.mark.parametrize(("noise", "distinct"), [(0, 6), (1e-9, 6), (1e-3, 24)])
def test_a_copy_is_within_its_stated_difference_of_its_original(noise, distinct):
    random = np.random.default_rng(3)
    targets = random_targets(6, 20, random)
    weights = np.vstack([factor * targets.weights for factor in (1, -1, 0.1, -7e5)])
    targets = targets.reweighted(weights * (1 + noise * random.normal(size=weights.shape)))
    originals, factors, differences = targets.copies(np.full(len(targets), 1e-6))
    slopes = coefficients(targets)
    apart = np.abs(slopes - exact(factors)[:, None] * slopes[originals]).sum(axis=1)
    assert (apart <= exact(differences)).all()
    assert (differences <= 1e-6 * targets.sizes).all()
    assert len(set(originals)) == distinct
    assert (originals[originals] == originals).all()


def test_targets_that_only_sort_together_are_not_copies():
    sines = np.sin([1.0, 2.0, 3.0])
    level = np.cross(sines, np.ones(3))  # a step that changes neither the key nor the size
    originals, factors, differences = Targets.of(np.array([1 + level / 2, 1 - level / 2])).copies(
        np.full(2, 1e-3)
    )
    assert (originals.tolist(), factors.tolist(), differences.tolist()) == ([0, 1], [1, 1], [0, 0])
