"""The reactive powers that voltage-regulating generators need to keep their voltages at their targets.

`holding` uses these to set default ranges for those generators' q. A default is an assumption and not a
proof, so plain floating point will do. Powers are in per unit and positive when drawn from the network, like
all of `problem.inputs`.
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
# Singular values below this share of the greatest count as zero. They arise when several generators have the
# same effect on the voltages.
_DEPENDENT = 1e-8
_MARGIN = 2.0  # the safety factor on the estimated variation of each reactive power


class Steered(NamedTuple):
    """A power flow in which the regulated voltages are at their targets."""

    state: Complexes
    powers: Floats  # the reactive power of each regulating leg
    slopes: Floats  # the derivative of each regulated voltage by each input


def voltage_slopes(response: Response, voltages: Entries) -> Floats:
    """The derivative of each voltage, in rows, by each input of the power flow."""
    return response.by_inputs(response.derivatives(voltages).toarray().T).T


@dataclass(frozen=True, eq=False)
class Steering:
    """Reactive powers that are adjusted to keep some voltages at their targets, as at a PV bus.

    `columns` has the positions of those powers in `problem.inputs`. Each regulates the matching one of
    `voltages`, whose allowed range is in `targets`. The methods raise NetworkError if they find no such
    state.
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
                # The linear step only approximates each product of an uncertain parameter and a phasor, so
                # the network's equations are solved again.
                if problem.equations.parameters:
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
        """Generous ranges for the reactive powers, for any values of the other `inputs` in their ranges.

        Each power is first found with the inputs at the middle of their ranges. Its variation from there is
        estimated from the derivatives, and from power flows at the two extremes of the inputs that need the
        most and the least reactive power. The largest estimate is doubled for safety.
        """
        problem, columns = self.problem, self.columns
        state, centre, slopes = self.solve(inputs.mid, problem.solved)
        radius, inverse = inputs.width / 2, np.linalg.pinv(slopes[:, columns], _DEPENDENT)
        radius[columns] = 0
        sensitivity = inverse @ slopes  # minus the derivative of each reactive power by each input
        swing = np.abs(sensitivity) @ radius
        to_extreme = np.where(sensitivity.sum(axis=0) < 0, -radius, radius)
        for corner in (inputs.mid + to_extreme, inputs.mid - to_extreme):
            with suppress(NetworkError):
                swing = np.maximum(swing, np.abs(self.solve(corner, state).powers - centre))
        swing += np.abs(inverse) @ self.targets.width / 2
        # Legs that hold one voltage between them may share the work in any way. So each may take on the
        # others' swings, and also their shifts from the solved circuit.
        together = np.abs(sensitivity[:, columns]) > np.sqrt(_DEPENDENT)
        shift = np.abs(centre - problem.quantities.evaluate(problem.solved, problem.inputs[columns]))
        return Interval.around(centre, together @ (_MARGIN * swing + shift) - shift)
