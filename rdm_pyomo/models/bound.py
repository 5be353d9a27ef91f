"""Proving the range of a user's own linear expression over a Pyomo instance."""

import numbers
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue

from rdm_pyomo.arithmetic.context import numerics
from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.errors import InputError
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.persistent import components, read_program
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.models.mean_value import linear_terms
from rdm_pyomo.models.physical import left_out_of

_EXAMPLE = 'model.e["bus.1", "a"] - model.e["bus.2", "a"]'


def proved_range(instance: Any, expression: Any) -> tuple[float, float]:
    """The least and greatest value that the expression can take under the instance's active constraints.

    Raises:
        InputError: If the expression is not linear in this instance's variables, or the constraints that the
            user has added to the instance contradict it.
    """
    _check_linear(expression)
    constant, terms = linear_terms(expression, left_out_of)
    column = {id(alpha): number for number, alpha in enumerate(components(instance)[0])}
    ends = np.zeros((2, len(column)))
    for alpha, slope in terms:
        if id(alpha) not in column:
            raise InputError(
                f"the expression uses {alpha.name} of another model; write it in this result's own model"
            )
        ends[:, column[id(alpha)]] = slope
    if not np.isfinite([*constant, *ends.ravel()]).all():
        raise InputError("the expression has a coefficient that is not a finite number")
    with numerics():
        sweep = Sweep(read_program(instance), Budget(), simplex_only=True)
        if sweep.proof_of_emptiness(np.inf) is not None:
            raise InputError(
                "the constraints that were added to the model contradict it, so there is no range"
            )
        # The LP takes the middle of each coefficient's interval. The rest is bounded term by term.
        slopes = Interval(ends[0], ends[1])
        rest = ((slopes - slopes.mid) * Interval.of(0.0, 1.0)).mapped(np.ones((1, len(column))))
        found = sweep.ranges(slopes.mid[None], np.zeros(1)) + rest + Interval.of(*constant)
    return float(found.lo[0]), float(found.hi[0])


def _check_linear(expression: Any) -> None:
    if isinstance(expression, numbers.Real):
        pyo.is_constant(expression)  # this makes Pyomo learn NumPy's number types
        return
    if not (isinstance(expression, NumericValue) and not expression.is_indexed()):
        raise InputError(f"bound takes one linear expression of result.model, such as {_EXAMPLE}")
    if expression.polynomial_degree() not in (0, 1):
        raise InputError(
            "the expression is not linear, so its range cannot be proved: it may add and subtract the "
            f"model's expressions and multiply them by numbers, as in {_EXAMPLE}"
        )
