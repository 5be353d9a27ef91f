"""Interval constraint propagation: each law narrows each of its variables, until none changes.

Turning a rectangle widens it, so the linear laws work in frames that spare it: each voltage along its
angle in the solved circuit, each current along the voltage that it flows at, where it is nearly
conj(S)/|U|. Polar and plain rectangular forms are kept too, and each form narrows the others.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import Elimination
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.methods.icp.balance import power_laws
from rdm_pyomo.methods.icp.projections import Projections, identity
from rdm_pyomo.problem.box import Box, Contradiction, Evidence, reconcile
from rdm_pyomo.problem.problem import Problem

_MAX_PASSES = 200  # over the linear laws in one round; each carries a bound one element further
_STILL = 1e-4  # a pass that takes less than this share off every width is the round's last
_NEGLIGIBLE = 1e-12  # pu
_MAX_TRANSFER_NUMBERS = 2**23


class IcpContractor:
    """A round takes the linear laws to their fixed point, and then passes over the nonlinear ones."""

    model = None
    feedback = 1.0

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._quantities, self._budget = problem, problem.quantities, budget
        self._all = np.arange(problem.quantities.phasor_count)
        self._frames = _frames(problem)
        self._turn = Rectangle.turn(self._frames)
        #: the phasors in their frames
        self._turned: Rectangle | None = None
        self._transfer: Projections | None = None
        self._power_laws, *self._pairs = power_laws(problem.quantities)

    def contract(self, box: Box) -> Box:
        if self._budget.spent():
            return box
        turned = box.turned(self._all, self._frames)
        if self._turned is None:
            self._prepare(box, turned)
        else:
            turned &= self._turned
        turned = self._through_products(box, turned)
        turned = self._through_network(_checked(_on_ring(turned, box.magnitude)))
        self._turned = turned = _checked(_on_ring(turned, box.magnitude))

        box = box.narrowed_part(Part.MAGNITUDE, self._all, turned.magnitude())
        box = box.narrowed_part(Part.ANGLE, self._all, turned.angle() + self._frames)
        box = box.narrowed_phasors(self._all, _on_ring(box.phasors & turned * self._turn, box.magnitude))
        return reconcile(self._through_powers(box, turned), self._quantities)

    def widths(self, box: Box) -> list[Floats]:
        voltages = self._problem.equations.voltage_states
        return [box.magnitude.width[voltages], box.angle.width[voltages], box.magnitude.width, box.p.width]

    def finish(self, box: Box) -> Box:
        """Propagation bounds every quantity in every round, so none is left."""
        return box

    def _prepare(self, box: Box, turned: Rectangle) -> None:
        quantities, equations = self._quantities, self._problem.equations
        count, size = quantities.phasor_count, equations.size
        to_plain = Coefficients.rounded(sparse.diags_array(np.exp(1j * self._frames)))
        states = to_plain[:size]
        definitions = Coefficients.stack(quantities.phasors[size:].times(states), to_plain[size:]).combined(
            sparse.hstack([sparse.eye_array(count - size), -sparse.eye_array(count - size)])
        )
        laws, sizes = Coefficients.stack(equations.linear.times(states), definitions), _flat(turned).largest
        self._laws = Projections.of_laws(laws, sizes)

        # Redundant, but it sees round loops and through unearthed windings, where single laws cannot.
        inputs = np.arange(equations.leg_states.start, size)
        if 4 * count * len(inputs) <= _MAX_TRANSFER_NUMBERS:
            network = Elimination(laws.split(), identity(count)[inputs].split())
            slopes, slack = network.gradients(identity(2 * count), sizes)
            matrix = sparse.csr_array(slopes) @ identity(count)[inputs].split().value
            self._transfer = Projections(np.arange(2 * count), matrix, slack, sizes)

        self._balance = Projections.of_laws(self._power_laws, self._powers_and_pairs(box, turned).largest)

    def _through_network(self, turned: Rectangle) -> Rectangle:
        values = self._transfer.narrow(_flat(turned)) if self._transfer else _flat(turned)
        return _checked(_paired(self._to_fixed_point(self._laws, values)))

    def _through_balance(self, box: Box, turned: Rectangle) -> Box:
        values = _paired(self._to_fixed_point(self._balance, self._powers_and_pairs(box, turned)))
        return box.narrowed_powers(np.arange(len(box.p)), values[: len(box.p)])

    def _to_fixed_point(self, laws: Projections, values: Interval) -> Interval:
        self._budget.expect(_MAX_PASSES)
        for _ in range(_MAX_PASSES):
            before, values = values.hi - values.lo, laws.narrow(values)
            still = (values.hi - values.lo >= before * (1 - _STILL) - _NEGLIGIBLE).all()
            if still or values.empty.any() or self._budget.spent():
                break
            self._budget.advance(1)
        return values

    def _powers_and_pairs(self, box: Box, turned: Rectangle) -> Interval:
        """The variables of the power laws."""
        first, second = self._pairs
        angle = box.angle[first] - self._frames[second]
        pairs = _scaled(Rectangle(angle.cos(), angle.sin()) * turned[second].conj(), box.magnitude[first])
        pairs &= Rectangle.polar(
            box.magnitude[first] * box.magnitude[second],
            Interval.where(first == second, Interval.of(0.0), box.angle[first] - box.angle[second]),
        )
        return Interval.join(box.p, pairs.re, box.q, pairs.im)

    def _direction(self, box: Box) -> Rectangle:
        """Each product's U/|U|, in the frame of its current."""
        angle = box.angle[self._quantities.voltage] - self._frames[self._quantities.current]
        return Rectangle(angle.cos(), angle.sin())

    def _through_products(self, box: Box, turned: Rectangle) -> Rectangle:
        """Backward: I = conj(S)·(U/|U|)/|U|."""
        u, i = self._quantities.voltage, self._quantities.current
        along = box.powers[: len(u)].conj() * self._direction(box)
        return _checked(_narrowed(turned, i, along.re / box.magnitude[u], along.im / box.magnitude[u]))

    def _through_powers(self, box: Box, turned: Rectangle) -> Box:
        """Forward to S = |U|·(U/|U|)·conj(I), through the power laws, and backward to U."""
        u, i = self._quantities.voltage, self._quantities.current
        products = np.arange(len(u))
        per_volt = self._direction(box) * turned[i].conj()
        box = box.narrowed_powers(products, _scaled(per_volt, box.magnitude[u]))
        box = self._through_balance(box, turned)
        power = _on_ring(box.powers[products], box.magnitude[u] * box.magnitude[i])
        box = box.narrowed_powers(products, power)
        box = box.narrowed_part(Part.MAGNITUDE, u, (power.re / per_volt.re) & (power.im / per_volt.im))
        return box.narrowed_part(Part.ANGLE, u, box.angle[i] + power.angle())


