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

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.problem.box import Box

# A power's linear part is bounded over a grid of its voltage's magnitude and angle.
_FEWEST_PIECES, _MOST_PIECES = 4, 16
_CELLS = 2**17
_NARROW_ARC = 0.1  # radians, below which a finer grid gains nothing


class Linearisation:
    def __init__(self, quantities: Quantities, state: Complexes) -> None:
        self.quantities = quantities
        centre = quantities.phasors.value @ state
        #: every phasor at the centre
        self.centre = centre
        #: the exact magnitude m₀ and angle φ₀ of every phasor at the centre
        self.sizes, self.angles = np.abs(centre), np.angle(centre)
        self._turns = np.cos(self.angles) + 1j * np.sin(self.angles)
        u, i = quantities.voltage, quantities.current
        lead = Interval.of(self.angles[u]) - self.angles[i]
        #: the turn from each product's current to its voltage, and the product itself, at the centre
        self._lead = Rectangle(lead.cos(), lead.sin())
        apparent = Interval.of(self.sizes[u]) * self.sizes[i]
        self._power = Rectangle(apparent * self._lead.re, apparent * self._lead.im)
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
        """Of phasors' parts and single products. Each is the real part of one or two terms conj(w)·phasor."""
        quantities, part, turns = self.quantities, entries.part, self._turns
        own, products = np.flatnonzero(part < Part.P), np.flatnonzero(part >= Part.P)
        u, i = quantities.voltage[entries.index[products]], quantities.current[entries.index[products]]
        quarter = np.where(np.isin(part, (Part.IM, Part.ANGLE, Part.Q)), 1j, 1)
        w = np.concatenate(
            [
                quarter[own] * np.where(part[own] < Part.MAGNITUDE, 1, turns[entries.index[own]]),
                quarter[products] * (self.sizes[i] * turns[i]),
                quarter[products].conj() * (self.sizes[u] * turns[u]),
            ]
        )
        rows, phasors = np.r_[own, products, products], np.r_[entries.index[own], u, i]
        values = np.append(w.real, w.imag)
        places = np.tile(rows, 2), np.append(phasors, phasors + quantities.phasor_count)
        shape = len(entries), 2 * quantities.phasor_count
        return Coefficients.rounded(
            sparse.csr_array((values[values != 0], tuple(each[values != 0] for each in places)), shape)
        )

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
        owners, own = np.tile(terms.departure - equations.departure_states.start, 2), np.arange(count)
        slopes = 1 - self.centre[terms.figure].real, -self.centre[quantities.term_phasors]
        rows = np.append(owners, own)
        columns = np.r_[quantities.term_phasors, terms.figure, equations.departure_states]
        weights = sparse.csr_array(
            (np.concatenate([*slopes, quantities.frames]), (rows, columns)), (count, quantities.phasor_count)
        )
        return quantities.phasors.combined(weights).split()

    def departure_ranges(self, box: Box) -> Interval:
        """The range of each of `departure_rows` in the box: the sum of dθ·dφ − θ₀·φ₀ over its terms."""
        quantities, equations = self.quantities, self.quantities.equations
        terms, count = equations.terms, len(quantities.frames)
        theta, phi = self.centre[terms.figure].real, self.centre[quantities.term_phasors]
        moved = box.phasors[quantities.term_phasors] - Rectangle.of(phi)
        owners = terms.departure - equations.departure_states.start
        sums = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners))
        )
        parts = [
            ((box.re[terms.figure] - theta) * change - Interval.of(theta) * centre).mapped(sums)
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
        products = moved[: len(u)] * self._lead * moved[len(u) :].conj()
        squares = np.flatnonzero(u == i)  # as in a loss, where the remainder |dU|² is never negative
        if len(squares):
            sizes = moved.re[squares].square() + moved.im[squares].square()
            products = Rectangle(products.re.narrowed(squares, sizes), products.im)
        products = products - self._power
        p, q = (Interval.join(x, x.mapped(self.quantities.sums)) for x in (products.re, products.im))
        self._last_offsets = box, Rectangle(p, q)
        return Rectangle(p, q)

    def implied(self, box: Box, entries: Entries, values: Interval) -> Interval:
        """The range of each linear part, for states in the box at which the quantity has these values."""
        implied = values - self.offsets(box, entries)
        if (chosen := entries.part == Part.MAGNITUDE).any():
            index = entries.index[chosen]
            implied = implied.replaced(chosen, values[chosen] * (box.angle[index] - self.angles[index]).cos())
        if (chosen := entries.part == Part.ANGLE).any():
            index = entries.index[chosen]
            across = box.magnitude[index] * (values[chosen] - self.angles[index]).sin()
            implied = implied.replaced(chosen, across)
        chosen = np.flatnonzero((entries.part >= Part.P) & (entries.index < len(self.quantities.voltage)))
        products, is_p, known = entries.index[chosen], entries.part[chosen] == Part.P, values[chosen]
        powers = Rectangle(
            Interval.where(is_p, known, box.p[products]), Interval.where(is_p, box.q[products], known)
        )
        return implied.narrowed(chosen, self.product_range(box, products, powers, is_p, ~is_p))

    def narrow(self, box: Box, entries: Entries, linear: Interval) -> Box:
        """The box, given that the entries' linear parts lie in `linear`."""
        polar = (entries.part == Part.MAGNITUDE) | (entries.part == Part.ANGLE)
        if polar.any():
            box = self._narrow_polar(box, entries[polar], linear[polar])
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
        return box.narrowed_phasors(index, turned * Rectangle.turn(self.angles[index]))

    def product_range(self, box: Box, products: Indices, powers: Rectangle, of_p: Any, of_q: Any) -> Interval:
        """The range of of_p·p + of_q·q for the products' linear parts, where the products lie in `powers`.

        With U = U₀·ρ·exp(jθ) and w = U₀/U, the linear part is S₀·(w + 1/w) + (S − S₀)·w.
        """
        u, centre = self.quantities.voltage[products], self._power[products]
        pieces = int(np.clip(np.sqrt(_CELLS / max(len(products), 1)), _FEWEST_PIECES, _MOST_PIECES))
        if not (box.angle.width[u] > _NARROW_ARC).any():
            pieces = _FEWEST_PIECES
        rho = (box.magnitude[u] / self.sizes[u]).split(pieces)[:, None]
        theta = (box.angle[u] - self.angles[u]).split(pieces)
        cos, sin, inverse, change = theta.cos(), theta.sin(), Interval.of(1.0) / rho, powers - centre
        along = (centre.re * of_p + centre.im * of_q) * ((rho - 1).square() * inverse + 2)
        across = (centre.re * of_q - centre.im * of_p) * (rho - inverse)
        turned = change.re * (cos * of_p - sin * of_q) + change.im * (sin * of_p + cos * of_q)
        return (along * cos + across * sin + turned * inverse).hull(0).hull(0)
