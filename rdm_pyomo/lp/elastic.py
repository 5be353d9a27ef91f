"""An LP in which every interval can be stretched, at a price. Nothing that it returns is proved."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from rdm_pyomo.arithmetic.interval import Floats, Interval

_LONGEST = 1e7  # stretch, so that no objective is unbounded
# The caller has chosen the units. HiGHS's own scaling, and its perturbation of the costs, would swamp the
# inertia, and undoing that takes a pivot for each column.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class Unsolved(Exception):
    """The solver failed, or the time is up."""


class Stretched(NamedTuple):
    """`excess` and `multipliers` run over the shifts, then the variables, then the rows."""

    point: Floats
    excess: Floats  # how far above (+) or below (-) its interval each lies
    multipliers: Floats  # above zero where the lower end binds


class ElasticProgram:
    """Variables x in `ranges`, which each row of `shifts` can move together, and rows on x.

    Moving a variable within its range costs `inertia`, so that of equal solutions the nearest to zero wins.
    """

    def __init__(self, ranges: Interval, shifts: Floats, inertia: Floats) -> None:
        self._highs: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._shifts = shifts
        self._inertia = inertia * np.random.default_rng(0).uniform(1, 2, len(inertia))  # so that none tie
        self._anchor = np.clip(0, ranges.lo, ranges.hi)
        self._matrix = np.empty((0, len(ranges)))
        # Columns come in pairs, one up and one down: a move of each variable, then every stretch.
        identity = sparse.eye_array(len(ranges))
        moves = sparse.hstack([identity, sparse.csr_array(shifts.T), identity])
        self._moves = sparse.kron(moves, np.array([[1.0, -1.0]]), format="csr")
        room = np.column_stack([ranges.hi - self._anchor, self._anchor - ranges.lo]).ravel()
        self._add_columns(np.concatenate([room, np.full(self._moves.shape[1] - len(room), _LONGEST)]))

    def add_rows(self, matrix: Floats, ends: Interval) -> None:
        count, offset = len(matrix), matrix @ self._anchor
        self._add_columns(np.full(2 * count, _LONGEST))
        stretches = sparse.eye_array(count, len(self._matrix) + count, k=len(self._matrix))
        rows = sparse.hstack(
            [sparse.csr_array(matrix) @ self._moves, sparse.kron(stretches, np.array([[-1.0, 1.0]]))], "csr"
        )
        status = self._highs.addRows(
            count, ends.lo - offset, ends.hi - offset, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        if status == highspy.HighsStatus.kError:
            raise Unsolved
        self._matrix = np.vstack([self._matrix, matrix])

    def minimise(self, prices: Floats, objective: Floats, seconds: float) -> Stretched:
        """The least objective·x plus each stretch times its price. An infinite price forbids the stretch."""
        highs, moves, first = self._highs, self._moves.shape[1], 2 * len(self._anchor)
        costs = np.repeat(np.concatenate([self._inertia, np.where(np.isinf(prices), 0, prices)]), 2)
        costs[:moves] += objective @ self._moves
        if not (seconds > 0 and np.isfinite(costs).all()):
            raise Unsolved
        columns, longest = np.arange(len(costs), dtype=np.int32), np.repeat(np.isfinite(prices) * _LONGEST, 2)
        highs.changeColsCost(len(costs), columns, costs)
        highs.changeColsBounds(len(longest), columns[first:], np.zeros(len(longest)), longest)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)  # it counts all runs
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            raise Unsolved
        solution = highs.getSolution()
        values, on_rows = np.array(solution.col_value), np.array(solution.row_dual)
        on_variables = objective - on_rows @ self._matrix
        return Stretched(
            self._anchor + self._moves @ values[:moves],
            values[first::2] - values[first + 1 :: 2],
            np.concatenate([self._shifts @ on_variables, on_variables, on_rows]),
        )

    def _add_columns(self, upper: Floats) -> None:
        self._highs.addVars(len(upper), np.zeros(len(upper)), upper)
