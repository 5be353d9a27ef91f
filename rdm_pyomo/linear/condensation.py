"""Quantities in terms of the inputs' α, one zone of the feeder at a time.

A zone's own equations make its states a function of its own inputs, and of the few states outside that those
equations mention: its border. So only the border needs solves over the whole network. A small feeder is one
zone.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Indices, Interval
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.elimination import Elimination, Forms, Generators, StateForms, eliminate
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.lp.targets import Targets
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_ZONE_COST = 2.4e6  # of setting up a zone, in the time that an adjoint solve spends on one state
_BORDER = 18  # states, typically
_LARGEST_ZONE = 0.5  # of the targets; the whole feeder is set up already, so a few large zones gain nothing
_BLOCK_NUMBERS = 2**20  # in the weights of one block of targets
_NUMBERS_PER_COLUMN = 64  # of the LP, if that makes a larger block
_MOST_TARGETS = 4500  # in one block
_STATE_NUMBERS = 2**21  # in the forms of a whole state; a larger one is eliminated by adjoint solves
# A zone whose error is over this share of a target's range, plus this amount in pu, is nearly singular alone.
_PRECISE_SHARE, _PRECISE_AMOUNT = 1e-3, 1e-7


class ZoneBlock(NamedTuple):
    """Some targets, by position, and the states of the zone that they are in."""

    targets: Indices
    zone: np.ndarray


class Condensation:
    """Writes quantities in the α, for every state in the box that meets the rows.

    Raises RuntimeError if the Jacobian is singular.
    """

    def __init__(self, problem: Problem, linearisation: Linearisation, box: Box, columns: Columns) -> None:
        self._problem, self.columns = problem, columns
        self.elimination = eliminate(problem, linearisation)
        self._phasors, self._sizes = problem.quantities.real_phasors, box.state_sizes(problem.equations)
        equations, legs = problem.equations, np.r_[problem.equations.leg_states]
        laws, departures = np.r_[: equations.series_states.stop], np.r_[equations.departure_states]
        emfs, parameters = problem.emfs, problem.parameters
        #: the state that each row of the Jacobian settles
        self._owners = np.r_[
            laws, laws, parameters, legs, legs, emfs, emfs, parameters, departures, departures
        ]
        self._first_input = self.elimination.first_input
        self._is_small = len(self._sizes) * len(columns) <= _STATE_NUMBERS

    def forms(self, weights: Coefficients) -> Forms:
        """The RDM forms of weighted sums of the phasors' real and then imaginary parts."""
        if self._is_small:
            return self._state_forms.forms(weights)
        return self.elimination.forms(weights, self._phasors, self._sizes, self.columns)

    @cached_property
    def _state_forms(self) -> StateForms:
        return StateForms(self.elimination, self._phasors, self._sizes, Generators.of(self.columns))

    def blocks(self, weights: Coefficients) -> list[ZoneBlock]:
        """The weighted sums, zone by zone. Small zones make adjoint solves cheap, but each has a set-up."""
        count, size, tree = weights.value.shape[0], self._problem.equations.size, self._problem.feeder.tree
        if not count:
            return []
        buses = _row_maxima(weights.value, _row_maxima(self._phasors.value, np.tile(tree.buses, 2)))
        share = math.sqrt((_ZONE_COST / (2 * size) + _BORDER) / count)
        zones = tree.zones(buses, share if share < _LARGEST_ZONE and not self._is_small else math.inf)
        of_inputs, blocks = zones[tree.buses[self._owners[self._first_input :]]], []
        # Each block handles forms over all the columns, so a wide LP repays larger blocks.
        numbers = max(_BLOCK_NUMBERS, _NUMBERS_PER_COLUMN * len(self.columns))
        for zone in np.unique(zones[buses]):
            targets = np.flatnonzero(zones[buses] == zone)
            targets = targets[np.argsort(buses[targets], kind="stable")]
            most = min(numbers // (1 + int(np.sum(of_inputs == zone))) + 1, _MOST_TARGETS)
            for some in np.array_split(targets, -(-len(targets) // most)):
                blocks.append(ZoneBlock(some, zones[tree.buses] == zone))
        return blocks

    def targets(self, weights: Coefficients, zone: np.ndarray) -> tuple[Targets, Interval]:
        """Each weighted sum is its target plus a constant in its interval. Any `zone` will do for any sum."""
        if not zone.all():
            with suppress(RuntimeError):
                targets, constant = self._within(weights, zone)
                if (constant.width <= _PRECISE_SHARE * targets.sizes + _PRECISE_AMOUNT).all():
                    return targets, constant
        forms = self.forms(weights)
        return Targets.of(forms.slopes), forms.constant

    def _within(self, weights: Coefficients, zone: np.ndarray) -> tuple[Targets, Interval]:
        used = np.union1d(weights.value.indices, weights.error.indices)
        phasors, own = self._phasors[used], np.flatnonzero(zone[self._owners])
        rows, inside = self.elimination.jacobian[own], np.tile(zone, 2)
        mentioned = inside.copy()
        for matrix in (rows.value, rows.error, phasors.value, phasors.error):
            mentioned[matrix.indices] = True
        states, border = np.flatnonzero(mentioned), np.flatnonzero(mentioned & ~inside)
        picks = Coefficients.exact(sparse.eye_array(len(inside), format="csr")[border])
        inputs = own[own >= self._first_input] - self._first_input
        local = Elimination(Coefficients.stack(rows, picks).columns(states), inputs=len(inputs) + len(border))

        # The zone's inputs are RDM forms in its own α, and its border is one in all the α.
        shared = self.elimination.forms(
            Coefficients.exact(sparse.eye_array(len(border))), picks, self._sizes, self.columns
        )
        steps = self.columns.steps[inputs]
        alphas = np.unique(steps.indices)
        generators = Generators(
            Interval.join(Interval.of(self.columns.sides.lo[inputs]), shared.constant),
            sparse.block_array(
                [[None, steps[:, alphas]], [sparse.eye_array(len(border)), None]], format="csr"
            ),
            np.append(np.abs(shared.slopes).sum(axis=1), np.ones(len(alphas))),
        )
        weights, phasors, sizes = weights.columns(used), phasors.columns(states), self._sizes[states]
        if len(states) * len(generators.spans) <= _STATE_NUMBERS:
            forms = StateForms(local, phasors, sizes, generators).forms(weights)
        else:
            forms = local.adjoint_forms(weights, phasors, sizes, generators)
        return Targets(forms.slopes, shared.slopes, alphas), forms.constant


def _row_maxima(matrix: sparse.csr_array, values: Indices) -> Indices:
    """For each row, the greatest of the values at its entries' columns; 0 if it has none."""
    found = np.maximum.reduceat(np.append(values[matrix.indices], 0), matrix.indptr[:-1])
    return np.where(np.diff(matrix.indptr) > 0, found, 0)
