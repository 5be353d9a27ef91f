"""Bounds on voltages and currents that an estimate did not aim at, from those that it did.

A linear form keeps its value when any multiple of a law is taken from it. So each multiple that cancels
a current gives one more enclosure, and the choice of multiples affects only the width.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

# A line's series current follows from its terminal 1, and then a transformer's from the lines around it.
_PASSES = 2
_LEAST_DOUBT = 1e-9  # pu


class Phasors:
    """A box's phasors, each in a frame turned to its own angle."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self._equations, definitions = problem.equations, problem.quantities.phasors
        self._definitions = definitions[problem.equations.size :]
        self._solved = definitions.value @ problem.solved
        self._count = len(self._solved)
        self._sizes = box.magnitude
        self._turned = box.turned(np.arange(self._count), np.angle(self._solved))
        if len(problem.figures):
            self._narrow_departures(problem.quantities, box)

    def _narrow_departures(self, quantities: Quantities, box: Box) -> None:
        """An estimate bounds each θ and φ, but not the sums of (θ − 1)·φ."""
        terms, states = self._equations.terms, np.r_[self._equations.departure_states]
        owners, each = terms.departure - self._equations.departure_states.start, np.arange(len(terms.figure))
        unturned = quantities.frames[owners].conj(), (each, quantities.term_phasors)
        phis = Coefficients.rounded(sparse.csr_array(unturned, shape=(len(each), self._count)))
        phi, excess = (
            self._enclose(phis, np.angle(self._solved[terms.departure]))[1],
            box.re[terms.figure] - 1,
        )
        sums = _adding(owners, len(states))
        turned = Rectangle((phi.re * excess).mapped(sums), (phi.im * excess).mapped(sums))
        self._narrow(states, turned.magnitude(), turned)

    def _narrow(self, index: Indices, sizes: Interval, turned: Rectangle) -> None:
        self._sizes = self._sizes.narrowed(index, sizes)
        self._turned = Rectangle(
            self._turned.re.narrowed(index, turned.re), self._turned.im.narrowed(index, turned.im)
        )

    def voltages(self, forms: Coefficients) -> Interval:
        """The magnitudes of forms over the state, in per unit."""
        return self._enclose(self._padded(forms))[0]

    def currents(self, forms: Coefficients, in_coils: Coefficients) -> Interval:
        """The same, for forms that hold series currents, and then for the currents in a delta's coils."""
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
            self._narrow(series[owners], *self._enclose(equals, np.angle(self._solved[series[owners]])))
        first_coil, in_coils = forms.value.shape[0], self._padded(in_coils)
        forms = Coefficients.stack(self._padded(forms), in_coils)
        owners, equals = self._equal_forms(forms, laws)
        sizes = self._enclose(forms)[0].narrowed(owners, self._enclose(equals)[0])
        if first_coil == len(sizes):
            return sizes
        return sizes.narrowed(
            np.arange(first_coil, len(sizes)), self._enclose(self._narrowest(in_coils, laws))[0]
        )

    def _narrowest(self, forms: Coefficients, laws: Coefficients) -> Coefficients:
        """Each form less the multiples of nearby laws that leave it least in doubt, by least squares.

        No one law gives a coil's current: it takes the currents at the corners and the drops round the delta.
        """
        series, count = self._equations.series_states, forms.value.shape[0]
        in_laws = abs(laws.value[:, series]).T.tocsr()
        nearby = abs(forms.value[:, series]) @ in_laws
        nearby = (nearby @ in_laws.T @ in_laws).tocsr()  # the laws of the other coils too
        doubt = np.nan_to_num(np.hypot(self._turned.re.width, self._turned.im.width), nan=np.inf)
        doubt = doubt.clip(_LEAST_DOUBT, 1 / _LEAST_DOUBT**0.5)
        multiples = []
        for row in range(count):
            local = laws.value[nearby.indices[nearby.indptr[row] : nearby.indptr[row + 1]]]
            used = np.union1d(local.indices, forms.value[[row]].indices)
            matrix, target = (part[:, used].toarray() * doubt[used] for part in (local, forms.value[[row]]))
            norms = np.linalg.norm(matrix, axis=1)
            multiples.append(np.linalg.lstsq(matrix.T / norms, target[0], rcond=None)[0] / norms)
        less = sparse.csr_array(
            (-np.concatenate(multiples), nearby.indices, nearby.indptr), shape=nearby.shape
        )
        return Coefficients.stack(forms, laws).combined(
            sparse.hstack([sparse.eye_array(count), less], format="csr")
        )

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
        """The forms' magnitudes, and the forms themselves in their `frames`, term by term."""
        count, terms, doubt = forms.value.shape[0], forms.value.tocoo(), forms.error.tocoo()
        frames = np.angle(forms.value @ self._solved) if frames is None else frames
        turned = terms.data * np.exp(1j * np.angle(self._solved[terms.col])) * np.exp(-1j * frames[terms.row])
        products = Rectangle.of(turned) * self._turned[terms.col]
        sums = _adding(terms.row, count)
        # A coefficient is off by its own error, and by the roundings of its two turns.
        reach = (Interval.of(self._sizes.hi[terms.col]) * np.abs(terms.data)).mapped(sums)
        off = (Interval.of(self._sizes.hi[doubt.col]) * doubt.data).mapped(_adding(doubt.row, count))
        off = (off + reach * TERM_ERROR).hi
        re, im = (part.mapped(sums) + Interval(-off, off) for part in (products.re, products.im))
        # The triangle inequality does better where an angle is poorly known.
        return Rectangle(re, im).magnitude() & Interval.of(0, (reach + off).hi), Rectangle(re, im)


def _adding(owners: Indices, count: int) -> sparse.csr_array:
    """The matrix that sums terms by their owners, which are in order."""
    starts = np.searchsorted(owners, np.arange(count + 1))
    return sparse.csr_array((np.ones(len(owners)), np.arange(len(owners)), starts), (count, len(owners)))
