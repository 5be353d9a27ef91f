"""Bounds on voltages and currents that an estimate did not aim at, from those that it did.

Each such quantity is a linear form in the network's phasors, so interval arithmetic on their bounds encloses
it. A form keeps its value when any multiple of one of the network's laws is subtracted from it. Each multiple
that cancels a current therefore gives one more enclosure, and the choice affects only the width.

The forms depend on the network alone. They are built once, and enclosed for each estimate.
"""

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices, Interval, magnitudes, max_row_terms, sum_error, up
from rdm_pyomo.arithmetic.rectangle import Rectangle
from rdm_pyomo.grid.coefficients import TERM_ERROR, Coefficients
from rdm_pyomo.grid.quantities import Quantities
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

# A line's series current follows from its terminal 1, and then a transformer's from the lines around it.
_PASSES = 2
_LEAST_WIDTH = 1e-9  # pu


class PhasorForms:
    """Linear forms in the phasors, laid out term by term."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.matrix, count = coefficients.value, coefficients.value.shape[0]
        self.magnitudes, self.errors = magnitudes(coefficients.value), coefficients.error
        self.terms = coefficients.value.tocoo()
        self.sum_terms = _adding(self.terms.row, count)


class PhasorBounds:
    """The bounds of an estimate's phasors, each in a frame that is turned to its own angle."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self._solved = problem.quantities.phasors.value @ problem.solved
        self.angles = np.angle(self._solved)
        self._turns = np.exp(1j * self.angles)
        self._sizes = box.magnitude
        self._turned = box.turned(np.arange(len(self._solved)), self.angles)
        if len(problem.parameters):
            self._narrow_departures(problem.quantities, box)

    def _narrow_departures(self, quantities: Quantities, box: Box) -> None:
        """An estimate bounds each network parameter θ and its phasor φ, but not the sums of (θ − 1)·φ."""
        equations = quantities.equations
        terms, states = equations.terms, np.r_[equations.departure_states]
        owners, each = terms.departure - equations.departure_states.start, np.arange(len(terms.parameter))
        unturned = quantities.frames[owners].conj(), (each, quantities.term_phasors)
        phis = PhasorForms(
            Coefficients.rounded(sparse.csr_array(unturned, shape=(len(each), len(self._solved))))
        )
        _, phi = self.enclose(phis, self.angles[terms.departure])
        excess, sums = box.re[terms.parameter] - 1, _adding(owners, len(states))
        turned = Rectangle((phi.re * excess).mapped(sums), (phi.im * excess).mapped(sums))
        self.narrow(states, turned.magnitude(), turned)

    def narrow(self, index: Indices, sizes: Interval, turned: Rectangle) -> None:
        self._sizes = self._sizes.narrowed(index, sizes)
        self._turned = Rectangle(
            self._turned.re.narrowed(index, turned.re), self._turned.im.narrowed(index, turned.im)
        )

    @property
    def widths(self) -> Floats:
        """The diagonal of each phasor's rectangle, kept away from zero and infinity."""
        widths = np.nan_to_num(np.hypot(self._turned.re.width, self._turned.im.width), nan=np.inf)
        return np.clip(widths, _LEAST_WIDTH, 1 / _LEAST_WIDTH**0.5)

    def magnitudes(self, forms: PhasorForms) -> Interval:
        """In per unit."""
        return self.enclose(forms, np.angle(forms.matrix @ self._solved))[0]

    def enclose(self, forms: PhasorForms, frames: Floats) -> tuple[Interval, Rectangle]:
        """The forms' magnitudes, and the forms themselves after each is turned back by its angle."""
        terms, sizes = forms.terms, self._sizes.hi
        turned = terms.data * self._turns[terms.col] * np.exp(-1j * frames)[terms.row]
        products = self._turned[terms.col] * Rectangle.of(turned)
        # A coefficient is off by its own error, and by the roundings of its two turns.
        reach = _greatest_sums(forms.magnitudes, sizes)
        off = up(_greatest_sums(forms.errors, sizes) + up(reach * TERM_ERROR))
        re, im = (part.mapped(forms.sum_terms) + Interval(-off, off) for part in (products.re, products.im))
        # The triangle inequality does better where an angle is poorly known.
        return Rectangle(re, im).magnitude() & Interval.of(0, up(reach + off)), Rectangle(re, im)


def voltage_forms(quantities: Quantities, forms: Coefficients) -> PhasorForms:
    """PhasorForms in the state, as forms in all the phasors."""
    return PhasorForms(_padded(forms, quantities.phasor_count))


