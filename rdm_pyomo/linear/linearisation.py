"""Each quantity as a linear function of the state about a centre, plus a remainder that a box bounds.

The centre gives every phasor an exact magnitude m₀ and angle φ₀. With a + jb the phasor times
exp(-jφ₀), the linear part of a magnitude is a, of an angle b, and of S = U·conj(I) it is
conj(I₀)·U + U₀·conj(I) = S + S₀ − dU·conj(dI). The centre need not be a power flow.

In an uncertain network, a product (θ − 1)·φ is (θ₀ − 1)·φ + φ₀·θ − θ₀·φ₀ + dθ·dφ.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import EPS, Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.problem.box import Box

# A power's linear part is bounded over polygons that hold its voltage's magnitude and its angle.
_SIZE_CUTS = np.array([0, 0, 1 / 3, 2 / 3, 1, 1])[:, None]  # shares of the magnitude's interval
_ARC_CUTS = np.array([0, 0, 1 / 4, 1 / 2, 3 / 4, 1, 1])[:, None]  # shares of the arc
_LONGEST_ARC = 6.5  # radians; a little over a turn
# For each part, the w for which it is Re(conj(w)·z) of its phasor or power z, before any turn to the centre.
_DIRECTIONS = np.array([1, 1j, 1, 1j, 1, 1j])


class Linearisation:
    """The linear parts of a network's quantities about one state, and the bounds on what they leave out."""

    def __init__(self, quantities: Quantities, state: Complexes) -> None:
        self.quantities = quantities
        #: every phasor at the centre
        self.centre = centre = quantities.phasors.value @ state
        #: the exact magnitude m₀ and angle φ₀ of every phasor at the centre
        self.sizes, self.angles = np.abs(centre), np.angle(centre)
        self._turns = np.cos(self.angles) + 1j * np.sin(self.angles)
        u, i = quantities.voltage, quantities.current
        #: the angle from each product's current to its voltage, at the centre
        self._lead = self.angles[u] - self.angles[i]
        #: each product at the centre; both of its parts are within TERM_ERROR times its magnitude
        self._power = self.sizes[u] * self.sizes[i] * np.exp(1j * self._lead)
        self._last_offsets: tuple[Box, Rectangle] | None = None  # one box is asked about several times

    def weights(self, entries: Entries) -> Coefficients:
        """The entries' linear parts, over the phasors' real and then imaginary parts."""
        quantities = self.quantities
        is_sum = (entries.part >= Part.P) & (entries.index >= len(quantities.voltage))
        if not is_sum.any():
            return self._plain_weights(entries)
        sums = quantities.sums[entries.index[is_sum] - len(quantities.voltage)].tocoo()
        owners = np.append(np.flatnonzero(~is_sum), np.flatnonzero(is_sum)[sums.row])
        terms = Entries(entries.part[owners], np.append(entries.index[~is_sum], sums.col))
        signs = np.append(np.ones(len(owners) - sums.nnz), sums.data)
        adding = sparse.csr_array((signs, (owners, np.arange(len(owners)))), (len(entries), len(owners)))
        return self._plain_weights(terms).combined(adding)

    def _plain_weights(self, entries: Entries) -> Coefficients:
        """For entries that are not sums. Each is one term Re(conj(w)·phasor), or two if it is a power."""
        quantities, part, turns = self.quantities, entries.part, self._turns
        direction, is_power = _DIRECTIONS[part], part >= Part.P
        first, second = entries.index.copy(), entries.index.copy()
        first[is_power] = u = quantities.voltage[entries.index[is_power]]
        second[is_power] = i = quantities.current[entries.index[is_power]]
        w = np.zeros((len(entries), 2), complex)
        w[:, 0] = direction * np.where(part < Part.MAGNITUDE, 1, turns[first])
        w[is_power, 0] = direction[is_power] * (self.sizes[i] * turns[i])
        w[is_power, 1] = direction[is_power].conj() * (self.sizes[u] * turns[u])

        count, values = (
            quantities.phasor_count,
            w.view(float),
        )  # the real and imaginary part of each w in turn
        columns, is_term = np.column_stack([first, first + count, second, second + count]), values != 0
        starts = np.append(0, np.cumsum(is_term)[3::4])  # each entry has four candidates
        matrix = sparse.csr_array((values[is_term], columns[is_term], starts), (len(entries), 2 * count))
        if (u == i).any():  # in a loss, both terms are of one phasor
            matrix.sum_duplicates()
        return Coefficients.rounded(matrix)

    def rows(self, entries: Entries) -> Coefficients:
        """The entries' linear parts, over the real state."""
        return self.weights(entries).times(self.quantities.real_phasors)

    @cached_property
    def departure_rows(self) -> Coefficients:
        """Over the real state: each departure less its terms' linear parts.

        Each is in its own frame: all real parts, then all imaginary parts.
        """
        quantities, equations = self.quantities, self.quantities.equations
        terms, count = equations.terms, len(quantities.frames)
        if not count:
            return Coefficients.exact(sparse.csr_array((0, 2 * equations.size)))
        owners, own = np.tile(terms.departure - equations.departure_states.start, 2), np.arange(count)
        slopes = 1 - self.centre[terms.parameter].real, -self.centre[quantities.term_phasors]
        rows = np.append(owners, own)
        columns = np.r_[quantities.term_phasors, terms.parameter, equations.departure_states]
        weights = sparse.csr_array(
            (np.concatenate([*slopes, quantities.frames]), (rows, columns)), (count, quantities.phasor_count)
        )
        return quantities.phasors.combined(weights).split()

    def departure_ranges(self, box: Box) -> Interval:
        """The range of each of `departure_rows` in the box: the sum of dθ·dφ − θ₀·φ₀ over its terms."""
        quantities, equations = self.quantities, self.quantities.equations
        terms, count = equations.terms, len(quantities.frames)
        if not count:
            return Interval.of(np.empty(0))
        theta, phi = self.centre[terms.parameter].real, self.centre[quantities.term_phasors]
        moved = box.phasors[quantities.term_phasors] - Rectangle.of(phi)
        owners = terms.departure - equations.departure_states.start
        sums = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners))
        )
        parts = [
            ((box.re[terms.parameter] - theta) * change - Interval.of(theta) * centre).mapped(sums)
            for change, centre in ((moved.re, phi.real), (moved.im, phi.imag))
        ]
        return Interval.join(*parts)

    def offsets(self, box: Box, entries: Entries) -> Interval:
        """Each quantity less its linear part. An angle is taken on the turn that the box has it on."""
        offsets = Interval.of(np.zeros(len(entries)))
        for part in (Part.MAGNITUDE, Part.ANGLE):
            if not (chosen := entries.part == part).any():
                continue
            index = entries.index[chosen]
            size, turn = box.magnitude[index], box.angle[index] - self.angles[index]
            if part == Part.MAGNITUDE:
                offset = size * (1 - turn.cos())
            else:
                sinc = Interval((1 - turn.square() / 6).lo, np.ones(len(index)))
                offset = turn * (1 - size * sinc) + self.angles[index]
            offsets = offsets.replaced(chosen, offset)
        if (chosen := entries.part >= Part.P).any():
            powers, index = self._power_offsets(box), entries.index[chosen]
            of_p = entries.part[chosen] == Part.P
            offsets = offsets.replaced(chosen, Interval.where(of_p, powers.re[index], powers.im[index]))
        return offsets

    def _power_offsets(self, box: Box) -> Rectangle:
        """dU·conj(dI) − S₀ for every power. Both deviations are taken in the frame of the current."""
        if (last := self._last_offsets) and last[0] is box:
            return last[1]
        u, i = self.quantities.voltage, self.quantities.current
        both = np.concatenate([u, i])
        turned = box.turned(both, self.angles[both])
        moved = Rectangle(turned.re - self.sizes[both], turned.im)
        products = moved[: len(u)].turned(self._lead) * moved[len(u) :].conj()
        squares = np.flatnonzero(u == i)  # as in a loss, where the remainder |dU|² is never negative
        if len(squares):
            sizes = moved.re[squares].square() + moved.im[squares].square()
            products = Rectangle(products.re.narrowed(squares, sizes), products.im)
        error = TERM_ERROR * np.abs(self._power)
        p = products.re - Interval.around(self._power.real, error)
        q = products.im - Interval.around(self._power.imag, error)
        offsets = Rectangle(*(Interval.join(x, x.mapped(self.quantities.sums)) for x in (p, q)))
        self._last_offsets = box, offsets
        return offsets

    def implied(self, box: Box, entries: Entries, values: Interval) -> Interval:
        """The range of each linear part, for states in the box at which the quantity has these values."""
        part, index = entries.part, entries.index
        implied = Interval(values.lo.copy(), values.hi.copy())  # a real or imaginary part is linear already
        if len(polar := np.flatnonzero((part == Part.MAGNITUDE) | (part == Part.ANGLE))):
            phasors, is_size, known = index[polar], part[polar] == Part.MAGNITUDE, values[polar]
            size = Interval.where(is_size, known, box.magnitude[phasors])
            turned = Rectangle.polar(
                size, Interval.where(is_size, box.angle[phasors], known) - self.angles[phasors]
            )
            implied = implied.replaced(polar, Interval.where(is_size, turned.re, turned.im))
        if len(powers := np.flatnonzero(part >= Part.P)):
            implied = implied.replaced(powers, values[powers] - self.offsets(box, entries[powers]))
            single = powers[index[powers] < len(self.quantities.voltage)]
            products, is_p, known = index[single], part[single] == Part.P, values[single]
            ranges = Rectangle(
                Interval.where(is_p, known, box.p[products]), Interval.where(is_p, box.q[products], known)
            )
            implied = implied.narrowed(single, self.product_range(box, products, ranges, is_p, ~is_p))
        return implied

    def narrow(self, box: Box, entries: Entries, linear: Interval) -> Box:
        """The box, given that the entries' linear parts lie in `linear`."""
        polar = (entries.part == Part.MAGNITUDE) | (entries.part == Part.ANGLE)
        if polar.any():
            box = self._narrow_polar(box, entries[polar], linear[polar])
        if polar.all():
            return box
        return box.narrowed(entries[~polar], linear[~polar] + self.offsets(box, entries[~polar]))

    def _narrow_polar(self, box: Box, entries: Entries, linear: Interval) -> Box:
        index = entries.indices(Part.MAGNITUDE, Part.ANGLE)
        turned = box.turned(index, self.angles[index])
        a, b = (
            known.narrowed(np.searchsorted(index, entries.index[chosen]), linear[chosen])
            for known, chosen in (
                (turned.re, entries.part == Part.MAGNITUDE),
                (turned.im, entries.part == Part.ANGLE),
            )
        )
        # A gap between the two ranges of a or b is a contradiction; their hull is no less true.
        turned = Rectangle(a.ordered(), b.ordered())
        box = box.narrowed_part(Part.MAGNITUDE, index, turned.magnitude())
        box = box.narrowed_part(Part.ANGLE, index, turned.angle() + self.angles[index])
        return box.narrowed_phasors(index, turned.turned(self.angles[index]))

    def product_range(self, box: Box, products: Indices, powers: Rectangle, of_p: Any, of_q: Any) -> Interval:
        """The range of of_p·p + of_q·q for the products' linear parts, where the products lie in `powers`.

        With U = U₀·ρ·exp(jθ), the linear part is S·exp(−jθ)/ρ + S₀·exp(jθ)·ρ. That is linear in each of S,
        exp(jθ) and the pair (1/ρ, ρ) while the other two are held. Each of the three lies in a polygon, so
        the extremes are at the polygons' corners. `of_p` and `of_q` are 0 or ±1, and may have a leading axis.
        """
        u = self.quantities.voltage[products]
        rho, theta = box.magnitude[u] / self.sizes[u], box.angle[u] - self.angles[u]
        (inverse, size), turn = _corners_of_reciprocal(rho), _corners_of_arc(theta)
        direction = np.expand_dims(np.atleast_1d(of_p - 1j * np.asarray(of_q)), -2)

        # For each corner of the arc: the range of Re(direction·S·exp(−jθ)), and Re(direction·S₀·exp(jθ)).
        back, of_centre = direction * turn.conj(), (direction * self._power[products] * turn).real
        middle = back.real * powers.re.mid - back.imag * powers.im.mid
        radius = (np.abs(back.real) * powers.re.width + np.abs(back.imag) * powers.im.width) / 2
        least, greatest = np.inf, -np.inf
        for each_inverse, each_size in zip(inverse, size, strict=True):
            rest = of_centre * each_size
            least = np.minimum(least, (middle - radius) * each_inverse + rest)
            greatest = np.maximum(greatest, (middle + radius) * each_inverse + rest)

        # No corner of an arc is further than 1.5 from zero, and no direction is longer than that either.
        reach = (powers.re.largest + powers.im.largest) / rho.lo + np.abs(self._power[products]) * rho.hi
        error = np.where(rho.lo > 0, 2.25 * reach * (4 * TERM_ERROR + EPS * theta.largest), np.inf)
        return Interval.outward(np.min(least, axis=-2) - error, np.max(greatest, axis=-2) + error)


def _neighbours(lower: Floats, upper: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The two ends of each piece of an interval. The first and last piece are just the interval's ends."""
    cuts = np.where(shares == 1, upper, lower + shares * (upper - lower))
    return cuts[:-1], cuts[1:]


def _corners_of_reciprocal(rho: Interval) -> tuple[Floats, Floats]:
    """A polygon that holds the curve (1/ρ, ρ). The tangents at ρ = a and ρ = b meet at (1, a·b)·2/(a + b)."""
    a, b = _neighbours(rho.lo, rho.hi, _SIZE_CUTS)
    inverse = 2 / (a + b)
    return inverse, inverse * a * b


def _corners_of_arc(arc: Interval) -> Complexes:
    """A polygon that holds exp(jθ). The tangents at a and b meet at exp(j(a + b)/2)/cos((b − a)/2)."""
    a, b = _neighbours(arc.lo, np.minimum(arc.hi, arc.lo + _LONGEST_ARC), _ARC_CUTS)
    corners: Complexes = np.exp(0.5j * (a + b)) / np.cos((b - a) / 2)
    return corners
