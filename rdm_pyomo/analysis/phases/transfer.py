"""Phasors as linear forms in the legs' currents and the sources' EMFs, for all values of the parameters.

With each uncertain parameter θ at the middle θ₀ of its range, the network's laws are A·x = w, where w is
zero but for one entry for each departure: w = Σ (θ − θ₀)·φ. For any row vector y, a phasor g·x is

    g·x = (g − y·A)·x + y·w

One adjoint solve gives a y for which g − y·A is all but zero outside the inputs u, which are the legs'
currents and the EMFs. Each φ is such a form too, so |w| ≤ M·|u| + N·|w|. Putting that into itself a few times
bounds y·w by a multiple of |u|, which becomes a radius about each coefficient.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval, sum_error
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.equations import Equations
from rdm_pyomo.grid.powerflow import factorise

#: No voltage or current is above this many per unit, or 1,000 MVA a phase. It only scales rounding errors.
LARGEST_STATE = 1e3
#: Times a sum of up to a million terms that are not negative, it is above the exact sum.
ROUNDED_UP = 1 + sum_error(10**6)

_BLOCK = 128
_NOISE = 1e-13  # a smaller coefficient is left over from rounding
_FAINT = 1e-6  # a leg with a smaller coefficient is not listed
_NEGLIGIBLE = 1e-9  # pu
_MOST_SUBSTITUTIONS = 40


class CurrentForms(NamedTuple):
    """Phasor r lies within `slack[r]` + `faint[r]`·max|i| + Σ radius·|input| of Σ coefficient·input.

    The radii also cover the rounding of that last sum.
    """

    of_legs: Any  # sparse and complex
    leg_radii: Any  # with the same pattern
    of_emfs: Complexes
    emf_radii: Floats
    faint: Floats
    slack: Floats

    def rows(self, which: Any) -> "CurrentForms":
        return CurrentForms(*(part[which] for part in self))


class Adjoint:
    def __init__(self, equations: Equations, parameters: Interval, check_time: Callable[[], None]) -> None:
        """`parameters` has the range of each θ. `check_time` is called often, and may raise to stop."""
        self._equations, self._check_time = equations, check_time
        self._inputs = np.r_[equations.leg_states, equations.emf_states]
        terms, first = equations.terms, equations.departure_states.start
        count = equations.departure_states.stop - first
        parameter = terms.parameter - equations.parameter_states.start

        def summed(weights: Floats) -> Any:
            """Adds up the terms of each departure."""
            places = terms.departure - first, np.arange(len(parameter))
            return sparse.csr_array((weights, places), shape=(count, len(parameter)))

        own = Coefficients.exact(sparse.eye_array(count, equations.size, k=first))
        definitions = Coefficients.stack(own, terms.phasors).combined(
            sparse.hstack([sparse.eye_array(count), summed(1 - parameters.mid[parameter])], format="csr")
        )
        self._laws = Coefficients.stack(equations.linear, definitions)
        self._departures = slice(equations.linear.value.shape[0], None)
        self._factors = factorise(self._laws.value[:, equations.dependent])

        by_inputs, by_departures, rests = (
            [sparse.csr_array((0, len(self._inputs)))],
            [sparse.csr_array((0, count))],
            [],
        )
        for coefficients, weights, rest in self._solved(terms.phasors):
            for blocks, sizes in ((by_inputs, np.abs(coefficients)), (by_departures, weights)):
                rest = rest + LARGEST_STATE * sizes.sum(axis=1, where=sizes < _NOISE)
                blocks.append(sparse.csr_array(np.where(sizes < _NOISE, 0, sizes)))
            rests.append(rest)
        spread = summed((parameters - parameters.mid).largest[parameter] * ROUNDED_UP)
        self._by_inputs = spread @ sparse.vstack(by_inputs)  # M
        self._by_departures = spread @ sparse.vstack(by_departures)  # N
        self._rest = spread @ np.concatenate([[], *rests])

    def states(self, inputs: Complexes) -> Complexes:
        """The state for each column of legs' currents and EMFs, in plain floating point."""
        states = np.zeros((self._equations.size, inputs.shape[1]), complex)
        states[self._inputs] = inputs
        states[self._equations.dependent] = self._factors.solve(-(self._laws.value @ states))
        return states

    def forms(self, phasors: Coefficients, units: Complexes) -> CurrentForms:
        """Of these rows over the state. Each input is counted in multiples of its entry of `units`."""
        legs, blocks = len(self._equations.legs), []
        for coefficients, weights, slack in self._solved(phasors):
            through = np.zeros_like(weights)
            for _ in range(_MOST_SUBSTITUTIONS):
                if not LARGEST_STATE * weights.sum(axis=1).max() > _NEGLIGIBLE:
                    break
                through += weights
                weights = weights @ self._by_departures * ROUNDED_UP
            slack = slack + through @ self._rest + LARGEST_STATE * weights.sum(axis=1)
            rounding = np.abs(coefficients) * (TERM_ERROR + 4 * sum_error(len(units)))
            radii = (through @ self._by_inputs + rounding) * np.abs(units) * ROUNDED_UP
            coefficients = coefficients * units
            sizes = (np.abs(coefficients) + radii)[:, :legs]
            listed = np.nonzero(sizes > _FAINT)
            blocks.append(
                CurrentForms(
                    sparse.csr_array((coefficients[listed], listed), shape=sizes.shape),
                    sparse.csr_array((radii[listed], listed), shape=sizes.shape),
                    coefficients[:, legs:],
                    radii[:, legs:],
                    sizes.sum(axis=1, where=sizes <= _FAINT) * ROUNDED_UP,
                    slack * ROUNDED_UP,
                )
            )
        stacks = (sparse.vstack, sparse.vstack, np.vstack, np.vstack, np.concatenate, np.concatenate)
        return CurrentForms(
            *(stack(parts) for stack, parts in zip(stacks, zip(*blocks, strict=True), strict=True))
        )

    def _solved(self, phasors: Coefficients) -> Iterator[tuple[Complexes, Floats, Floats]]:
        """For a block of rows at a time: the coefficients of u, the sizes of those of w, and the rest."""
        laws, dependent = self._laws, self._equations.dependent
        rounding = 2 * sum_error(int(np.diff(laws.value.tocsc().indptr).max()))
        law_errors = (laws.error + rounding * abs(laws.value)).sum(axis=1)
        for first in range(0, phasors.value.shape[0], _BLOCK):
            self._check_time()
            block = phasors[first : first + _BLOCK]
            rows = block.value.toarray().astype(complex)
            multipliers = self._factors.solve(rows[:, dependent].T, trans="T").T
            left, sizes = rows - multipliers @ laws.value, np.abs(multipliers)
            errors = np.abs(left[:, dependent]).sum(axis=1) + sizes @ law_errors
            errors += (block.error + rounding * abs(block.value)).sum(axis=1)
            yield left[:, self._inputs], sizes[:, self._departures], LARGEST_STATE * errors * ROUNDED_UP