class Currents:
    """The currents in some conductors, and then in some coils of deltas. Both are forms in the state."""

    def __init__(self, quantities: Quantities, in_conductors: Coefficients, in_coils: Coefficients) -> None:
        equations, count = quantities.equations, quantities.phasor_count
        definitions = _padded(quantities.phasors[equations.size :], count)
        defined = sparse.eye_array(count - equations.size, count, k=equations.size)
        laws = Coefficients.stack(
            _padded(equations.linear, count),
            Coefficients((definitions.value - defined).tocsr(), definitions.error),
        )
        series = np.arange(equations.size)[equations.series_states]
        states = Coefficients.rounded(sparse.eye_array(count, format="csr")[series], 0)
        owners, self._equal_to_series = _equal_forms(states, laws, series)
        self._series = series[owners]

        in_coils = _padded(in_coils, count)
        forms = Coefficients.stack(_padded(in_conductors, count), in_coils)
        self._forms = PhasorForms(forms)
        self._owners, self._equal = _equal_forms(forms, laws, series)
        self._coils = np.arange(in_conductors.value.shape[0], forms.value.shape[0])
        self._coil_laws = _CoilLaws(in_coils, laws, series) if len(self._coils) else None

    def magnitudes(self, phasors: PhasorBounds) -> Interval:
        """In per unit. The series currents among the `phasors` are narrowed on the way."""
        for _ in range(_PASSES):
            phasors.narrow(
                self._series, *phasors.enclose(self._equal_to_series, phasors.angles[self._series])
            )
        sizes = phasors.magnitudes(self._forms).narrowed(self._owners, phasors.magnitudes(self._equal))
        if not self._coil_laws:
            return sizes
        return sizes.narrowed(self._coils, phasors.magnitudes(self._coil_laws.narrowest(phasors.widths)))


class _CoilLaws:
    """The laws near each coil of a delta.

    No one law gives a coil's current: it takes the currents at the corners and the drops round the delta.
    """

    def __init__(self, forms: Coefficients, laws: Coefficients, series: Indices) -> None:
        in_laws = abs(laws.value[:, series]).T.tocsr()
        nearby = abs(forms.value[:, series]) @ in_laws
        nearby = (nearby @ in_laws.T @ in_laws).tocsr()  # the laws of the other coils too
        used_laws = np.unique(nearby.indices)
        self._nearby, self._stack = nearby[:, used_laws].tocsr(), Coefficients.stack(forms, laws[used_laws])
        self._blocks = []
        for row in range(forms.value.shape[0]):
            local = laws.value[used_laws[self._nearby[[row]].indices]]
            used = np.union1d(local.indices, forms.value[[row]].indices)
            self._blocks.append((used, local[:, used].toarray(), forms.value[[row]][:, used].toarray()[0]))

    def narrowest(self, widths: Floats) -> PhasorForms:
        """Each coil's form, less the multiples of the laws that make it narrowest, by least squares."""
        multiples, nearby = [], self._nearby
        for used, laws, form in self._blocks:
            weighted = laws * widths[used]
            norms = np.linalg.norm(weighted, axis=1)
            multiples.append(np.linalg.lstsq(weighted.T / norms, form * widths[used], rcond=None)[0] / norms)
        less = sparse.csr_array((-np.concatenate(multiples), nearby.indices, nearby.indptr), nearby.shape)
        weights = sparse.hstack([sparse.eye_array(len(multiples), format="csr"), less], format="csr")
        return PhasorForms(self._stack.combined(weights))


def _padded(forms: Coefficients, phasors: int) -> Coefficients:
    """Over all the phasors, of which the states are the first. It is a copy, so the network's stay as is."""
    value, error = (
        sparse.csr_array((part.data, part.indices, part.indptr), shape=(part.shape[0], phasors), copy=True)
        for part in (forms.value, forms.error)
    )
    return Coefficients(value, error)


def _equal_forms(forms: Coefficients, laws: Coefficients, series: Indices) -> tuple[Indices, PhasorForms]:
    """Each form less each law that cancels one of its `series` currents, and which form that was."""
    count = forms.value.shape[0]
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
    return owners, PhasorForms(Coefficients.stack(forms, laws).combined(weights))


def _greatest_sums(matrix: sparse.csr_array, sizes: Floats) -> Floats:
    """An upper bound on matrix · sizes, where neither has a negative entry."""
    return up(matrix @ sizes * (1 + sum_error(max_row_terms(matrix) + 2)))


def _adding(owners: Indices, count: int) -> sparse.csr_array:
    """The matrix that sums terms by their owners, which are in order."""
    starts = np.searchsorted(owners, np.arange(count + 1))
    return sparse.csr_array((np.ones(len(owners)), np.arange(len(owners)), starts), (count, len(owners)))
