"""Many power flows from one factorised Jacobian: far quicker than Newton's, but it may miss one."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NoPowerFlowError
from rdm_pyomo.grid.powerflow import to_complex, to_real
from rdm_pyomo.linear.elimination import eliminate
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.problem import Problem

_MOST_STEPS = 100
_PATIENCE = 3  # steps in a row that are no shorter than an earlier one
_TOLERANCE = 1e-5  # pu


class Chord:
    """The Jacobian is that of `problem.solved`. Raises RuntimeError if it is singular."""

    def __init__(self, problem: Problem, linearisation: Linearisation) -> None:
        self._problem, self._elimination = problem, eliminate(problem, linearisation)

    def power_flow(self, inputs: Floats) -> Complexes:
        problem, state = self._problem, self._problem.solved
        lengths: list[float] = []
        while len(lengths) < _MOST_STEPS and (not lengths or np.argmin(lengths) + _PATIENCE >= len(lengths)):
            missing = inputs - evaluate_near(problem.quantities, state, problem.inputs, Interval.of(inputs))
            step = to_complex(self._elimination.state(np.append(missing, to_real(self._unbalanced(state)))))
            state = state + step
            lengths.append(np.abs(step[problem.equations.voltage_states]).max())
            if len(lengths) > 1 and max(lengths[-2:]) < _TOLERANCE:
                return state
        raise NoPowerFlowError("the chord method does not converge")

    def _unbalanced(self, state: Complexes) -> Complexes:
        """Each departure's terms less itself, in its own frame."""
        quantities, equations = self._problem.quantities, self._problem.equations
        terms, departures = equations.terms, equations.departure_states
        products = (state[terms.figure].real - 1) * (
            quantities.phasors.value[quantities.term_phasors] @ state
        )
        excess: Complexes = -quantities.frames * state[departures]
        np.add.at(excess, terms.departure - departures.start, products)
        return excess
