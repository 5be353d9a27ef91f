"""Linear functions of the state, rewritten as functions of the inputs alone.

The state x meets J·x = (0, u): first the network's laws, and then the definitions of the inputs u. There are
two ways to eliminate it. Both bound their rounding error, and neither neglects it.

- Forwards, with one solve for each input. That gives the whole state at once, so it suits many functions of
  few inputs. Its bound on the error is pessimistic, and now and then too wide to use.
- Backwards, with one adjoint solve for each function g. For any y at all, g·x = y·(0, u) + (g − yJ)·x, and
  the y from that solve makes the last term tiny.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import (
    TINY,
    Floats,
    Indices,
    Interval,
    magnitudes,
    magnitudes_times,
    max_row_terms,
    sum_error,
    up,
)
from rdm_pyomo.grid.coefficients import Coefficients
from rdm_pyomo.grid.quantities import Entries
from rdm_pyomo.linear.columns import Columns
from rdm_pyomo.linear.factors import Factors
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.problem.box import Box
from rdm_pyomo.problem.problem import Problem

_CACHED_NUMBERS = 2**18  # in the adjoint solutions that are held at once
_MANY_STATES = 2000
# A form is precise if its error is below a share of its own range, plus an amount in per unit.
_PRECISE_SHARE, _PRECISE_AMOUNT = 1e-4, 1e-11


@dataclass(frozen=True, eq=False)
class Forms:
    """Each of some quantities is `constant + slopes · α`, for some constant in its interval."""

    slopes: Floats
    constant: Interval


class Elimination:
    """The factorised Jacobian of some laws and inputs. Raises RuntimeError if it is singular."""

    def __init__(self, *blocks: Coefficients, inputs: int | None = None) -> None:
        """The blocks stack up to the Jacobian. The last one, or the last `inputs` rows, define u."""
        self.jacobian = Coefficients.stack(*blocks) if len(blocks) > 1 else blocks[0]
        self.first_input = self.jacobian.value.shape[0] - (
            blocks[-1].value.shape[0] if inputs is None else inputs
        )
        self.factors = Factors(self.jacobian.value)
        self._last_doubt: tuple[Floats, Floats] | None = None  # every zone of a round has the same sizes

    def state(self, inputs: Floats) -> Floats:
        """The state at these inputs, in plain floating point."""
        rows = self.first_input + np.arange(len(inputs))
        return self.factors.solve(rows, 0 * rows, inputs, 1)[self.factors.places, 0]

    @cached_property
    def _transposed(self) -> Any:
        """The Jacobian's transpose, with its columns in the order of an adjoint solution."""
        matrix = self.jacobian.value.T.tocsr()
        return _with_columns_at(matrix, self.factors.transposed_places)

    def gradients(self, rows: Coefficients, sizes: Floats) -> tuple[Floats, Floats]:
        """G and e such that |rows·x − G·u| ≤ e wherever |x| ≤ sizes, by adjoint solves.

        `sizes` may have several columns, and e then has as many.
        """
        count, places = rows.value.shape[0], self.factors.transposed_places
        doubt, error = self._doubt(sizes), rows.error @ sizes + TINY
        if not self._is_large:
            error += self._residual_rounding * (magnitudes(rows.value) @ sizes)
        gradients = np.empty((count, len(sizes) - self.first_input), order="F")  # as the solves give them
        step, wanted = max(_CACHED_NUMBERS // len(sizes), 16), _distinct_entries(rows.value)
        for first in range(0, count, step):
            some, own = (
                slice(first, first + step),
                slice(*np.searchsorted(wanted.rows, [first, first + step])),
            )
            states, targets, entries = wanted.columns[own], wanted.rows[own] - first, wanted.values[own]
            adjoint = self.factors.solve_transposed(states, targets, entries, min(step, count - first))
            gradients[some] = adjoint[places[self.first_input :]].T
            if not self._is_large:
                residual = self._transposed @ adjoint
                residual[states, targets] -= entries
                error[some] += np.abs(residual, out=residual).T @ sizes
            error[some] += np.abs(adjoint, out=adjoint).T @ doubt
        return gradients, up(error * (1 + sum_error(2 * len(sizes))))

    def _doubt(self, sizes: Floats) -> Floats:
        """The error that each element of an adjoint solution brings, for each unit of its magnitude."""
        if (last := self._last_doubt) and np.array_equal(last[0], sizes):
            return last[1]
        if self._is_large:
            rounding = self.factors.adjoint_doubt(sizes)
        else:
            rounding = self._residual_rounding * (magnitudes(self.jacobian.value) @ sizes)
        doubt = np.empty(sizes.shape)
        doubt[self.factors.transposed_places] = self.jacobian.error @ sizes + rounding
        self._last_doubt = sizes.copy(), doubt
        return doubt

    @property
    def _is_large(self) -> bool:
        """Whether forming the residual of an adjoint solve would cost more than the solve."""
        return bool(self.jacobian.value.shape[0] > _MANY_STATES)

    @property
    def _residual_rounding(self) -> float:
        return sum_error(max_row_terms(self._transposed) + 1)

    def forms(self, weights: Coefficients, rows: Coefficients, sizes: Floats, inputs: Columns) -> Forms:
        """weights · rows · x in RDM form (1), in the α of the `inputs`, by adjoint solves."""
        return self.adjoint_forms(weights, rows, sizes, Generators.of(inputs))

    def adjoint_forms(
        self, weights: Coefficients, rows: Coefficients, sizes: Floats, of: "Generators"
    ) -> Forms:
        """weights · rows · x as forms in the generators, with whichever takes fewer solves."""
        used = np.union1d(weights.value.indices, weights.error.indices)
        count = weights.value.shape[0]
        if count < len(used):
            rows, weights = weights.times(rows), Coefficients.exact(sparse.eye_array(count, format="csr"))
        else:
            rows, weights = rows[used], weights.columns(used)
        gradients, error = self.gradients(rows, sizes)
        return rdm_forms(weights, gradients, error, of.starts, of.steps, magnitudes(of.steps) @ of.spans)


class Generators(NamedTuple):
    """The inputs as u = start + steps·g, with each start in its interval and |g| ≤ spans."""

    starts: Interval
    steps: Any
    spans: Floats

    @staticmethod
    def of(columns: Columns) -> "Generators":
        """The generators are the α."""
        return Generators(Interval.of(columns.sides.lo), columns.steps, np.ones(len(columns)))


class StateForms:
    """The whole state as forms in some generators, by forward solves, and `rows` of the state from those."""

    def __init__(self, elimination: Elimination, rows: Coefficients, sizes: Floats, of: Generators) -> None:
        """The forms hold wherever |x| ≤ sizes."""
        self._elimination, self._rows, self._sizes, self._of = elimination, rows, sizes, of
        factors, first, count = elimination.factors, elimination.first_input, len(of.spans)
        # After the generators come the inputs whose starts are uncertain, and last the middles of all starts.
        steps, starts = _distinct_entries(of.steps), of.starts
        uncertain, every = np.flatnonzero(starts.lo != starts.hi), np.arange(len(starts))
        middles = np.where(starts.lo == starts.hi, starts.lo, starts.mid)
        self._solution = solution = factors.solve(
            first + np.concatenate([steps.rows, uncertain, every]),
            np.concatenate(
                [steps.columns, count + every[: len(uncertain)], 0 * every + count + len(uncertain)]
            ),
            np.concatenate([steps.values, (starts - middles).largest[uncertain], middles]),
            count + len(uncertain) + 1,
        )
        shares = np.zeros((solution.shape[1], 3))
        shares[:count, 0], shares[count:-1, 1], shares[-1, 2] = of.spans, 1, 1
        spread, slack, middle = magnitudes_times(solution, shares)[factors.places].T
        reach = (spread + slack + middle) * (1 + sum_error(solution.shape[1] + 2))
        error = factors.forward_error(elimination.jacobian.error @ sizes, sizes + reach) + slack

        # From here on, each vector has an element for each of the `rows`.
        spread, reach, error, size = (
            magnitudes(rows.value) @ np.column_stack([spread, reach, error, sizes])
        ).T
        doubt = rows.error @ sizes
        self._row_bounds = np.column_stack([spread, reach, error + doubt])
        self._row_sizes = size + doubt

    def forms(self, weights: Coefficients) -> Forms:
        """weights · rows · x. Any form that comes out imprecise is found again by an adjoint solve."""
        sums = weights.value @ self._rows.value
        found = _with_columns_at(sums, self._elimination.factors.places) @ self._solution
        slopes, middle = found[:, : len(self._of.spans)], found[:, -1]
        spread, reach, error = (magnitudes(weights.value) @ self._row_bounds).T
        rounding = sum_error(max_row_terms(weights.value) + max_row_terms(sums))
        error = error + rounding * reach + weights.error @ self._row_sizes
        constant = Interval.around(middle, up(error * (1 + sum_error(2 * len(self._sizes) + found.shape[1]))))
        imprecise = np.flatnonzero(~(error <= _PRECISE_SHARE * spread + _PRECISE_AMOUNT))
        if len(imprecise):
            again = self._elimination.adjoint_forms(weights[imprecise], self._rows, self._sizes, self._of)
            slopes[imprecise], constant = again.slopes, constant.replaced(imprecise, again.constant)
        return Forms(slopes, constant)


def rdm_forms(
    weights: Coefficients, gradients: Floats, error: Floats, starts: Interval, steps: Any, spans: Floats
) -> Forms:
    """weights · (gradients · u ± error) as forms in g, if u = start + steps·g and |steps|·|g| ≤ spans."""
    value, doubt = weights.value, weights.error
    rounding = sum_error(2 * len(starts) + steps.shape[1] + max_row_terms(value) + max_row_terms(doubt) + 2)
    sizes = np.abs(gradients) @ np.column_stack([starts.largest + spans, (starts - starts.mid).largest])
    reach, error = sizes[:, 0], error + sizes[:, 1]
    error = magnitudes(value) @ (error + rounding * reach) + doubt @ (error + reach)
    constant = Interval.around(value @ (gradients @ starts.mid), up(error * (1 + 2 * rounding)))
    return Forms(value @ (gradients @ steps), constant)


class _SparseEntries(NamedTuple):
    rows: Indices  # in ascending order
    columns: Indices
    values: Floats


def _distinct_entries(matrix: Any) -> _SparseEntries:
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return _SparseEntries(rows, matrix.indices, matrix.data)


def _with_columns_at(matrix: Any, places: Indices) -> Any:
    """Moves each column of a CSR matrix to its place. The matrix is changed, and returned."""
    matrix.indices, matrix.has_sorted_indices = places[matrix.indices].astype(matrix.indptr.dtype), False
    return matrix


def _linear_laws(problem: Problem) -> list[Coefficients]:
    """The network's laws, and then that each θ is real."""
    if not len(problem.parameters):
        return [problem.feeder.real_laws]
    size, first = problem.equations.size, problem.equations.parameter_states.start
    imaginary = sparse.eye_array(len(problem.parameters), 2 * size, k=size + first)
    return [problem.feeder.real_laws, Coefficients.exact(imaginary)]


def tangent_laws(problem: Problem, linearisation: Linearisation) -> Coefficients:
    """The functions of the real state that a small step keeps at zero."""
    return Coefficients.stack(*_linear_laws(problem), linearisation.departure_rows)


def eliminate(problem: Problem, linearisation: Linearisation) -> Elimination:
    """Its u holds the linear parts of `problem.inputs`, and then the `departure_rows`."""
    inputs = [linearisation.rows(problem.inputs)]
    inputs += [linearisation.departure_rows] if len(problem.parameters) else []
    return Elimination(*_linear_laws(problem), *inputs, inputs=sum(each.value.shape[0] for each in inputs))


#: Edits a round's Pyomo instance, given the round's box and a way to write quantities in its α.
Extension = Callable[[Any, Box, Callable[[Entries], Forms]], None]
