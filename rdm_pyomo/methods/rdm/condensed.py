"""One round of `rdm`: the LP of a box about a centre, as a Pyomo instance and as arrays."""

import numpy as np

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.powerflow import to_complex
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.columns import Columns, octagons, rectangles
from rdm_pyomo.linear.elimination import Extension, Forms, eliminate
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.program import read_program
from rdm_pyomo.methods.rdm.instance import causes, declared_order, instantiate
from rdm_pyomo.methods.rdm.screening import MOST_ROWS, binding_rows, cut_depths
from rdm_pyomo.problem.box import Box, Evidence
from rdm_pyomo.problem.problem import Problem

_BLOCK_NUMBERS = 2**20  # in the forms of one block of targets
_CANDIDATE_NUMBERS = 2**23  # in the rows that are considered, when there are very many meters
_UNKNOWN_DIRECTION = 1.0  # radians


class Condensed:
    """Every state in the box that meets the measurements is some α that meets the program's rows."""

    def __init__(
        self, problem: Problem, box: Box, centre: Complexes, extend: Extension | None, cut_corners: bool
    ) -> None:
        self.problem, self.box = problem, box
        self.linearisation = linearisation = Linearisation(problem.quantities, centre)
        self._elimination = eliminate(problem, linearisation)
        self._sizes = box.state_sizes(problem.equations)
        self.columns = self._columns(cut_corners)
        #: the metered quantity of each of the program's first rows
        self.meters, matrix, ends = self._meter_rows()
        self.instance = instantiate(problem, self.columns, self.meters, matrix, ends)
        #: what the rows are about: the meters, and any quantities in the user's constraints
        self.subjects = problem.meters
        if extend:
            extend(self.instance, box, self._quantity)
        self.program = read_program(self.instance, dense=True)

    def implied(self, box: Box, entries: Entries) -> Interval:
        """The range of the entries' linear parts that their own rows allow.

        Narrowed bounds would not do here: they already hold a remainder, which would count twice.
        """
        measured = self.problem.rows.box[entries]
        values = Interval.where(
            measured.width < np.where(entries.part == Part.ANGLE, 6, np.inf), measured, box[entries]
        )
        return self.linearisation.implied(box, entries, values).ordered()

    def forms(self, entries: Entries) -> Forms:
        """The entries' linear parts in terms of the inputs' α."""
        return self.weighted(self.linearisation.weights(entries))

    def weighted(self, weights: Coefficients) -> Forms:
        """Weighted sums of the phasors' real and then imaginary parts, in terms of the inputs' α."""
        return self._elimination.forms(
            weights, self.problem.quantities.real_phasors, self._sizes, self.columns
        )

    def _quantity(self, entries: Entries) -> Forms:
        """The entries themselves, with the remainders in the constants."""
        self.subjects, forms = Entries.join(self.subjects, entries), self.forms(entries)
        return Forms(forms.slopes, forms.constant + self.linearisation.offsets(self.box, entries))

    def blocks(self, entries: Entries) -> list[Indices]:
        """Positions in `entries`, a few at a time. Quantities at one node share adjoint solves."""
        quantities = self.problem.quantities
        node = np.arange(quantities.phasor_count)
        node[quantities.current] = quantities.voltage
        sums = np.full(quantities.sums.shape[0], quantities.zero)
        is_power = entries.part >= Part.P
        site = np.concatenate([node, quantities.voltage, sums])[entries.index + is_power * len(node)]
        order = np.argsort(site, kind="stable")
        length = int(np.clip(_BLOCK_NUMBERS // len(self.columns), 32, 1024))
        return [order[first : first + length] for first in range(0, len(order), length)]

    def state(self, alphas: Floats) -> Complexes:
        return to_complex(self._elimination.state(self.columns.inputs(alphas)))

    def evidence(self, ray: Floats) -> Evidence:
        """How much each meter's and each input's interval counts in a proof of emptiness."""
        rows, columns = np.abs(ray) * self.program.rows.width, np.abs(ray @ self.program.matrix)
        weights = np.concatenate([rows[: len(self.meters)], columns[: len(self.problem.inputs)]])
        return Evidence(Entries.join(causes(self.problem, self.meters), self.problem.inputs), weights)

    def _columns(self, cut_corners: bool) -> Columns:
        ranges, legs = self.implied(self.box, self.problem.inputs), self.problem.quantities.legs
        ranges = Interval.join(ranges, self.linearisation.departure_ranges(self.box))
        if not cut_corners:
            return rectangles(ranges)
        powers = self.problem.rows.box.powers[legs]
        return octagons(
            ranges, *(self.linearisation.product_range(self.box, legs, powers, 1, q) for q in (1, -1))
        )

    def _meter_rows(self) -> tuple[Entries, Floats, Interval]:
        meters = self.problem.meters
        # A magnitude bounds a phasor across its centre too, which tells something if its angle is unknown.
        sized = meters.indices(Part.MAGNITUDE)
        across = Entries.of(sized[self.box.angle.width[sized] > _UNKNOWN_DIRECTION], Part.ANGLE)
        meters = Entries.join(meters, across).distinct()
        implied, room = (
            self.implied(self.box, meters),
            max(_CANDIDATE_NUMBERS // len(self.columns), MOST_ROWS),
        )
        found, matrix, ends = np.empty(0, np.intp), np.empty((0, len(self.columns))), implied[:0]
        for block in self.blocks(meters):
            forms = self.forms(meters[block])
            found, matrix = np.append(found, block), np.vstack([matrix, forms.slopes])
            ends = Interval.join(ends, implied[block] - forms.constant)
            if len(found) > 2 * room:
                deepest = np.argsort(-cut_depths(matrix, ends), kind="stable")[:room]
                found, matrix, ends = found[deepest], matrix[deepest], ends[deepest]
        meters, kept = meters[found], binding_rows(matrix, ends)
        kept = kept[declared_order(self.problem, meters[kept])]
        return meters[kept], matrix[kept], ends[kept]
