"""Takes bounds, power flows and proofs from a reduced network to the user's network.

What both networks have is copied. A spur has no current, and the voltage of the bus that feeds it. Each
section of a chain has the joined line's current, and `chains` gives its voltages, powers and factors.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import PI, Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR
from rdm_pyomo.grid.quantities import Entries, Part, Quantities
from rdm_pyomo.linear.enclosure import enclose
from rdm_pyomo.problem.box import Box, Evidence
from rdm_pyomo.reduction.chains import Drops, Polar, Sections, between_ends, polar_voltages
from rdm_pyomo.reduction.network import Reduction
from rdm_pyomo.reduction.places import Pairs, Places

_PHASOR_PARTS = (Part.RE, Part.IM, Part.MAGNITUDE, Part.ANGLE)


class _Factor(NamedTuple):
    """The resistance or the reactance factors: of each section, and of each joined line."""

    own: Interval
    joined: Interval


class Carrier:
    """Depends on the two networks and on which quantities each has, but on no interval."""

    def __init__(self, reduction: Reduction, reduced: Quantities, full: Quantities) -> None:
        self._reduced, self._full = reduced, full
        self._places, self._sections = Places(reduction, reduced, full), Sections(reduction.chains)
        terms, first = full.equations.terms, full.equations.departure_states.start
        #: adds up the product terms of each departure
        self._adding_terms = _adding(terms.departure - first, len(full.frames))
        self._adding_drops = _adding(self._places.couplings.strand, len(self._places.strands.current))

    def box(self, found: Box, rows: Box) -> Box:
        """Bounds on the user's network, from those `found` on the reduced one and the user's `rows`.

        Raises:
            Contradiction: If that leaves some quantity no value, which proves that the rows contradict.
        """
        places = self._places
        box = _with_copies(rows, found, places.phasors)
        box = box.narrowed_powers(places.powers.target, found.powers[places.powers.source])
        box = self._with_currents(box, found)
        box = self._with_chains(box, found)
        box = _with_copies(box, box, places.spur_voltages)
        return enclose(self._with_departures(box, found), self._full)

    def state(self, state: Complexes, parameters: Interval) -> Complexes:
        """The power flow of the user's network that matches one of the reduced network.

        The sections' factors lie in the ranges of the `parameters`, and have the joined ones as their means.
        """
        places, equations, wires = self._places, self._full.equations, self._places.wires
        full = np.zeros(equations.size, complex)
        full[equations.parameter_states] = parameters.mid
        is_state = places.phasors.target < equations.size
        full[places.phasors.target[is_state]] = state[places.phasors.source[is_state]]
        currents = state[places.strands.current]
        full[wires.current] = wires.sign * currents[wires.strand]
        inner, couplings = places.inner, places.couplings
        ranges = Interval.of(np.ones(equations.size)).replaced(equations.parameter_states, parameters)
        full[inner.voltage] = state[places.strands.at_a[inner.strand]]
        for factor, ohms in ((places.r, couplings.r), (places.x, 1j * couplings.x)):
            joined = np.append(state.real, 1)[factor.joined]
            own = self._sections.choose(_factors(ranges, factor.own), joined)
            full[factor.own[factor.own >= 0]] = own[factor.own >= 0]
            drops = self._adding_drops @ (ohms * currents[couplings.other])
            full[inner.voltage] -= self._sections.before(own, inner.cuts) * drops[inner.strand]
        full[places.spur_voltages.target] = full[places.spur_voltages.source]
        terms = equations.terms
        full[equations.departure_states] = self._adding_terms @ (
            (full[terms.parameter] - 1) * (terms.phasors.value @ full)
        )
        return full

    def evidence(self, evidence: Evidence) -> Evidence:
        """A proof that leans on a joined line's factor leans on each section's, by its share."""
        places = self._places
        shared: dict[tuple[bool, int], list[tuple[int, float]]] = defaultdict(list)
        for is_power, pairs in ((False, places.phasors), (True, places.powers)):
            for full, reduced in zip(pairs.target.tolist(), pairs.source.tolist(), strict=True):
                shared[is_power, reduced].append((full, 1.0))
        for factor in (places.r, places.x):
            for own, joined, share in zip(
                factor.own, factor.joined[self._sections.chain], self._sections.shares, strict=True
            ):
                shared[False, joined] += [(own, share)] if own >= 0 else []
        found = np.array(
            [
                (part, full, share * weight)
                for part, index, weight in zip(
                    evidence.entries.part, evidence.entries.index, evidence.weights, strict=True
                )
                for full, share in shared[part >= Part.P, index]
            ]
        ).reshape(-1, 3)
        return Evidence(Entries(found[:, 0].astype(np.intp), found[:, 1].astype(np.intp)), found[:, 2])

    def _with_currents(self, box: Box, found: Box) -> Box:
        """A section that points against its chain has the joined line's current negated."""
        places, wires = self._places, self._places.wires
        joined, is_forward = places.strands.current[wires.strand], wires.sign > 0
        box = box.narrowed_part(Part.MAGNITUDE, wires.current, found.magnitude[joined])
        for part in (Part.RE, Part.IM, Part.ANGLE):
            same = found.part(part)[joined]
            opposite = same + PI if part == Part.ANGLE else -same
            box = box.narrowed_part(part, wires.current, Interval.where(is_forward, same, opposite))
        zero = Interval.of(np.zeros(len(places.zeros)))
        return box.narrowed_phasors(places.zeros, Rectangle(zero, zero))

    def _with_chains(self, box: Box, found: Box) -> Box:
        places, sections = self._places, self._sections
        strands, inner, wires = places.strands, places.inner, places.wires
        factors = []
        for states in (places.r, places.x):
            joined = _factors(found.re, states.joined)
            own = sections.narrow(_factors(box.re, states.own), joined)
            box = box.narrowed_part(Part.RE, states.own[states.own >= 0], own[states.own >= 0])
            factors.append(_Factor(own, joined))

        frames = found.angle.mid[strands.at_a]
        turned = self._drops(found, frames)
        r, x = (sections.split(*factor, inner.cuts) for factor in factors)
        along, a, b = sections.before(1.0, inner.cuts).clip(0, 1), strands.at_a, strands.at_b
        a, b, polar = a[inner.strand], b[inner.strand], Polar(found.magnitude, found.angle)
        drops = self._drops(found, np.zeros(len(frames))).at(inner.strand)
        box = box.narrowed_phasors(
            inner.voltage, between_ends(found.phasors[a], found.phasors[b], drops, r, x, along)
        )
        voltages = polar_voltages(
            polar.at(a), polar.at(b), turned.at(inner.strand), frames[inner.strand], r, x, along
        )
        box = box.narrowed_part(Part.MAGNITUDE, inner.voltage, voltages.magnitude)
        box = box.narrowed_part(Part.ANGLE, inner.voltage, voltages.angle)

        r, x = (sections.split(*factor, wires.cuts) for factor in factors)
        losses = turned.times(found.turned(strands.current, frames).conj()).at(wires.strand)
        entering, leaving = found.powers[strands.power], self._leaving_powers(found)
        along = sections.before(1.0, wires.cuts).clip(0, 1)
        onward = between_ends(entering[wires.strand], leaving[wires.strand], losses, r, x, along)
        return box.narrowed_powers(wires.power, Rectangle(onward.re * wires.sign, onward.im * wires.sign))

    def _leaving_powers(self, found: Box) -> Rectangle:
        """The power that each strand delivers at its far end."""
        strands = self._places.strands
        rough = found.phasors[strands.at_b] * found.phasors[strands.current].conj()
        known = np.flatnonzero(strands.far_power >= 0)
        into = found.powers[strands.far_power[known]]
        return Rectangle(rough.re.narrowed(known, -into.re), rough.im.narrowed(known, -into.im))

    def _drops(self, found: Box, frames: Floats) -> Drops:
        """ρ and χ of each strand, times exp(−j·frame).

        Where a factor is uncertain, the rounds have bounded its drop directly, which is tighter than a sum.
        """
        places, couplings = self._places, self._places.couplings
        currents = found.turned(places.strands.current[couplings.other], frames[couplings.strand])
        drops = []
        for ohms, flowing, terms in (
            (couplings.r, currents, places.strands.r_term),
            (couplings.x, Rectangle(-currents.im, currents.re), places.strands.x_term),
        ):
            weights = Interval.around(ohms, TERM_ERROR * np.abs(ohms))
            re, im = ((weights * part).mapped(self._adding_drops) for part in (flowing.re, flowing.im))
            known = np.flatnonzero(terms >= 0)
            direct = self._turned_terms(found, terms[known], np.exp(-1j * frames[known]))
            drops.append(Rectangle(re.narrowed(known, direct.re), im.narrowed(known, direct.im)))
        return Drops(*drops)

    def _turned_terms(self, found: Box, terms: Indices, weights: Complexes) -> Rectangle:
        """The weights times the φ of some product terms of the reduced network, out of their frames."""
        turns = weights / _term_frames(self._reduced)[terms]
        error = TERM_ERROR * np.abs(turns)
        turn = Rectangle(Interval.around(turns.real, error), Interval.around(turns.imag, error))
        return found.phasors[self._reduced.term_phasors[terms]] * turn

    def _with_departures(self, box: Box, found: Box) -> Box:
        """Each section's φ is its share of the joined line's, and a departure is a sum of (θ − 1)·φ."""
        full, terms = self._full, self._places.terms
        weights = self._places.term_weights * _term_frames(full)[terms.target]
        box = box.narrowed_phasors(
            full.term_phasors[terms.target], self._turned_terms(found, terms.source, weights)
        )
        sizes = box.phasors[full.term_phasors].magnitude() * (1 + TERM_ERROR)
        excess = box.re[full.equations.terms.parameter] - 1
        reach = Interval.of((sizes * excess.largest).hi).mapped(self._adding_terms).hi
        either_way = Interval(-reach, reach)
        return box.narrowed_phasors(np.r_[full.equations.departure_states], Rectangle(either_way, either_way))


def _with_copies(box: Box, source: Box, pairs: Pairs) -> Box:
    for part in _PHASOR_PARTS:
        box = box.narrowed_part(part, pairs.target, source.part(part)[pairs.source])
    return box


def _factors(ranges: Interval, states: Indices) -> Interval:
    """A state of −1 stands for a factor that is exactly 1."""
    return Interval.where(states >= 0, ranges[states], Interval.of(1.0))


def _term_frames(quantities: Quantities) -> Complexes:
    equations = quantities.equations
    return quantities.frames[equations.terms.departure - equations.departure_states.start]


def _adding(owners: Indices, count: int) -> sparse.csr_array:
    """The matrix that sums terms by their owners."""
    return sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (count, len(owners)))
