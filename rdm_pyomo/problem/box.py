"""What is known so far: an interval for every part of every phasor and power, in per unit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, down, up
from rdm_pyomo.arithmetic.rectangle import FULL_TURN, Rectangle, intersect_arcs
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.quantities import Entries, Part, Quantities

_FIELDS = tuple(part.name.lower() for part in Part)


class Evidence(NamedTuple):
    """The quantities that a proof leans on, and by how much."""

    entries: Entries
    weights: Floats


class Contradiction(Exception):
    """Proved: no state lies in the box."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self.evidence = evidence


@dataclass(frozen=True, eq=False)
class Box:
    """The paper's [X] and [Z]. Narrowing it to nothing raises Contradiction. Angles are arcs, in rad."""

    re: Interval
    im: Interval
    magnitude: Interval
    angle: Interval
    p: Interval
    q: Interval

    @staticmethod
    def whole(quantities: Quantities) -> "Box":
        """Knows only which quantities are zero by construction."""
        phasors = np.where(np.arange(quantities.phasor_count) == quantities.zero, 0, np.inf)
        has_terms = np.diff(quantities.sums.indptr) > 0
        powers = np.concatenate([np.full(len(quantities.voltage), np.inf), np.where(has_terms, np.inf, 0)])
        phasor, power = Interval(-phasors, phasors), Interval(-powers, powers)
        turn = Interval(np.full_like(phasors, FULL_TURN.lo), np.full_like(phasors, FULL_TURN.hi))
        across = phasor.replaced(quantities.equations.figure_states, Interval.of(0.0))  # a θ is real
        return Box(phasor, across, Interval(np.zeros_like(phasors), phasors), turn, power, power)

    def part(self, part: Part) -> Interval:
        field: Interval = getattr(self, _FIELDS[part])
        return field

    def __getitem__(self, entries: Entries) -> Interval:
        lo, hi = np.empty(len(entries)), np.empty(len(entries))
        for part in Part:
            chosen = entries.part == part
            found = self.part(part)[entries.index[chosen]]
            lo[chosen], hi[chosen] = found.lo, found.hi
        return Interval(lo, hi)

    def narrowed(self, entries: Entries, values: Interval) -> "Box":
        box = self
        for part in Part:
            chosen = entries.part == part
            if chosen.any():
                box = box.narrowed_part(part, entries.index[chosen], values[chosen])
        return box

    def narrowed_part(self, part: Part, index: Indices, values: Interval) -> "Box":
        old = self.part(part)
        new = _narrowed_arcs(old, index, values) if part == Part.ANGLE else old.narrowed(index, values)
        if new.empty.any():
            empty = np.flatnonzero(new.empty)
            raise Contradiction(Evidence(Entries.of(empty, part), np.ones(len(empty))))
        return replace(self, **{_FIELDS[part]: new})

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
        """The phasors times exp(-j·angle)."""
        polar = Rectangle.polar(self.magnitude[index], self.angle[index] - angle)
        return polar & (self.phasors[index] * Rectangle.turn(-angle))


def _narrowed_arcs(arcs: Interval, index: Indices, values: Interval) -> Interval:
    """Arcs that meet may lie whole turns apart, so a repeated index takes its values one by one."""
    pending = np.flatnonzero(values.width < 2 * np.pi)
    while len(pending) and not arcs.empty.any():
        first = np.unique(index[pending], return_index=True)[1]
        now, pending = pending[first], np.delete(pending, first)
        arcs = arcs.replaced(index[now], intersect_arcs(arcs[index[now]], values[now]))
    return arcs


def _term_of(total: Interval, added: Interval, term: Interval) -> Interval:
    """A term lies in its total less the other terms. `added` is the interval sum of all the terms."""
    return Interval(down(term.hi + down(total.lo - added.hi)), up(term.lo + up(total.hi - added.lo)))


def reconcile(box: Box, quantities: Quantities) -> Box:
    """Pass what is known between the polar and rectangular forms, and through S = U·conj(I)."""
    u, i = quantities.voltage, quantities.current
    phasors, products = np.arange(quantities.phasor_count), np.arange(len(u))
    box = box.narrowed_part(Part.MAGNITUDE, phasors, box.phasors.magnitude())
    box = box.narrowed_part(Part.ANGLE, phasors, box.phasors.angle())
    product = Rectangle.polar(box.magnitude[u] * box.magnitude[i], box.angle[u] - box.angle[i])
    box = box.narrowed_powers(products, product & (box.phasors[u] * box.phasors[i].conj()))
    power = box.powers[products]
    sums = Rectangle(power.re.mapped(quantities.sums), power.im.mapped(quantities.sums))
    totals = np.arange(len(u), quantities.power_count)
    box = box.narrowed_powers(totals, sums)
    if quantities.sums.nnz:
        terms, owners = quantities.sums.indices, np.repeat(totals, np.diff(quantities.sums.indptr))
        known, added, own = box.powers[owners], sums[owners - len(u)], power[terms]
        left = Rectangle(_term_of(known.re, added.re, own.re), _term_of(known.im, added.im, own.im))
        box = box.narrowed_powers(terms, left)
        power = box.powers[products]
    apparent = power.magnitude()
    box = box.narrowed_part(Part.MAGNITUDE, i, apparent / box.magnitude[u])
    box = box.narrowed_part(Part.MAGNITUDE, u, apparent / box.magnitude[i])
    box = box.narrowed_part(Part.ANGLE, i, box.angle[u] - power.angle())
    return box.narrowed_phasors(phasors, Rectangle.polar(box.magnitude, box.angle))
