"""The point estimate after a change: the power flow that follows from today's point."""

import numpy as np

from rdm_pyomo.arithmetic.rectangle import Complexes, nearest_turn
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.estimation.changes.link import NEW, same_inputs
from rdm_pyomo.grid.quantities import Part
from rdm_pyomo.problem.problem import Problem


def state_after(today: Problem, state: Complexes, after: Problem) -> Complexes | None:
    """The state that follows from today's `state` after the change, or None if no power flow is found.

    An input that the change gives a range moves as little as that allows, and new power is at its middle.
    """
    same, rows = same_inputs(today, after), after.rows.box[after.inputs]
    values = np.where(same == NEW, rows.mid, today.quantities.evaluate(state, today.inputs)[same])
    is_angle = after.inputs.part == Part.ANGLE
    rows = rows.replaced(is_angle, nearest_turn(rows[is_angle], values[is_angle]))
    try:
        return after.power_flow(values.clip(rows.lo, rows.hi))
    except NetworkError:
        return None
