"""One round of `rdm`: the LP of a box about a centre, as a Pyomo instance and as arrays."""

from typing import NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.powerflow import to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import Columns, octagons, rectangles
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.linear.elimination import Extension, Forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.program import Program, read_program
from rdm_pyomo.lp.sweep import NEGLIGIBLE
from rdm_pyomo.methods.rdm.cuts import cuts, dominant_legs
from rdm_pyomo.methods.rdm.instance import causes, declared_order, instantiate
from rdm_pyomo.methods.rdm.screening import MOST_ROWS, candidates, chosen
from rdm_pyomo.models.terms import normalised
from rdm_pyomo.problem.box import Box, Evidence
from rdm_pyomo.problem.problem import Problem

_UNKNOWN_DIRECTION, _NEARLY_A_TURN = 1.0, 6.0  # radians


class Spread(NamedTuple):
    """The widths of some of an LP's intervals, and what they would be with no remainders."""

    widths: Floats
    own: Floats

    @property
    def remainder_share(self) -> float:
        return float(np.nansum(np.maximum(self.widths - self.own, 0)) / (np.nansum(self.widths) + NEGLIGIBLE))


class Spreads(NamedTuple):
    inputs: Spread
    meters: Spread
    departures: Spread


class Condensed:
    """Every state in the box that meets the measurements is some α that meets the program's rows."""

    def __init__(
        self, problem: Problem, box: Box, centre: Complexes, extend: Extension | None, is_first: bool
    ) -> None:
        self.problem, self.box, self.is_first = problem, box, is_first
        self.linearisation = linearisation = Linearisation(problem.quantities, centre)
        self._implied: dict[Box, tuple[Interval, Interval, Interval]] = {}
        self.columns = self._columns()
        self.condensation = Condensation(problem, linearisation, box, self.columns)
        #: the metered quantity of each of the program's first rows
        self.meters, matrix, ends = self._meter_constraints()
        # With no meters the hulls do better than these constraints would, and with many, the meters do.
        has_cuts = not is_first and 0 < len(ends) <= MOST_ROWS // 2
        legs = dominant_legs(problem, box) if has_cuts else problem.quantities.legs[:0]
        if len(legs):
            more, within = self._cut_constraints(legs)
            matrix, ends = np.vstack([matrix, more]), Interval.join(ends, within)
        self.instance = instantiate(problem, self.columns, self.meters, legs, matrix, ends)
        #: what the rows are about: the meters, and any quantities in the user's constraints
        self.subjects = problem.meters
        if extend:
            extend(self.instance, box, self.quantity)
        self.program = read_program(self.instance, dense=True) if extend else Program(matrix, ends)

    def idle(self) -> Indices:
        """The constraints of the meters that the box, even with its remainders, has within their readings."""
        reach = self.linearisation.implied(self.box, self.meters, self.box[self.meters])
        read = self.implied(self.box, self.meters)
        remainder = np.maximum(read.width - self.problem.rows.box[self.meters].width, 0) + NEGLIGIBLE
        return np.flatnonzero((reach.lo - remainder > read.lo) & (reach.hi + remainder < read.hi))

    def spreads(self, box: Box) -> Spreads:
        """What the LP's columns and constraints would be in another box, about the same centre."""
        problem, read = self.problem, self.problem.rows.box
        inputs, meters, remainders = (each.width for each in self._ranges(box))
        terms = problem.equations.terms
        first_order = read.re.width[terms.figure] * np.abs(
            self.linearisation.centre[problem.quantities.term_phasors]
        )
        return Spreads(
            Spread(
                inputs[: len(inputs) - len(problem.figures)],
                read[problem.inputs[problem.inputs.part != Part.RE]].width,
            ),
            Spread(meters, read[problem.meters].width),
            Spread(np.append(first_order, remainders), np.append(first_order, 0 * remainders)),
        )

    def _ranges(self, box: Box) -> tuple[Interval, Interval, Interval]:
        """Of the inputs' and the meters' linear parts, and of the departures' remainders."""
        if box not in self._implied:
            inputs = self.problem.inputs
            both = self.implied(box, Entries.join(inputs, self.problem.meters))
            remainders = self.linearisation.departure_ranges(box)
            self._implied[box] = both[: len(inputs)], both[len(inputs) :], remainders
        return self._implied[box]

    def implied(self, box: Box, entries: Entries) -> Interval:
        """The range of the entries' linear parts that their own rows allow.

        Narrowed bounds would not do here: they already hold a remainder, which would count twice.
        """
        measured = self.problem.rows.box[entries]
        says_nothing = np.where(entries.part == Part.ANGLE, _NEARLY_A_TURN, np.inf)
        values = Interval.where(measured.width < says_nothing, measured, box[entries])
        return self.linearisation.implied(box, entries, values).ordered()

    def forms(self, entries: Entries) -> Forms:
        """The entries' linear parts in terms of the inputs' α."""
        return self.condensation.forms(self.linearisation.weights(entries))

    def quantity(self, entries: Entries) -> Forms:
        """The entries themselves, with the remainders in the constants."""
        self.subjects, forms = Entries.join(self.subjects, entries), self.forms(entries)
        return Forms(forms.slopes, forms.constant + self.linearisation.offsets(self.box, entries))

    def state(self, alphas: Floats) -> Complexes:
        return to_complex(self.condensation.elimination.state(self.columns.inputs(alphas)))

    def evidence(self, ray: Floats) -> Evidence:
        """How much each meter's and each input's interval counts in a proof of emptiness."""
        rows, columns = np.abs(ray) * self.program.rows.width, np.abs(ray @ self.program.matrix)
        weights = np.concatenate([rows[: len(self.meters)], columns[: len(self.problem.inputs)]])
        return Evidence(Entries.join(causes(self.problem, self.meters), self.problem.inputs), weights)

    def _columns(self) -> Columns:
        inputs, _, remainders = self._ranges(self.box)
        ranges, legs = Interval.join(inputs, remainders), self.problem.quantities.legs
        if self.is_first:  # most first rounds shrink the prior so far that no corner is worth cutting after
            return rectangles(ranges)
        powers = self.problem.rows.box.powers[legs]
        return octagons(
            ranges, *(self.linearisation.product_range(self.box, legs, powers, 1, q) for q in (1, -1))
        )

    def _meter_constraints(self) -> tuple[Entries, Floats, Interval]:
        meters = candidates(self.problem, self.box, self.is_first)
        # A magnitude bounds a phasor across its centre too, which tells something if its angle is unknown.
        sized = meters.indices(Part.MAGNITUDE)
        across = Entries.of(sized[self.box.angle.width[sized] > _UNKNOWN_DIRECTION], Part.ANGLE)
        meters = Entries.join(meters, across).distinct()
        ranges = self.implied(self.box, meters)
        found = chosen(self.condensation, self.linearisation.weights(meters), ranges)
        found = found[declared_order(self.problem, meters[found])]
        forms = self.forms(meters[found])
        return meters[found], *normalised(forms.slopes, ranges[found] - forms.constant)

    def _cut_constraints(self, legs: Indices) -> tuple[Floats, Interval]:
        weights, ranges = cuts(self.problem, self.box, legs)
        forms = self.condensation.forms(weights)
        return normalised(forms.slopes, ranges - forms.constant)
