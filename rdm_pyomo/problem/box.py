"""The *box* is what is known so far: an interval for each part of each phasor and power, in per unit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, down, up
from rdm_pyomo.arithmetic.rectangle import FULL_TURN, Rectangle, intersect_arcs
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.quantities import Entries, Part, Quantities


class Evidence(NamedTuple):
    """The quantities that a proof of contradiction uses, and how heavily it uses each."""

    entries: Entries
    weights: Floats


class Contradiction(Exception):
    """It is proved that no state lies in the box."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self.evidence = evidence


@dataclass(frozen=True, eq=False)
class Box:
    """An interval for every quantity: the paper's [X] and [Z].

    An angle's interval is an arc in radians, and means the same if it is moved by a whole turn. Narrowing any
    interval to nothing raises Contradiction.
    """

    re: Interval
    im: Interval
    magnitude: Interval
    angle: Interval
    p: Interval
    q: Interval

    @staticmethod
    def whole(quantities: Quantities) -> "Box":
        """The widest box. Everything is unbounded, except the quantities that are always zero."""
        phasors = np.where(np.arange(quantities.phasor_count) == quantities.zero, 0, np.inf)
        has_terms = np.diff(quantities.sums.indptr) > 0
        powers = np.concatenate([np.full(len(quantities.voltage), np.inf), np.where(has_terms, np.inf, 0)])
        phasor, power = Interval(-phasors, phasors), Interval(-powers, powers)
        turn = Interval(np.full_like(phasors, FULL_TURN.lo), np.full_like(phasors, FULL_TURN.hi))
        across = phasor.replaced(quantities.equations.parameter_states, Interval.of(0.0))  # a θ is real
        return Box(phasor, across, Interval(np.zeros_like(phasors), phasors), turn, power, power)

    def _parts(self) -> list[Interval]:
        """In the order of `Part`."""
        return [self.re, self.im, self.magnitude, self.angle, self.p, self.q]

    def part(self, part: Part) -> Interval:
        return self._parts()[part]

    def __getitem__(self, entries: Entries) -> Interval:
        # With the parts laid end to end, the four of the phasors come first, and then P and Q.
        starts = np.array([0, 1, 2, 3, 4, 4]) * len(self.re)
        starts[Part.Q] += len(self.p)
        return Interval.join(*self._parts())[starts[entries.part] + entries.index]

    def narrowed(self, entries: Entries, values: Interval) -> "Box":
        """The box, given that each entry lies in its value. An entry may be named more than once."""
        box = self
        for part in np.flatnonzero(np.bincount(entries.part)).tolist():
            chosen = entries.part == part
            box = box.narrowed_part(Part(part), entries.index[chosen], values[chosen])
        return box

    def narrowed_part(self, part: Part, index: Indices, values: Interval) -> "Box":
        parts = self._parts()
        old = parts[part]
        new = _narrowed_arcs(old, index, values) if part == Part.ANGLE else old.narrowed(index, values)
        parts[part] = _not_empty(part, new)
        return Box(*parts)

    def narrowed_phasors(self, index: Indices, values: Rectangle) -> "Box":
        return self.narrowed_part(Part.RE, index, values.re).narrowed_part(Part.IM, index, values.im)

    def narrowed_powers(self, index: Indices, values: Rectangle) -> "Box":
        return self.narrowed_part(Part.P, index, values.re).narrowed_part(Part.Q, index, values.im)

    @property
    def phasors(self) -> Rectangle:
        return Rectangle(self.re, self.im)

    @property
    def powers(self) -> Rectangle:
        return Rectangle(self.p, self.q)

    def state_sizes(self, equations: Equations) -> Floats:
        """The most that each part of the real state can be, in absolute value."""
        return np.concatenate([self.re[: equations.size].largest, self.im[: equations.size].largest])

    def turned(self, index: Indices, angle: Floats) -> Rectangle:
        """The phasors times exp(-j·angle), from both their polar and their rectangular bounds."""
        polar = Rectangle.polar(self.magnitude[index], self.angle[index] - angle)
        return polar & self.phasors[index].turned(-angle)


def _not_empty(part: Part, values: Interval) -> Interval:
    if values.empty.any():
        empty = np.flatnonzero(values.empty)
        raise Contradiction(Evidence(Entries.of(empty, part), np.ones(len(empty))))
    return values


def _narrowed_arcs(arcs: Interval, index: Indices, values: Interval) -> Interval:
    """The arcs, with those at `index` intersected with the `values`.

    Two arcs that overlap may be written whole turns apart. So if an index is repeated, its values are applied
    one at a time.
    """
    pending = np.flatnonzero(values.hi - values.lo < 2 * np.pi)
    chosen = np.empty(len(arcs), np.intp)
    while len(pending) and not arcs.empty.any():
        chosen[index[pending]] = pending  # one value wins for each index
        is_now = chosen[index[pending]] == pending
        now, pending = pending[is_now], pending[~is_now]
        arcs = arcs.replaced(index[now], intersect_arcs(arcs[index[now]], values[now]))
    return arcs


def reconcile(box: Box, quantities: Quantities) -> Box:
    """Pass what is known between the polar and rectangular forms, and through S = U·conj(I)."""
    magnitude = _not_empty(Part.MAGNITUDE, box.magnitude & box.phasors.magnitude())
    angle = _not_empty(Part.ANGLE, intersect_arcs(box.angle, box.phasors.angle()))

    u, i = quantities.voltage, quantities.current
    size_u, size_i = magnitude[u], magnitude[i]
    products = Rectangle.polar(size_u * size_i, angle[u] - angle[i])
    products = products & (box.phasors[u] * box.phasors[i].conj())
    p, q = _powers(Part.P, box.p, products.re, quantities), _powers(Part.Q, box.q, products.im, quantities)

    products = Rectangle(p[: len(u)], q[: len(u)])
    apparent = products.magnitude()
    magnitude = magnitude.narrowed(i, _quotient(apparent, size_u))
    magnitude = _not_empty(Part.MAGNITUDE, magnitude.narrowed(u, _quotient(apparent, magnitude[i])))
    angle = _not_empty(Part.ANGLE, _narrowed_arcs(angle, i, angle[u] - products.angle()))

    phasors = box.phasors & Rectangle.polar(magnitude, angle)
    return Box(_not_empty(Part.RE, phasors.re), _not_empty(Part.IM, phasors.im), magnitude, angle, p, q)


def _powers(part: Part, known: Interval, products: Interval, quantities: Quantities) -> Interval:
    """All the active or all the reactive powers, given bounds on those that are single products.

    A total lies in the sum of its terms, and each term lies in its total less the other terms.
    """
    count, sums = len(products), quantities.sums
    products = _not_empty(part, known[:count] & products)
    if not sums.nnz:
        return Interval.join(products, known[count:])
    added = products.mapped(sums)
    powers = _not_empty(part, Interval.join(products, known[count:] & added))
    totals, terms = powers[count:], products[sums.indices]
    owners = np.repeat(np.arange(len(totals)), np.diff(sums.indptr))
    below, above = down(totals.lo - added.hi)[owners], up(totals.hi - added.lo)[owners]
    return _not_empty(
        part, powers.narrowed(sums.indices, Interval.outward(terms.hi + below, terms.lo + above))
    )


def _quotient(apparent: Interval, size: Interval) -> Interval:
    """The magnitude of one factor of a power, from the power's and the other factor's."""
    with np.errstate(all="ignore"):
        return Interval.outward(apparent.lo / size.hi, np.where(size.lo > 0, apparent.hi / size.lo, np.inf))
