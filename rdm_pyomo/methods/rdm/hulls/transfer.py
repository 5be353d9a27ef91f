"""Phasors as complex linear functions of some states, the inputs, by the network's linear laws alone.

Each state is written x = exp(jφ)·x̃ on an axis φ of its own, along which its rectangle is narrow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Complexes, Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.linear.elimination import Elimination

_BLOCK_NUMBERS = 2**20


@dataclass(frozen=True, eq=False)
class Transfer:
    """Each phasor is within its `error` of gains · inputs, in every state that is no larger than given."""

    gains: Any  # complex; dense or sparse
    error: Floats

    def __getitem__(self, rows: Any) -> "Transfer":
        return Transfer(self.gains[rows], self.error[rows])

    def turned(self, angles: Floats, axes: Floats, sizes: Floats) -> "Transfer":
        """Of the phasors times exp(-j·angles), over the inputs on their `axes`. For dense gains.

        Each of the two turns, with its product, errs by less than TERM_ERROR.
        """
        gains = np.exp(-1j * angles)[:, None] * self.gains * np.exp(1j * axes)
        return Transfer(gains, up(self.error + 2 * TERM_ERROR * reach(self.gains, sizes)))

    def ranges(self, inputs: Rectangle) -> Rectangle:
        """By interval arithmetic."""
        re, im = self.gains.real, self.gains.imag
        error = Interval(-self.error, self.error)
        return Rectangle(
            inputs.re.mapped(re) - inputs.im.mapped(im) + error,
            inputs.re.mapped(im) + inputs.im.mapped(re) + error,
        )


def reach(gains: Any, sizes: Floats) -> Floats:
    """At least |gains| · sizes."""
    return up(abs(gains) @ sizes * (1 + sum_error(len(sizes) + 2)))


class SolvedLaws:
    """Some of the laws, solved for as many unknown states. Raises RuntimeError if they leave any free."""

    def __init__(self, laws: Coefficients, unknowns: Indices, inputs: Indices, sizes: Floats) -> None:
        """The laws hold no other states. `sizes` bounds the magnitude of every state."""
        self._states = np.append(unknowns, inputs)
        given = Coefficients.exact(sparse.eye_array(len(inputs), len(self._states), k=len(unknowns)).tocsr())
        laws = laws.columns(self._states)
        if structural_rank(laws.value[:, : len(unknowns)] != 0) < len(unknowns):
            raise RuntimeError("the laws are singular")  # SuperLU may crash on these, rather than say so
        self._elimination = Elimination(laws.split(), given.split())
        self._sizes, self._inputs = np.tile(sizes[self._states], 2), len(inputs)

    def state(self, inputs: Complexes) -> Complexes:
        """The unknowns and then the inputs, in plain floating point."""
        re, im = np.split(self._elimination.state(np.append(inputs.real, inputs.imag)), 2)
        return re + 1j * im

    def transfer(self, rows: Coefficients) -> Transfer:
        """For phasors of the unknowns and the inputs.

        The elimination proves |Re(row·x − gains·u)| ≤ error for every x within the sizes that meets the
        laws. With x, any exp(jψ)·x is such a state too, so the bound holds without the Re.
        """
        count, step = rows.value.shape[0], max(_BLOCK_NUMBERS // self._inputs, 1)
        gains, error = np.empty((count, self._inputs), complex), np.empty(count)
        real_parts = rows.columns(self._states).split()[:count]
        for first in range(0, count, step):
            some = slice(first, first + step)
            slopes, error[some] = self._elimination.gradients(real_parts[some], self._sizes)
            gains[some] = slopes[:, : self._inputs] - 1j * slopes[:, self._inputs :]
        return Transfer(gains, error)
