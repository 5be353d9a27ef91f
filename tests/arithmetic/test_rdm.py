import itertools
import math
import operator
import pickle
import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from rdm_pyomo import RDM


def test_the_papers_table():
    x = RDM(1, 2)
    forms = [x - x**2, x * (1 - x), -1 + x + (1 - x) * (1 + x)]
    assert [form.span for form in forms] == [(-2, 0)] * 3
    assert [form.conventional for form in forms] == [(-3, 1), (-2, 0), (-3, 1)]
    assert forms[0] == forms[1] == forms[2]


def test_distributive_law():
    x, y, z = RDM(-1, 2), RDM(1, 3), RDM(-4, -2)
    factored, expanded = x * (y + z), x * y + x * z
    assert factored == expanded
    assert factored.span == expanded.span == (-6, 3)
    assert expanded.conventional == (-11, 10)


def test_cancellation_laws():
    x, y = RDM(-1, 2), RDM(0.1, 3)
    assert (x + y) - y == x == (x * y) / y
    assert ((x + y) - y).span == ((x * y) / y).span == (-1, 2)
    assert (x - x).span == (0, 0)
    assert (y / y).span == (y**-2 * y**2).span == (1, 1)


def test_intervals_with_the_same_ends_and_name_are_independent():
    x, y = RDM(1, 2, "x"), RDM(1, 2, "x")
    assert x != y
    assert (x - y).span == (-1, 1)
    assert pickle.loads(pickle.dumps(x)) == x


@pytest.mark.parametrize(
    ("function", "ends", "lower", "upper"),
    [
        (lambda x: x - x**2, (0, 1), 0, 1 / 4),
        (lambda x: x**3 - x, (-1, 1), -2 / 27**0.5, 2 / 27**0.5),
        (lambda x: x / (1 + x * x), (-3, 2), -1 / 2, 1 / 2),
        (lambda x: x + 2 / x, (1, 3), 8**0.5, 11 / 3),
    ],
)
def test_extremes_inside_the_interval(function, ends, lower, upper):
    assert function(RDM(*ends)).span == pytest.approx((lower, upper), abs=1e-12)


def test_many_variables():
    assert sum(x - x**2 for x in [RDM(0, 1) for _ in range(40)]).span == (0, 10)
    assert math.prod(RDM(1, 2) for _ in range(8)).span == (1, 256)


def test_a_search_that_cannot_finish_still_holds_every_value():
    x, y = RDM(0, 1), RDM(0, 1)
    lower, upper = (x * x - 2 * x * y + y * y).span
    assert -1e-3 < lower <= 0
    assert upper == 1
    assert ((x - y) ** 2).span == (0, 1)


def test_ends_are_rounded_outward():
    lower, upper = (RDM(1, 2) / 3).span
    assert lower < Fraction(1, 3) < math.nextafter(lower, 1)
    assert math.nextafter(upper, 0) < Fraction(2, 3) < upper
    assert RDM(Decimal("0.1"), 1).span.lower < Fraction(1, 10)
    assert (RDM(1e308, 1.5e308) * -10).span.lower == -math.inf


def _expression(rng, depth):
    if not depth:
        k, constant = rng.randrange(4), rng.randint(1, 3)
        return lambda values: values[k] if k < 3 else values[0] * 0 + constant
    left, right = _expression(rng, depth - 1), _expression(rng, rng.randrange(depth))
    operation = rng.choice([operator.add, operator.sub, operator.mul, lambda a, b: a / (1 + b**2)])
    return lambda values: operation(left(values), right(values))


@pytest.mark.parametrize("seed", range(15))
def test_span_holds_exact_values_of_random_expressions(seed):
    rng = random.Random(seed)
    function = _expression(rng, 2)
    ends = [sorted(Fraction(n, 4) for n in rng.sample(range(-8, 9), 2)) for _ in range(3)]
    result = function([RDM(*pair) for pair in ends])
    grid = itertools.product(*([low + (high - low) * k / 6 for k in range(7)] for low, high in ends))
    values = [function(point) for point in grid]
    (lower, upper), (low, high) = result.span, result.conventional
    assert low <= lower <= min(values) <= max(values) <= upper <= high
    assert upper - lower <= 1.25 * (max(values) - min(values)) + 1e-12


def test_a_divisor_is_judged_by_its_span():
    x = RDM(1, 2)
    with pytest.raises(ZeroDivisionError, match=r"span, \[0, 1\], holds zero"):
        x / (x - 1)
    with pytest.raises(ZeroDivisionError):
        RDM(-1, 1) ** -1
    quotient = 1 / (x - x**2 - 1)
    assert quotient.span == pytest.approx((-1, -1 / 3))
    assert quotient.conventional == (-math.inf, math.inf)


def test_numbers_of_every_kind_mix_in():
    x = RDM(np.int64(1), np.float32(2))
    assert (np.float64(2) * x + Fraction(1, 2) - Decimal("0.5")).span == (2, 4)


def test_it_prints_its_formula():
    x = RDM(1, 2, "x")
    assert repr(x - x**2) == "<RDM -α_x - α_x^2, span [-2, 0]>"
    assert str(3 / x) == "(3) / (1 + α_x)"


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: RDM(2, 1), ValueError, "above the upper end"),
        (lambda: RDM(0, math.nan), ValueError, "finite"),
        (lambda: RDM("1", 2), TypeError, "real number"),
        (lambda: RDM(1, 2) ** 0.5, ValueError, "whole number"),
        (lambda: RDM(1, 2) + "1", TypeError, "unsupported operand"),
        (lambda: sum(RDM(0, 1) for _ in range(30)) ** 4, OverflowError, "terms"),
    ],
)
def test_misuse_gets_a_clear_error(make, error, message):
    with pytest.raises(error, match=message):
        make()
