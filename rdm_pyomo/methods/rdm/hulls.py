"""Bounds from the convex hull of each leg's law, for boxes so wide that the LP's remainders hold them up.

With the legs' currents and the EMFs as inputs u, a target is C·u and the legs' voltages are U = V·u.
For any multipliers b it thus equals (C − bV)·u + b·U: a sum in which each leg has a term of its own.
That term is linear in the leg's power and harmonic in its voltage. So it is least at a corner of the
power's rectangle, and on the outline of the voltage's box. The meters count only through the box.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, down, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.linear.elimination import Elimination
from rdm_pyomo.lp.budget import Budget
from rdm_pyomo.lp.threads import in_order
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_SEARCH_PIECES, _PROOF_PIECES = 2, 12  # of each side of an outline
_STEPS, _FIRST_STEP = 20, 2.0
_BLOCK_PAIRS = 2**13  # targets times inputs


class Outlines(NamedTuple):
    """For each input, points (re u, im u, re U, im U).

    Any linear function's least value on the input's law is its value within `slack` of the points' hull.
    """

    points: Floats  # by input, coordinate and point
    slack: Floats  # by input and coordinate


def outlines(magnitude: Interval, angle: Interval, powers: Rectangle, pieces: int) -> Outlines:
    """The first inputs are the currents of legs that draw `powers`. The rest are the voltages themselves."""
    rho, theta = (np.linspace(side.lo, side.hi, pieces + 1) for side in (magnitude, angle))
    along, last = np.arange(pieces), np.full(pieces, pieces)
    rows = np.concatenate([along, last, last - along, 0 * last])
    size, turn = Interval.of(rho[rows]), Interval.of(theta[np.roll(rows, pieces)])
    legs = np.s_[..., : len(powers.re)]
    p, q = np.array([powers.re.lo, powers.re.hi]), np.array([powers.im.lo, powers.im.hi])
    corners = Rectangle(Interval.of(p[[0, 0, 1, 1], None]), Interval.of(q[[0, 1, 0, 1], None]))
    current = corners.conj() * Rectangle.polar(Interval.of(1.0) / size[legs], turn[legs])
    voltage = Rectangle.polar(size, turn)
    lower, upper = (
        np.array([np.broadcast_to(end, (4, *rho[rows].shape)) for end in ends * 2])
        for ends in ([voltage.re.lo, voltage.im.lo], [voltage.re.hi, voltage.im.hi])
    )
    lower[:2][legs], upper[:2][legs] = (current.re.lo, current.im.lo), (current.re.hi, current.im.hi)
    points = Interval(*(ends.reshape(4, -1, len(magnitude)).transpose(2, 0, 1) for ends in (lower, upper)))

    # Between two points h apart, a curve leaves their chord by at most h²/8 times its second derivative.
    by_rho, by_theta = (
        Interval.of(up(np.abs(np.diff(cuts, axis=0)).max(axis=0))).square() / 8 for cuts in (rho, theta)
    )
    least, sag = Interval.of(magnitude.lo)[legs], np.tile((by_theta * magnitude.hi).hi, (4, 1))
    sag[:2][legs] = (powers.magnitude() / least * (by_theta[legs] + by_rho[legs] * 2 / least.square())).hi
    return Outlines(np.ascontiguousarray(points.lo), up(sag.T + points.width.max(axis=2)))


class Hulls:
    def __init__(self, problem: Problem, box: Box, budget: Budget) -> None:
        equations, quantities = problem.equations, problem.quantities
        self._problem, self._budget = problem, budget
        self._inputs = np.arange(equations.leg_states.start, equations.size)
        states = Coefficients.rounded(sparse.eye_array(equations.size), 0)
        self._network = Elimination(problem.feeder.real_laws, states[self._inputs].split())
        self._sizes = box.state_sizes(problem.equations)
        self._voltages = np.concatenate([quantities.voltage[quantities.legs], problem.emfs])
        self._transfer, self._transfer_error = self._network.gradients(
            quantities.phasors[self._voltages].split(), self._sizes
        )

    def promising(self, box: Box, phasors: Indices) -> Indices:
        """Those whose magnitudes are wider than the loads and sources alone make them, to first order."""
        quantities, legs = self._problem.quantities, self._problem.quantities.legs
        slopes = self._network.gradients(quantities.phasors[phasors].split(), self._sizes)[0]
        re, im = np.split(slopes[: len(phasors)], 2, axis=1)
        turns = box.angle.mid[self._voltages] - box.angle.mid[phasors, None]
        effect, size = (re - 1j * im) * np.exp(1j * turns), box.magnitude[self._voltages]
        per_power = effect[:, legs] / size.mid[legs]
        spread = abs(per_power.real) @ box.p.width[legs] + abs(per_power.imag) @ box.q.width[legs]
        spread += abs(effect.real[:, len(legs) :]) @ size.width[len(legs) :]
        return phasors[spread < box.magnitude.width[phasors]]

    def ranges(self, box: Box, weights: Coefficients) -> Interval:
        """Proved ranges of weighted sums of the phasors' parts; unbounded for those that time ran out on."""
        quantities, budget = self._problem.quantities, self._budget
        law = box.magnitude[self._voltages], box.angle[self._voltages], box.powers[quantities.legs]
        coarse, fine = outlines(*law, _SEARCH_PIECES), outlines(*law, _PROOF_PIECES)
        rows, step = weights.times(quantities.real_phasors), max(_BLOCK_PAIRS // len(self._inputs), 1)
        firsts, bounds = range(0, rows.value.shape[0], step), []

        def bound(first: int) -> Floats:
            targets, error = self._network.gradients(rows[first : first + step], self._sizes)
            if budget.spent():
                return np.full((2, len(targets)), -np.inf)
            costs = np.vstack([targets, -targets])
            return down(self._lower_bounds(costs, self._search(costs, coarse), fine).reshape(2, -1) - error)

        budget.expect(len(firsts))
        for block in in_order(bound, firsts):
            bounds.append(block)
            budget.advance(1)
        lower, negated = np.hstack(bounds)
        return Interval(lower, -negated)

    def _lower_bounds(self, costs: Floats, multipliers: Floats, laws: Outlines) -> Floats:
        """For each row, a number at or below costs·u. Poor multipliers make it low, never wrong."""
        terms, reach = self._terms(costs, multipliers), up(np.abs(laws.points).max(axis=2) + laws.slack)
        value = (terms @ laws.points).min(axis=2).sum(axis=0)
        # No term passes through more than three roundings for each input, and a few besides.
        rounding, sizes = sum_error(3 * len(terms) + 8), reach[:, :2].T.ravel()
        error = np.einsum("itc,ic->t", np.abs(terms), laws.slack + rounding * reach)
        error += np.abs(multipliers) @ (self._transfer_error + rounding * (np.abs(self._transfer) @ sizes))
        error += rounding * (np.abs(costs) @ sizes)
        bounds = down(value - up(error * (1 + 4 * rounding)))
        return np.where(np.isfinite(bounds), bounds, -np.inf)

    def _terms(self, costs: Floats, multipliers: Floats) -> Floats:
        """The weights of an outline's coordinates: by input, target and coordinate."""
        both = np.hstack([costs - multipliers @ self._transfer, multipliers])
        return np.ascontiguousarray(both.reshape(len(costs), 4, -1).transpose(2, 0, 1))

    def _search(self, costs: Floats, laws: Outlines) -> Floats:
        """Subgradient ascent. A leg's multiplier is about its cost times its current over its voltage."""
        points, inputs = laws.points.astype(np.float32), np.arange(len(self._inputs))
        sizes = [np.hypot(*laws.points[:, pair].swapaxes(0, 1)).mean(axis=1) for pair in ([0, 1], [2, 3])]
        spans = np.tile(np.ptp(laws.points[:, 2:], axis=2).max(axis=1), 2) + 1e-9
        scale = np.tile(np.hypot(*np.split(costs, 2, axis=1)) * sizes[0] / sizes[1], 2)
        multipliers, best = np.zeros_like(costs), np.zeros_like(costs)
        highest = np.full(len(costs), -np.inf)
        for remaining in np.linspace(1, 0, _STEPS):
            chosen = (self._terms(costs, multipliers).astype(np.float32) @ points).argmin(axis=2).T
            found = laws.points[inputs, :, chosen].swapaxes(1, 2).reshape(len(costs), 2, -1)
            mismatch = found[:, 1] - found[:, 0] @ self._transfer.T
            value = (costs * found[:, 0] + multipliers * mismatch).sum(axis=1)
            better = value > highest
            best[better], highest[better] = multipliers[better], value[better]
            multipliers += _FIRST_STEP * remaining**2 * scale * mismatch / spans
        return best
