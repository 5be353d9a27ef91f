"""The LP of one round of `rdm`, for a box and a centre to linearise about."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.measurement import Address
from rdm_pyomo.grid.powerflow import to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import Columns, octagons, rectangles
from rdm_pyomo.linear.condensation import Condensation
from rdm_pyomo.linear.elimination import Extension, Forms
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.program import Program, normalised
from rdm_pyomo.lp.sweep import NEGLIGIBLE
from rdm_pyomo.methods.rdm import screening
from rdm_pyomo.methods.rdm.cuts import cuts, dominant_legs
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
    """The LP of one round. Every state in the box that meets the readings is some α that meets this LP."""

    def __init__(
        self,
        problem: Problem,
        box: Box,
        centre: Complexes,
        extend: Extension | None = None,
        is_first: bool = False,
    ) -> None:
        """With `extend`, the Pyomo instance is built and handed to it, and the program is read from that."""
        self.problem, self.box, self.is_first = problem, box, is_first
        self.linearisation = linearisation = Linearisation(problem.quantities, centre)
        self._implied: dict[Box, tuple[Interval, Interval, Interval]] = {}
        self.columns = self._columns()
        self.condensation = Condensation(problem, linearisation, box, self.columns)
        #: the metered quantity of each of the program's first rows
        self.meters, matrix, ends = self._meter_constraints()
        # With no meters the hulls do better than these constraints would, and with many, the meters do.
        has_cuts = not is_first and 0 < len(ends) <= screening.MOST_ROWS // 2
        self._dominant = dominant_legs(problem, box) if has_cuts else problem.quantities.legs[:0]
        if len(self._dominant):
            more, within = self._cut_constraints(self._dominant)
            matrix, ends = np.vstack([matrix, more]), Interval.join(ends, within)
        self.program = Program(matrix, ends)
        #: the quantities in the constraints: the meters, and any that the user's constraints mention
        self.subjects = problem.meters
        #: the meter of each of the program's constraints, as a position in `meters`; -1 if it has none
        self._meter_of = np.append(np.arange(len(self.meters)), np.full(len(ends) - len(self.meters), -1))
        if extend:
            self._read_back(extend)

    @cached_property
    def instance(self) -> Any:
        """The program as a Pyomo instance. It is only built, and Pyomo only loaded, if something reads it."""
        from rdm_pyomo.methods.rdm.instance import instantiate

        addresses = self._addresses(self.meters)
        return instantiate(self.problem, self.columns, addresses, self._dominant, self.program)

    def _read_back(self, extend: Extension) -> None:
        """The user may add constraints to the instance, and may change or remove ours."""
        from rdm_pyomo.lp.persistent import components, read_program

        ours = components(self.instance)[1]
        meter_of = dict(zip(ours, self._meter_of.tolist(), strict=True))
        extend(self.instance, self.box, self.quantity)
        self.program = read_program(self.instance, dense=True)
        self._meter_of = np.array([meter_of.get(each, -1) for each in components(self.instance)[1]], int)

    def idle(self) -> Indices:
        """The constraints that cannot bind, since the box already keeps their meters within the readings."""
        reach = self.linearisation.implied(self.box, self.meters, self.box[self.meters])
        read = self._within_readings
        remainder = np.maximum(read.width - self.problem.rows.box[self.meters].width, 0) + NEGLIGIBLE
        return np.flatnonzero((reach.lo - remainder > read.lo) & (reach.hi + remainder < read.hi))

    def spreads(self, box: Box) -> Spreads:
        """What the LP's columns and constraints would be in another box, about the same centre."""
        problem, read = self.problem, self.problem.rows.box
        inputs, meters, remainders = (each.width for each in self._ranges(box))
        terms = problem.equations.terms
        first_order = read.re.width[terms.parameter] * np.abs(
            self.linearisation.centre[problem.quantities.term_phasors]
        )
        return Spreads(
            Spread(
                inputs[: len(inputs) - len(problem.parameters)],
                read[problem.inputs[problem.inputs.part != Part.RE]].width,
            ),
            Spread(meters, read[problem.meters].width),
            Spread(np.append(first_order, remainders), np.append(first_order, 0 * remainders)),
        )

    def _ranges(self, box: Box) -> tuple[Interval, Interval, Interval]:
        """The ranges of the inputs' and the meters' linear parts, and of the departures' remainders."""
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
        of_meters = np.bincount(self._meter_of + 1, rows, len(self.meters) + 1)[1:]
        weights = np.concatenate([of_meters, columns[: len(self.problem.inputs)]], dtype=float)
        return Evidence(Entries.join(self._measured(self.meters), self.problem.inputs), weights)

    def _measured(self, meters: Entries) -> Entries:
        """The reading behind each constraint. A constraint across a phasor comes from its magnitude."""
        is_read = meters.among(self.problem.meters)
        return Entries(np.where(is_read, meters.part, Part.MAGNITUDE), meters.index)

    def _addresses(self, meters: Entries) -> list[Address]:
        return [
            rows[0].address._replace(quantity="angle") if part == Part.ANGLE else rows[0].address
            for rows, part in zip(self.problem.rows.of(self._measured(meters)), meters.part, strict=True)
        ]

    def _columns(self) -> Columns:
        inputs, _, remainders = self._ranges(self.box)
        ranges, legs = Interval.join(inputs, remainders), self.problem.quantities.legs
        if self.is_first:  # most first rounds shrink the prior so far that no corner is worth cutting after
            return rectangles(ranges)
        powers = self.problem.rows.box.powers[legs]
        diagonals = self.linearisation.product_range(self.box, legs, powers, 1, np.array([[1], [-1]]))
        return octagons(ranges, diagonals[0], diagonals[1])

    def _meter_constraints(self) -> tuple[Entries, Floats, Interval]:
        meters = screening.candidates(self.problem, self.box, self.is_first)
        # A magnitude bounds a phasor across its centre too, which tells something if its angle is unknown.
        sized = meters.indices(Part.MAGNITUDE)
        across = Entries.of(sized[self.box.angle.width[sized] > _UNKNOWN_DIRECTION], Part.ANGLE)
        meters = Entries.join(meters, across).distinct()
        are_all = np.array_equal(meters.keys, self.problem.meters.keys)
        ranges = self._ranges(self.box)[1] if are_all else self.implied(self.box, meters)
        found = np.arange(len(meters))
        if len(meters) > screening.MOST_ROWS:
            found = screening.chosen(self.condensation, self.linearisation.weights(meters), ranges)
        # The Pyomo model declares the meters at buses first, and then those on branches.
        on_branch = [address.terminal is not None for address in self._addresses(meters[found])]
        found = found[np.argsort(on_branch, kind="stable")]
        forms, self._within_readings = self.forms(meters[found]), ranges[found]
        return meters[found], *normalised(forms.slopes, ranges[found] - forms.constant)

    def _cut_constraints(self, legs: Indices) -> tuple[Floats, Interval]:
        weights, ranges = cuts(self.problem, self.box, legs)
        forms = self.condensation.forms(weights)
        return normalised(forms.slopes, ranges - forms.constant)
