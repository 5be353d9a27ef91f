"""The reactive powers that generators need to keep their voltages at their targets.

`holding` sizes its default rows with these. They are assumptions, so plain floating point will do. Powers are
in per unit and as drawn, like all of `problem.inputs`.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.errors import NetworkError
from rdm_pyomo.grid.powerflow import network_state, to_complex
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.response import Response
from rdm_pyomo.problem.attained import evaluate_near
from rdm_pyomo.problem.problem import Problem

_MOST_STEPS = 15
_LONGEST_STEP, _SETTLED = 0.25, 1e-7  # pu of voltage
_DEPENDENT = 1e-8  # of the greatest singular value: legs that move the voltages alike
_REACH = 2.0  # times the swing that the tangent, or the heaviest or lightest corner, shows


class Steered(NamedTuple):
    state: Complexes
    powers: Floats  # of the steering legs
    slopes: Floats  # of each voltage, by each input


def voltage_slopes(response: Response, voltages: Entries) -> Floats:
    """The derivative of each voltage, in rows, by each input of the power flow."""
    return response.by_inputs(response.derivatives(voltages).toarray().T).T


@dataclass(frozen=True, eq=False)
class Steering:
    """The inputs at `columns`, each of which moves to keep one of the `voltages` within its target.

    Its methods raise NetworkError if they find no such state.
    """

    problem: Problem
    columns: Indices
    voltages: Entries
    targets: Interval

    def __getitem__(self, chosen: Indices) -> "Steering":
        return Steering(self.problem, self.columns[chosen], self.voltages[chosen], self.targets[chosen])

    def solve(self, inputs: Floats, state: Complexes) -> Steered:
        """The state with each voltage at the middle of its target, by Newton's method from another state."""
        problem, columns = self.problem, self.columns
        with suppress(RuntimeError, np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                response = Response(problem, state)
                slopes = voltage_slopes(response, self.voltages)
                given = evaluate_near(problem.quantities, state, problem.inputs, Interval.of(inputs))
                change = inputs - given
                change[columns] = 0
                reached = problem.quantities.evaluate(state, self.voltages) + slopes @ change
                change[columns] = np.linalg.pinv(slopes[:, columns], _DEPENDENT) @ (
                    self.targets.mid - reached
                )
                step = to_complex(response.step(change))
                longest = np.abs(step[problem.equations.voltage_states]).max()
                state = state + step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
                if problem.equations.figures:  # a step keeps their products to first order only
                    state = network_state(problem.equations, state)
                if longest <= _SETTLED:
                    return Steered(state, (given + change)[columns], slopes)
        raise NetworkError("the voltages cannot be held")

    def within(self, limits: Interval, inputs: Floats, state: Complexes) -> Complexes:
        """A power flow in which each leg that would pass its limits stays at them."""
        inputs, free = inputs.copy(), np.arange(len(self.columns))
        while len(free):
            state, powers, _ = self[free].solve(inputs, state)
            inputs[self.columns[free]] = allowed = powers.clip(limits.lo[free], limits.hi[free])
            if (allowed == powers).all():
                return state
            free = free[allowed == powers]
        return self.problem.power_flow(inputs)

    def needs(self, inputs: Interval) -> Interval:
        """Generous ranges of the steering powers, wherever in their ranges the other inputs lie.

        The swing about the centre is the largest that the tangent or two corners of the inputs show, and
        it is then doubled.
        """
        problem, columns = self.problem, self.columns
        state, centre, slopes = self.solve(inputs.mid, problem.solved)
        radius, inverse = inputs.width / 2, np.linalg.pinv(slopes[:, columns], _DEPENDENT)
        radius[columns] = 0
        following = inverse @ slopes  # how far each steering power has to answer each input, but for its sign
        swing = np.abs(following) @ radius
        heavier = np.where(following.sum(axis=0) < 0, -radius, radius)
        for corner in (inputs.mid + heavier, inputs.mid - heavier):
            with suppress(NetworkError):
                swing = np.maximum(swing, np.abs(self.solve(corner, state).powers - centre))
        swing += np.abs(inverse) @ self.targets.width / 2
        # Legs that hold one voltage between them may share the work in any way. So each may take on the
        # others' swings, and also their shifts from the solved circuit.
        together = np.abs(following[:, columns]) > np.sqrt(_DEPENDENT)
        shift = np.abs(centre - problem.quantities.evaluate(problem.solved, problem.inputs[columns]))
        return Interval.around(centre, together @ (_REACH * swing + shift) - shift)
