"""From an equation g(α) = 0 to the paper's dual inequality (38), B_lower ≤ A·α ≤ B_upper.

By the mean value theorem, g(α) = g(0) + J(ξ)·α for some ξ between 0 and α. So with A = J(0),

    A·α = −g(0) − (J(ξ) − A)·α,

and B bounds the right side over all ξ and α in [0, 1]. g and J come from the rule's own Pyomo expression,
in outward-rounded interval arithmetic, so B also covers every rounding on the way.
"""

import math
from collections.abc import Callable
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes

from rdm_pyomo.arithmetic.interval import EPS, TINY
from rdm_pyomo.grid.coefficients import TERM_ERROR
from rdm_pyomo.lp.program import SLIGHT

# One interval at a time, for which NumPy's arrays are too slow.
Ends = tuple[float, float]
#: an expression's value, and its derivative by each α (under the α's id)
Jet = tuple[Ends, dict[int, Ends]]

_ZERO, _ONE, _MINUS_ONE = (0.0, 0.0), (1.0, 1.0), (-1.0, -1.0)


def dual_inequality(relation: Any, rounding: float = 0.0) -> Any:
    """The linear constraint that follows from `left == right` or `left <= right`, true within `rounding`.

    It is scaled by a power of two, which is exact, so that its coefficients add up to about 1.
    """
    g, alphas = relation.arg(0) - relation.arg(1), dict[int, Any]()
    degree = g.polynomial_degree()
    at_corner, slopes = between = _jet(g, _ZERO, alphas)
    if degree != 1:
        # A quadratic takes its mean value halfway along the step, which gives the α² terms of (22) and (31).
        between = _jet(g, (0.0, 0.5 if degree == 2 else 1.0), alphas)
    a = {key: (low + high) / 2 for key, (low, high) in slopes.items()}
    size = sum(map(abs, a.values()))
    a = {key: slope for key, slope in a.items() if abs(slope) > SLIGHT * size}
    minus_b = _add(at_corner, (-rounding, rounding))
    for key, slope in between[1].items():
        low, high = _add(slope, (-a.get(key, 0.0),) * 2)
        minus_b = _add(minus_b, (min(low, 0.0), max(high, 0.0)))
    if not (a and math.isfinite(size + sum(minus_b))):
        return pyo.Constraint.Skip
    scale = math.ldexp(1, -math.frexp(size)[1])
    body = nodes.LinearExpression([nodes.MonomialTermExpression((scale * a[k], alphas[k])) for k in a])
    # The body lies within ±1, so an end beyond ±2 says the same as one at ±2.
    lower, upper = (min(max(-scale * end, -2.0), 2.0) for end in reversed(minus_b))
    return (lower if isinstance(relation, nodes.EqualityExpression) else None), body, upper


def linear_terms(expression: Any, left_out: Callable[[Any], float]) -> tuple[Ends, list[tuple[Any, Ends]]]:
    """Intervals that hold a linear expression's constant, and the coefficient of each of its variables.

    `left_out` gives, for each named expression in it, the most that its true value may differ from it.
    """
    alphas: dict[int, Any] = {}
    constant, slopes = _jet(expression, _ZERO, alphas, left_out)
    return constant, [(alphas[key], slope) for key, slope in slopes.items()]


def _jet(node: Any, box: Ends, alphas: dict[int, Any], left_out: Callable[[Any], float] | None = None) -> Jet:
    """With every α in the box. Those that it meets are noted in `alphas`."""
    if type(node) in native_numeric_types or isinstance(node, float):
        # A float may come from a few operations on parameters.
        error = 0 if type(node) is int and abs(node) < 2**53 else abs(float(node)) * TERM_ERROR
        return (float(node) - error, float(node) + error), {}
    if node.is_variable_type():
        alphas[id(node)] = node
        return box, {id(node): _ONE}
    if not node.is_expression_type():  # a mutable parameter
        return _jet(float(pyo.value(node)), box, alphas)
    if isinstance(node, nodes.ProductExpression) and isinstance(node.arg(0), int | float) and not node.arg(0):
        return _ZERO, {}
    jets = [_jet(argument, box, alphas, left_out) for argument in node.args]
    (u, du), (v, dv) = jets[0], jets[-1]
    match node:
        case nodes.SumExpression():
            for value, slopes in jets[1:]:
                u, du = _add(u, value), _merge(du, slopes)
            return u, du
        case nodes.ProductExpression():
            return _times(u, v), _merge(_scaled(du, v), _scaled(dv, u))
        case nodes.NegationExpression():
            return (-u[1], -u[0]), _scaled(du, _MINUS_ONE)
        case nodes.PowExpression() if v == (2, 2):
            return _times(u, u), _scaled(du, _add(u, u))
        case nodes.DivisionExpression():
            inverse = _outward(1 / v[1], 1 / v[0]) if v[0] > 0 or v[1] < 0 else (-math.inf, math.inf)
            low, high = quotient = _times(u, inverse)
            return quotient, _scaled(_merge(du, _scaled(dv, (-high, -low))), inverse)
        case nodes.PowExpression() if v == (1, 1):
            return u, du
        case _ if node.is_named_expression_type():
            error = left_out(node) if left_out else 0.0
            return _add(u, (-error, error)) if error else u, du
        case _ if not any(slopes for _, slopes in jets):  # a function of parameters alone
            return _jet(float(pyo.value(node)), box, alphas)
    raise TypeError(f"a rule may only add, subtract, multiply, divide and square, unlike {node}")


def _merge(slopes: dict[int, Ends], more: dict[int, Ends]) -> dict[int, Ends]:
    """Adds `more` to `slopes`, in place."""
    for key, slope in more.items():
        slopes[key] = _add(slopes[key], slope) if key in slopes else slope
    return slopes


def _scaled(slopes: dict[int, Ends], factor: Ends) -> dict[int, Ends]:
    return {key: _times(slope, factor) for key, slope in slopes.items()}


def _add(x: Ends, y: Ends) -> Ends:
    return _outward(x[0] + y[0], x[1] + y[1])


def _times(x: Ends, y: Ends) -> Ends:
    corners = x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1]
    return _outward(min(corners), max(corners))


def _outward(low: float, high: float) -> Ends:
    return low - (abs(low) * EPS + TINY), high + (abs(high) * EPS + TINY)