def _frames(problem: Problem) -> Floats:
    """Any angles would be sound."""
    quantities, equations, solved = problem.quantities, problem.equations, problem.solved
    frames = np.angle(quantities.phasors.value @ solved)
    voltages = solved[equations.voltage_states]
    ohm = equations.linear.value[equations.series_states][:, equations.voltage_states]
    strongest = abs(ohm @ sparse.diags_array(voltages)).argmax(axis=1)
    frames[equations.series_states] = np.angle(voltages[strongest])
    frames[quantities.current] = frames[quantities.voltage]
    return frames


def _on_ring(z: Rectangle, magnitude: Interval) -> Rectangle:
    """Backward through re² + im² = magnitude²."""

    def root(own: Interval, other: Interval) -> Interval:
        size = (magnitude.square() - other.square()).sqrt()
        plus, minus = own & size, own & -size
        return Interval(np.where(minus.empty, plus.lo, minus.lo), np.where(plus.empty, minus.hi, plus.hi))

    return Rectangle(root(z.re, z.im), root(z.im, z.re))


def _checked(z: Rectangle) -> Rectangle:
    if len(empty := np.flatnonzero(z.re.empty | z.im.empty)):
        raise Contradiction(Evidence(Entries.of(empty, Part.MAGNITUDE), np.ones(len(empty))))
    return z


def _narrowed(z: Rectangle, index: Indices, re: Interval, im: Interval) -> Rectangle:
    return Rectangle(z.re.narrowed(index, re), z.im.narrowed(index, im))


def _scaled(z: Rectangle, factor: Interval) -> Rectangle:
    return Rectangle(z.re * factor, z.im * factor)


def _flat(z: Rectangle) -> Interval:
    return Interval.join(z.re, z.im)


def _paired(values: Interval) -> Rectangle:
    return Rectangle(values[: len(values) // 2], values[len(values) // 2 :])
