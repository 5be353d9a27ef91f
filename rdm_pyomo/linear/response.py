"""How quantities respond to small changes of the inputs about one state. Plain floating point: no proofs."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Indices
from rdm_pyomo.arithmetic.rectangle import Complexes
from rdm_pyomo.grid.powerflow import factorise
from rdm_pyomo.grid.quantities import Entries, Part
from rdm_pyomo.linear.elimination import tangent_laws
from rdm_pyomo.linear.factors import Factors
from rdm_pyomo.linear.linearisation import Linearisation
from rdm_pyomo.problem.problem import Problem

_MOST_DENSE_ROWS = 300  # with more, a sparse system over the whole state is the quicker
_MOST_CHANGES = 40  # of its weights, beyond which that system is factorised again
_RIDGE = 1e-13  # of the diagonal, for rows that depend on each other
_SHORTEST = 1e-9  # pu; a shorter phasor has no angle to speak of


class Response:
    """The power flow's Jacobian, factorised. Raises RuntimeError if it is singular."""

    def __init__(self, problem: Problem, state: Complexes) -> None:
        self._quantities = problem.quantities
        self._linearisation = Linearisation(problem.quantities, state)
        laws = tangent_laws(problem, self._linearisation).value
        #: the laws, then the inputs, over the real state
        self.jacobian = sparse.vstack([laws, self.derivatives(problem.inputs)], format="csr")
        self._laws, self._factors = laws.shape[0], Factors(self.jacobian)

    def derivatives(self, entries: Entries) -> Any:
        """Of each entry, by the real state."""
        lengths, is_angle = np.ones(len(entries)), entries.part == Part.ANGLE
        lengths[is_angle] = self._linearisation.sizes[entries.index[is_angle]]
        rows = self._linearisation.weights(entries).value @ self._quantities.real_phasors.value
        rows.data /= np.repeat(np.maximum(lengths, _SHORTEST), np.diff(rows.indptr))
        return rows

    def step(self, inputs: Floats) -> Floats:
        """The change of the real state for a change of the inputs, or for each column of them."""
        return self._factors.solve_dense(np.concatenate([np.zeros((self._laws, *inputs.shape[1:])), inputs]))

    def by_inputs(self, by_state: Floats) -> Floats:
        """A gradient by the real state, or each column of them, as one by the inputs."""
        return self._factors.solve_dense(by_state, transposed=True)[self._laws :]


class Sensitivity:
    """The matrix A of some entries' derivatives by the inputs, with each of both in a unit of its own.

    It is formed only if it has few rows.
    """

    def __init__(self, response: Response, entries: Entries, units: Floats, input_units: Floats) -> None:
        self._response, self._input_units = response, input_units
        self._rows = sparse.diags_array(1 / units) @ response.derivatives(entries)
        self._system: _NormalSystem | None = None

    @cached_property
    def _dense(self) -> Floats | None:
        if self._rows.shape[0] > _MOST_DENSE_ROWS:
            return None
        return self._response.by_inputs(self._rows.toarray().T).T * self._input_units

    def times(self, u: Floats) -> Floats:
        if self._dense is not None:
            return self._dense @ u
        found: Floats = self._rows @ self._response.step((u.T * self._input_units).T)
        return found

    def transposed_times(self, y: Floats) -> Floats:
        if self._dense is not None:
            return self._dense.T @ y
        return (self._response.by_inputs(self._rows.T @ y).T * self._input_units).T

    def normal_solve(self, of_columns: Floats, of_rows: Floats, right: Floats) -> Floats:
        """The y for which (A·diag(of_columns)·Aᵀ + diag(of_rows))·y = right."""
        if self._dense is not None:
            moving = self._dense * np.sqrt(of_columns)
            matrix = moving @ moving.T
            matrix[np.diag_indices_from(matrix)] = (1 + _RIDGE) * matrix.diagonal() + of_rows
            return np.asarray(np.linalg.solve(matrix, right), float)
        weights = np.concatenate([-of_columns * self._input_units**2, of_rows])
        if not self._system or self._system.changes(weights) > _MOST_CHANGES:
            self._system = _NormalSystem(self._response.jacobian, self._rows, weights)
        return self._system.solve(weights, right)


class _NormalSystem:
    """J·x + W·λ = 0, Jᵀ·λ = Hᵀ·y and H·x + E·y = right, for the Jacobian J and the rows H.

    The weights are the diagonals of W, on the inputs, and of E. By Woodbury's identity a few can change.
    """

    def __init__(self, jacobian: Any, rows: Any, weights: Floats) -> None:
        size, count = jacobian.shape[0], rows.shape[0]
        inputs, own = np.arange(size + count - len(weights), size), 2 * size + np.arange(count)
        self._equations, self._unknowns = np.append(inputs, own), np.append(size + inputs, own)
        fixed = sparse.block_array([[jacobian, None, None], [None, jacobian.T, -rows.T], [rows, None, None]])
        self._lu = factorise(fixed + sparse.coo_array((weights, (self._equations, self._unknowns))))
        self._weights = weights
        self._inverse: dict[int, Floats] = {}  # by weight: the unknowns' response to its equation

    def changes(self, weights: Floats) -> int:
        """How many solves these weights would need."""
        return len(set(np.flatnonzero(weights != self._weights).tolist()) - self._inverse.keys())

    def solve(self, weights: Floats, right: Floats) -> Floats:
        found = self._solve(self._equations[-len(right) :], right)
        if len(changed := np.flatnonzero(weights != self._weights)):
            for k in set(changed.tolist()) - self._inverse.keys():
                self._inverse[k] = self._solve(self._equations[[k]], np.ones(1))
            inverse = np.column_stack([self._inverse[k] for k in changed.tolist()])
            coupling = inverse[changed] + np.diag(1 / (weights - self._weights)[changed])
            found -= inverse @ np.linalg.solve(coupling, found[changed])
        return found[-len(right) :]

    def _solve(self, equations: Indices, values: Floats) -> Floats:
        right = np.zeros((self._lu.shape[0], *values.shape[1:]))
        right[equations] = values
        found: Floats = self._lu.solve(right)[self._unknowns]
        return found
