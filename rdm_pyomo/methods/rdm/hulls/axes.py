"""The states in rectangles that are turned to fit them: x = exp(j·axis)·x̃. Any axes give true bounds."""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.methods.rdm.hulls.transfer import SolvedLaws, Transfer
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem


class Axes:
    """A current's axis is that of its voltage, so that p moves it along the axis and q across."""

    def __init__(self, problem: Problem, box: Box) -> None:
        """What is derived from this holds in any box within the given one."""
        self._problem, equations, quantities = problem, problem.equations, problem.quantities
        #: the legs' currents, the EMFs and the departures: the linear laws give the rest from these
        self.inputs = np.arange(equations.leg_states.start, equations.departure_states.stop)
        self.sizes = box.magnitude.hi[: equations.size]
        self._network = SolvedLaws(equations.linear, np.arange(self.inputs[0]), self.inputs, self.sizes)
        #: the phasor of each leg's voltage, and its angle in the solved circuit
        self.across = quantities.voltage[quantities.legs]
        self.of_legs = np.angle(quantities.phasors.value[self.across] @ problem.solved)
        #: the most apparent power of each leg; never quite zero, since it serves as a weight
        self.loads = problem.rows.box.powers[quantities.legs].magnitude().hi + 1e-12
        #: the voltage drops and series currents if each leg drew that as active power
        currents = np.pad(self.loads * np.exp(1j * self.of_legs), (0, len(self.inputs) - len(self.loads)))
        self.loaded = self._network.state(currents)

        self.angles = np.angle(problem.solved)
        self.angles[equations.series_states] = np.angle(self.loaded[equations.series_states])
        self.angles[equations.leg_states] = self.of_legs
        self.angles[equations.departure_states] = -np.angle(quantities.frames)

    def transfer(self, rows: Coefficients, angles: Floats | None = None) -> Transfer:
        """The phasors, times exp(-j·angles), over the `inputs` on their axes."""
        angles = np.zeros(rows.value.shape[0]) if angles is None else angles
        return self._network.transfer(rows).turned(angles, self.angles[self.inputs], self.sizes[self.inputs])

    def states(self, box: Box) -> Rectangle:
        """Every x̃, with the legs' currents from I = conj(S/U) and the departures from w = Σ (θ − 1)·φ."""
        equations, quantities = self._problem.equations, self._problem.quantities
        states = box.turned(np.arange(equations.size), self.angles)
        inverse = Interval.of(1.0) / box.magnitude[self.across]
        per_power = Rectangle.polar(inverse, box.angle[self.across] - self.of_legs)
        states = narrowed(states, np.r_[equations.leg_states], box.powers[quantities.legs].conj() * per_power)
        terms, departures = equations.terms, np.r_[equations.departure_states]
        if not len(departures):
            return states
        count = len(terms.parameter)
        sums = sparse.csr_array((np.ones(count), (terms.departure - departures[0], np.arange(count))))
        excess, phi = box.re[terms.parameter] - 1, box.phasors[quantities.term_phasors]  # φ is on w's axis
        return narrowed(states, departures, Rectangle(*((excess * x).mapped(sums) for x in (phi.re, phi.im))))


def narrowed(states: Rectangle, index: Indices, values: Rectangle) -> Rectangle:
    """Where the two do not meet there is no state at all, so the gap between them is no less true."""
    return Rectangle(
        states.re.narrowed(index, values.re).ordered(), states.im.narrowed(index, values.im).ordered()
    )
