"""A tighter bound on the total loss than the LP alone can give.

The loss is mostly a sum of squares of currents. An LP bounds it by its tangent plus every square's largest
remainder, but the currents cannot all be at their extremes at once. The least loss is instead bounded by
tangents that move towards it, since it is convex, and the greatest by a semidefinite relaxation.
"""

from dataclasses import replace

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.measurement import LOSS, WHOLE_CIRCUIT, Address
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds, lower_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.quadratic import greatest_sum_of_squares
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.methods.rdm.condensed import Condensed

_TOTAL_LOSS = Address(WHOLE_CIRCUIT, None, TOTAL, LOSS)
_MOST_COEFFICIENTS = 3e7  # beyond so many, the LP's own bound is kept
_TANGENTS = 6
_GAP = 0.002  # of a width


def tightening_total_loss(inner: Contractor, task: Task) -> Outcome:
    outcome = inner(task)
    problem, box = outcome.problem, outcome.box
    is_wanted = _TOTAL_LOSS in problem.quantities and _TOTAL_LOSS in task.request.selection
    if not (box and is_wanted and task.request.method == "rdm") or task.budget.spent():
        return outcome
    quantities = problem.quantities
    total, _ = quantities.locate([_TOTAL_LOSS])
    products = quantities.products_in(total.index)
    is_square = quantities.voltage[products] == quantities.current[products]
    if not is_square.any() or len(products) * len(problem.inputs) > _MOST_COEFFICIENTS:
        return outcome

    lp = Condensed(problem, box, problem.solved, None, False)
    squares = lp.forms(Entries.of(quantities.current[products[is_square]], Part.RE, Part.IM))
    others = products[~is_square]
    rest = lp.quantity(Entries.of(others, Part.P)) if len(others) else _no_forms(squares)
    linear, constant = _combined(rest, np.ones(len(others)))
    least = _least(lp.program, squares, linear, task.budget)
    greatest = greatest_sum_of_squares(lp.program, squares.slopes, squares.constant, linear, task.budget)
    found = Interval.of([least], [greatest]) + constant
    # Bounds that miss each other show that the LP is empty, and then any bound is true.
    return outcome if (found & box[total]).empty.any() else replace(outcome, box=box.narrowed(total, found))


def _least(program: Program, squares: Forms, linear: Floats, budget: Budget) -> float:
    """|x|² ≥ 2·w·x − |w|² for any w, with equality at x = w. Frank and Wolfe's steps lead w to the least."""
    alphas, best = np.full(len(linear), 0.5), -np.inf
    for number in range(_TANGENTS):
        touching = squares.constant.mid + squares.slopes @ alphas
        with_linear = Forms(
            np.vstack([squares.slopes, linear]), Interval.join(squares.constant, Interval.of([0.0]))
        )
        costs, constant = _combined(with_linear, np.append(2 * touching, 1))
        multipliers, vertex = np.empty((1, 0)), 1.0 * (costs < 0)
        if len(program.rows):
            splitting = Splitting(program, budget)
            found = splitting.approximate(costs[None], np.array([_GAP]))
            multipliers, vertex = found.multipliers[:1], found.points[0][splitting.groups]
        squared = Interval.of(touching).square().mapped(np.ones((1, len(touching))))
        best = max(best, float((constant + lower_bounds(program, costs[None], multipliers) - squared).lo[0]))
        alphas += (vertex - alphas) * 2 / (number + 2)
    return best


def _combined(forms: Forms, weights: Floats) -> tuple[Floats, Interval]:
    """The weighted sum of some forms: its slopes, and its constant with the slopes' rounding in it."""
    slopes = Interval.of(weights).mapped(forms.slopes.T)
    rounding = box_bounds((slopes - slopes.mid).largest[None]).hi
    return slopes.mid, forms.constant.mapped(weights[None]) + Interval(-rounding, rounding)


def _no_forms(like: Forms) -> Forms:
    return Forms(like.slopes[:0], like.constant[:0])
