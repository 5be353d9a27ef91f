"""Bounds on voltages and currents that an estimate did not aim at, from those that it did.

A linear form keeps its value when any multiple of a law is taken from it. So each multiple that cancels
a current gives one more enclosure, and the choice of multiples affects only the width.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.linear.enclosure import evaluate
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

# A line's series current follows from its terminal 1, and then a transformer's from the lines around it.
_PASSES = 2


class Phasors:
    """A box's phasors, each in a frame turned to its own angle."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self._equations, definitions = problem.equations, problem.quantities.phasors
        self._definitions = definitions[problem.equations.size :]
        self._solved = definitions.value @ problem.solved
        self._count = len(self._solved)
        self._sizes = box.magnitude
        self._turned = box.turned(np.arange(self._count), np.angle(self._solved))

    def voltages(self, forms: Coefficients) -> Interval:
        """The magnitudes of forms over the state, in per unit."""
        return self._enclose(self._padded(forms))[0]

    def currents(self, forms: Coefficients) -> Interval:
        """The same, for forms that hold series currents."""
        size = self._equations.size
        defined = self._padded(self._definitions)
        own = sparse.eye_array(self._count - size, self._count, k=size)
        laws = Coefficients.stack(
            self._padded(self._equations.linear), Coefficients((defined.value - own).tocsr(), defined.error)
        )
        series = np.arange(size)[self._equations.series_states]
        states = Coefficients.rounded(sparse.eye_array(self._count, format="csr")[series], 0)
        owners, equals = self._equal_forms(states, laws)
        for _ in range(_PASSES):
            sizes, turned = self._enclose(equals, np.angle(self._solved[series[owners]]))
            self._sizes = self._sizes.narrowed(series[owners], sizes)
            self._turned = Rectangle(
                self._turned.re.narrowed(series[owners], turned.re),
                self._turned.im.narrowed(series[owners], turned.im),
            )
        forms = self._padded(forms)
        owners, equals = self._equal_forms(forms, laws)
        return self._enclose(forms)[0].narrowed(owners, self._enclose(equals)[0])

    def _padded(self, forms: Coefficients) -> Coefficients:
        """Over all the phasors, of which the states are the first."""
        value, error = (
            sparse.csr_array((part.data, part.indices, part.indptr), shape=(part.shape[0], self._count))
            for part in (forms.value, forms.error)
        )
        return Coefficients(value, error)

    def _equal_forms(self, forms: Coefficients, laws: Coefficients) -> tuple[Indices, Coefficients]:
        """Each form less each law that cancels one of its series currents, and which form that was."""
        series, count = self._equations.series_states, forms.value.shape[0]
        terms, pivots = forms.value[:, series].tocoo(), laws.value[:, series].T.tocsr()
        pivots.eliminate_zeros()
        pairs = pivots[terms.col].tocoo()
        owners, number = terms.row[pairs.row], np.arange(pairs.nnz)
        weights = sparse.csr_array(
            (
                np.concatenate([np.ones(pairs.nnz), -terms.data[pairs.row] / pairs.data]),
                (np.tile(number, 2), np.concatenate([owners, count + pairs.col])),
            ),
            shape=(pairs.nnz, count + laws.value.shape[0]),
        )
        return owners, Coefficients.stack(forms, laws).combined(weights)

    def _enclose(self, forms: Coefficients, frames: Floats | None = None) -> tuple[Interval, Rectangle]:
        count = forms.value.shape[0]
        frames = np.angle(forms.value @ self._solved) if frames is None else frames
        turned = forms.times(Coefficients.rounded(sparse.diags_array(np.exp(1j * np.angle(self._solved)))))
        turned = turned.combined(sparse.diags_array(np.exp(-1j * frames)).tocsr())
        parts = evaluate(turned.split(), Interval.join(self._turned.re, self._turned.im))
        rectangle = Rectangle(parts[:count], parts[count:])
        # The triangle inequality does better where an angle is poorly known.
        longest = evaluate(Coefficients(abs(turned.value), 2 * turned.error), Interval.of(self._sizes.hi)).hi
        return rectangle.magnitude() & Interval.of(0, longest), rectangle
