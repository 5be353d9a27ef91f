"""More rows for the few legs whose remainders outweigh the rest: large loads with a wide voltage.

A leg's column lets its remainder take any value at any voltage. But S = U·conj(I) ties the two together, and
each corner S₁ of the rectangle of S has a tangent of its own, about S₁ and the middle U₀ of the voltage. Its
part along a direction r out of that corner is Re(r·conj(U₀)·I + conj(r)·S₁/U₀·U). Like any linear
function of I and U, that lies between its least and greatest values at the vertices of the leg's polytope.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Indices, Interval, sum_error, up
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.methods.rdm.hulls.polytopes import vertices
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_ENDS = {"p_max": 1, "p_min": -1, "q_max": 1j, "q_min": -1j}
_LEAN = 0.3  # of a side's outward direction, towards the corner that it touches
#: each side of the rectangle of S, at either of its corners, with a direction r
SIDES = {
    f"{side} at {corner}": outward + _LEAN * along
    for side, outward in _ENDS.items()
    for corner, along in _ENDS.items()
    if side[0] != corner[0]
}
_WIDE_VOLTAGE = 0.03  # of its middle
_LARGE_SHARE = 0.05  # of all the legs' remainders
_MOST_LEGS = 6


def dominant_legs(problem: Problem, box: Box) -> Indices:
    legs = problem.quantities.legs
    size = box.magnitude[problem.quantities.voltage[legs]]
    spread = size.width / size.mid
    remainders = spread * (box.p.width[legs] + box.q.width[legs])
    chosen = legs[(spread > _WIDE_VOLTAGE) & (remainders > _LARGE_SHARE * remainders.sum())]
    return np.sort(chosen[np.argsort(-remainders[chosen], kind="stable")[:_MOST_LEGS]])


def cuts(problem: Problem, box: Box, legs: Indices) -> tuple[Coefficients, Interval]:
    """Leg by leg, for each of the SIDES: weights over the phasors' real then imaginary parts, and a range."""
    quantities, count = problem.quantities, problem.quantities.phasor_count
    each, outward = np.repeat(legs, len(SIDES)), np.tile(list(SIDES.values()), len(legs))
    u, i, powers = quantities.voltage[each], quantities.current[each], box.powers[each]
    size, arc = box.magnitude[u], box.angle[u]
    middle = np.sqrt(size.lo * size.hi) * np.exp(1j * arc.mid)
    p, q = (
        np.where(way > 0, x.hi, x.lo) for x, way in ((powers.re, outward.real), (powers.im, outward.imag))
    )
    a, b = outward * middle.conj(), outward.conj() * (p + 1j * q) / middle

    law = vertices(size, arc, powers)
    terms = np.array([a[:, None] * law.current, b[:, None] * law.voltage])
    error = up(np.abs(terms).sum(axis=0) * (2 * law.error + sum_error(8)))
    places = np.tile(np.arange(len(each)), 4), np.concatenate([i, i + count, u, u + count])
    weights = sparse.csr_array((np.r_[a.real, -a.imag, b.real, -b.imag], places), (len(each), 2 * count))
    return Coefficients.exact(weights), Interval.around(terms.real.sum(axis=0), error).hull(1)
