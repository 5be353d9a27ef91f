"""Tighter bounds on the total loss and on the voltage unbalance than the rounds alone give.

The loss is mostly a sum of squares of currents. An LP bounds it by its tangent plus every square's largest
remainder, but the currents cannot all be at their extremes at once. The least loss is instead bounded by
tangents that move towards it, since it is convex, and the greatest by a semidefinite relaxation.

The unbalance is the magnitude of the negative-sequence voltage, over that of the positive. The negative
sequence is small, so it may point in almost any direction, and the corner of a rectangle around it overstates
its magnitude. It is instead enclosed in a polygon of many sides.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, PI, Floats, Interval
from rdm_pyomo.estimation.outcome import Outcome
from rdm_pyomo.estimation.task import Contractor, Task
from rdm_pyomo.grid.addresses import TOTAL
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.measurement import LOSS, UNBALANCE, WHOLE_CIRCUIT, Address
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.certificate import box_bounds, lower_bounds
from rdm_pyomo.lp.program import Program
from rdm_pyomo.lp.quadratic import greatest_sum_of_squares
from rdm_pyomo.lp.splitting import Splitting
from rdm_pyomo.lp.sweep import Sweep
from rdm_pyomo.methods.rdm.condensed import Condensed
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_TOTAL_LOSS = Address(WHOLE_CIRCUIT, None, TOTAL, LOSS)
_MOST_COEFFICIENTS = 3e7  # beyond so many, the bounds of the rounds are kept
_TANGENTS = 6
_GAP = 0.002  # of a width
_SIDES = 16  # of the polygon, whose corners overstate a magnitude by 2% at most
_WIDE_ARC = 0.5  # radians; within a narrower one, the rounds have bounded a magnitude closely


class StateLp(NamedTuple):
    """An LP over the states that the readings allow, with a network's phasors written in its α."""

    program: Program
    linearisation: Linearisation
    forms: Callable[[Coefficients], Forms]  # of weighted sums of the phasors' real and then imaginary parts


def tightening_loss_and_unbalance(inner: Contractor, task: Task) -> Outcome:
    """The inner contractor's outcome, with tighter bounds on these quantities if they were asked for."""
    outcome = inner(task)
    problem, box = outcome.problem, outcome.box
    if not box or task.request.method != "rdm":
        return outcome

    def build_lp() -> StateLp:
        lp = Condensed(problem, box, problem.solved)
        return StateLp(lp.program, lp.linearisation, lp.condensation.forms)

    tighter = tightened(task, problem, box, build_lp)
    return outcome if tighter is box else replace(outcome, box=tighter)


def tightened(task: Task, problem: Problem, box: Box, build_lp: Callable[[], StateLp]) -> Box:
    """The box, narrowed on the total loss and the unbalance. The LP is only built if they are wanted."""
    selection, lp = task.request.selection, cache(build_lp)
    if _TOTAL_LOSS in problem.quantities and _TOTAL_LOSS in selection and not task.budget.spent():
        box = _with_total_loss(problem, box, lp, task.budget)
    if UNBALANCE in (selection.quantities or ()) and not task.budget.spent():
        box = _with_unbalance(problem, box, lp, task.budget)
    return box


def _with_unbalance(problem: Problem, box: Box, build_lp: Callable[[], StateLp], budget: Budget) -> Box:
    wanted, _ = problem.quantities.locate([each for each in problem.wanted if each.quantity == UNBALANCE])
    phasors = wanted.index[box.angle[wanted.index].width > _WIDE_ARC]
    if not 0 < len(phasors) * _SIDES * len(problem.inputs) <= _MOST_COEFFICIENTS:
        return box
    # The two ends of a phasor's range along one direction give two opposite sides of its polygon.
    angles, count = 2 * np.pi * np.arange(_SIDES // 2) / _SIDES, problem.quantities.phasor_count
    picked = sparse.eye_array(count, format="csr")[phasors]
    along = sparse.hstack([sparse.kron(part(angles)[:, None], picked) for part in (np.cos, np.sin)])
    lp = build_lp()
    forms = lp.forms(Coefficients.rounded(sparse.csr_array(along)))
    ranges = Sweep(lp.program, budget).ranges(forms.slopes, np.full(len(forms.slopes), _GAP)) + forms.constant
    # Some side's direction is within half a step of the phasor's own, and the directions are rounded.
    half_step = PI / _SIDES + 16 * EPS
    furthest = ranges.largest.reshape(len(angles), -1).max(axis=0)
    greatest = (Interval.of(furthest) / half_step.cos()).hi
    least = np.maximum(ranges.lo, -ranges.hi).reshape(len(angles), -1).max(axis=0)
    return _narrowed(box, Entries.of(phasors, Part.MAGNITUDE), Interval(least, greatest))


def _with_total_loss(problem: Problem, box: Box, build_lp: Callable[[], StateLp], budget: Budget) -> Box:
    quantities = problem.quantities
    total, _ = quantities.locate([_TOTAL_LOSS])
    products = quantities.products_in(total.index)
    is_square = quantities.voltage[products] == quantities.current[products]
    if not is_square.any() or len(products) * len(problem.inputs) > _MOST_COEFFICIENTS:
        return box

    lp, others = build_lp(), Entries.of(products[~is_square], Part.P)
    currents = Entries.of(quantities.current[products[is_square]], Part.RE, Part.IM)
    squares = lp.forms(lp.linearisation.weights(currents))
    rest = Forms(squares.slopes[:0], squares.constant[:0])
    if len(others):
        rest = lp.forms(lp.linearisation.weights(others))
        rest = Forms(rest.slopes, rest.constant + lp.linearisation.offsets(box, others))
    linear, constant = _combined(rest, np.ones(len(others)))
    least = _least(lp.program, squares, linear, budget)
    greatest = greatest_sum_of_squares(lp.program, squares.slopes, squares.constant, linear, budget)
    return _narrowed(box, total, Interval.of([least], [greatest]) + constant)


def _narrowed(box: Box, entries: Entries, found: Interval) -> Box:
    """Bounds that miss each other show that the LP is empty, and then the old ones are as true as any."""
    return box if (found & box[entries]).empty.any() else box.narrowed(entries, found)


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
