"""Leaves out collapsed states where the prior is too wide to do so, under an assumption that is listed.

Heavy loads admit a second, low-voltage solution of the power flow, at which no feeder operates. Call a state
*operating* if it can be reached continuously from the ordinary power flow, `problem.solved`, with the loads
and sources in their ranges and the voltages in the prior all the way. The path need not meet the meters.

Take a box X of the voltages across the loads, about the ordinary flow. Suppose that `methods.rdm.hulls`
proves that no such power flow in X touches any side of X, other than sides that the prior or the rows impose
anyway. A path that left X would have to touch a side, so none leaves it. Every operating state then lies in
X.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np

from rdm_pyomo.arithmetic.interval import Interval
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.powerflow import power_flow
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.enclosure import starting_box
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.rdm.hulls.contractor import Hulls
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.box import Box, Contradiction, reconcile
from rdm_pyomo.problem.problem import Problem

ASSUMPTION = (
    "The state is an operating one, not a collapsed one: the ordinary power flow can reach it with no jump "
    "and without leaving the prior, as the loads, sources and network parameters move within their rows. "
    "The prior alone does not rule the others out."
)
_FIRST_ROOM = 0.01  # pu, or radians
_GROWTH, _SPARE = 1.4, 1.1  # of the room on a side that was not cleared, and on one that was
_MOST_TRIALS, _ROUNDS_EACH = 20, 2
_WORTHWHILE = 0.9  # of the widths without the assumption
_SAME = 1e-6  # pu


def operating_bounds(
    problem: Problem, box: Box, budget: Budget, contract_from: Callable[[Box], Box]
) -> Box | None:
    """Narrower bounds under ASSUMPTION, or None unless they are needed, help, and agree with the readings."""
    quantities = problem.quantities
    across = quantities.voltage[quantities.legs]
    if not np.isin(across, problem.resting(box)).any() or not _solved_is_operating(problem):
        return None
    with suppress(Contradiction):
        if trap := _trap(problem, budget):
            voltages = Entries.of(problem.prior.phasors, Part.MAGNITUDE, Part.ANGLE)
            narrower = reconcile(box.narrowed(voltages, trap[voltages]), quantities)
            if narrower.magnitude.width[across].sum() < _WORTHWHILE * box.magnitude.width[across].sum():
                return contract_from(narrower)
    return None


def _solved_is_operating(problem: Problem) -> bool:
    """Whether `problem.solved` has its loads and sources in their ranges, and is reached from no load."""
    rows = problem.rows.box[problem.inputs]
    inputs = evaluate_near(problem.quantities, problem.solved, problem.inputs, rows)
    try:
        ordinary = power_flow(
            problem.equations, *problem.unpack(inputs.clip(rows.lo, rows.hi)), from_no_load=True
        )
    except NetworkError:
        return False
    return bool(np.abs(problem.equations.leg_voltages @ (ordinary - problem.solved)).max() < _SAME)


def _trap(problem: Problem, budget: Budget) -> Box | None:
    """A box that holds every operating state. It grows from `problem.solved` until no flow touches a side."""
    quantities, inputs = problem.quantities, problem.inputs
    whole = starting_box(problem, Box.whole(quantities).narrowed(inputs, problem.rows.box[inputs]))
    sides = Entries.of(np.unique(quantities.voltage[quantities.legs]), Part.MAGNITUDE, Part.ANGLE)
    centre = evaluate_near(quantities, problem.solved, sides, whole[sides])
    hulls, room = Hulls(problem, whole, budget), np.full((2, len(sides)), _FIRST_ROOM)

    def room_in(box: Box) -> np.ndarray:
        return np.array([centre - box[sides].lo, box[sides].hi - centre])

    if not (room_in(whole) > 0).all():
        return None
    for _ in range(_MOST_TRIALS):
        trial = whole.narrowed(sides, Interval(centre - room[0], centre + room[1]))
        *_, found = trial, *islice(hulls.rounds(reconcile(trial, quantities)), _ROUNDS_EACH)
        # Beyond a side of `whole` is no state. But an arc that ends there may come round to the other side.
        impassable = (_ends(trial[sides]) == _ends(whole[sides])) & (room_in(found) <= room_in(trial))
        cleared = (room_in(found) < room_in(trial)) | impassable
        if cleared.all():
            return hulls.contract(found)
        if budget.spent():
            break
        room = np.where(cleared, np.maximum(room, _SPARE * room_in(found)), _GROWTH * room)
    return None


def _ends(values: Interval) -> np.ndarray:
    return np.array([values.lo, values.hi])
