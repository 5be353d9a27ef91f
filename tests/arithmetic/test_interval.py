"""The interval operations against exact fractions."""

import operator
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from rdm_pyomo.arithmetic.interval import PI, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle, intersect_arcs

PI_50 = Fraction("3.14159265358979323846264338327950288419716939937510")


def intervals(seed, count=200):
    """Of every sign and size, with thin ones and ends at zero."""
    random = np.random.default_rng(seed)
    ends = random.normal(size=(2, count)) * 10.0 ** random.integers(-30, 30, count)
    ends[1, ::7], ends[0, ::11] = ends[0, ::7], 0
    return Interval(ends.min(axis=0), ends.max(axis=0))


def ends(interval, k):
    return Fraction(interval.lo[k]), Fraction(interval.hi[k])


def assert_holds_closely(interval, k, values):
    lower, upper = ends(interval, k)
    room = max(map(abs, values)) / 10**14 + Fraction(1, 10**90)
    assert min(values) - room <= lower <= min(values)
    assert max(values) <= upper <= max(values) + room


def series(x, first):
    """cos for first = 0 and sin for first = 1, to forty digits."""
    term = total = x**first
    for n in range(first + 2, 70, 2):
        term = (-term * x * x / (n * (n - 1))).limit_denominator(10**60)
        total += term
    return total


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_an_operation_holds_its_exact_range(operation):
    left, right = intervals(1), intervals(2)
    result = operation(left, right)
    for k in range(len(left)):
        if operation is operator.truediv and right.lo[k] <= 0 <= right.hi[k]:
            assert (result.lo[k], result.hi[k]) == (-np.inf, np.inf)
        else:
            assert_holds_closely(result, k, [operation(a, b) for a in ends(left, k) for b in ends(right, k)])


def test_squares_roots_and_widths():
    x = intervals(3)
    square, root = x.square(), Interval(x.smallest, x.largest).sqrt()
    for k in range(len(x)):
        lower, upper = ends(x, k)
        assert_holds_closely(square, k, [lower**2, upper**2] + [0] * (lower <= 0 <= upper))
        assert ends(root, k)[0] ** 2 <= Fraction(x.smallest[k])
        assert ends(root, k)[1] ** 2 >= Fraction(x.largest[k])
        assert lower + Fraction(x.width[k]) >= upper


def test_pi_cosines_and_sines():
    assert Fraction(float(PI.lo)) < PI_50 < Fraction(float(PI.hi))
    starts = np.random.default_rng(4).uniform(-7, 4, 24)
    x = Interval(starts, starts + np.tile([0, 0.1, 3], 8))
    for k in range(len(x)):
        lower, upper = ends(x, k)
        inside = [lower, upper, *(n * PI_50 / 2 for n in range(-5, 6) if lower < n * PI_50 / 2 < upper)]
        for first, result in enumerate((x.cos(), x.sin())):
            values = [series(point, first) for point in inside]
            assert min(values) - 1e-13 <= ends(result, k)[0] <= min(values) + Fraction(1, 10**30)
            assert max(values) - Fraction(1, 10**30) <= ends(result, k)[1] <= max(values) + 1e-13


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_matrix_product_holds_its_exact_range_despite_cancellation(form):
    random = np.random.default_rng(5)
    matrix = random.normal(size=(20, 30)) * 1e8
    point = random.normal(size=30)
    matrix[:, -1] = -(matrix[:, :-1] @ point[:-1]) / point[-1]
    x = Interval(point, point + np.where(np.arange(30) % 2, 0, 1e-15))
    result = x.mapped(form(matrix))
    for k, row in enumerate(matrix):
        terms = [[Fraction(a) * end for end in ends(x, j)] for j, a in enumerate(row)]
        assert ends(result, k)[0] <= sum(map(min, terms))
        assert ends(result, k)[1] >= sum(map(max, terms))
    assert result.width.max() < 1e-3


def test_a_rectangle_s_angle_holds_its_corners_on_every_side():
    random = np.random.default_rng(6)
    re, im = (Interval(x, x + random.uniform(0, 1, 500)) for x in random.uniform(-2, 1, (2, 500)))
    arc = Rectangle(re, im).angle()
    for corner in (x + 1j * y for x in (re.lo, re.hi) for y in (im.lo, im.hi)):
        assert ((np.angle(corner) - arc.lo) % (2 * np.pi) <= arc.width).all()
    assert ((arc.width > 6) == ((re.smallest == 0) & (im.smallest == 0))).all()


def test_arcs_meet_across_half_a_turn():
    met = intersect_arcs(Interval.of([3.0], [3.3]), Interval.of([-3.2], [-2.0]))
    assert (met.lo[0], met.hi[0]) == pytest.approx((2 * np.pi - 3.2, 3.3))
