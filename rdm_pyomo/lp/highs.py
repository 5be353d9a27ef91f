"""Solving one program for many objectives in turn, with HiGHS called directly on the arrays."""

from typing import Any, Protocol

import highspy
import numpy as np
from numpy.typing import NDArray

from rdm_pyomo.arithmetic.interval import Floats
from rdm_pyomo.lp.program import Program

_PIVOTS_PER_DIMENSION = 50  # far above a normal solve; this only ends one that cycles
_UNSCALED, _EQUILIBRATED = 0, 2


class LpSolver(Protocol):
    """A solver that holds one program. Nothing that it returns is trusted: the certificate decides."""

    def ignore(self, constraints: NDArray[np.bool_]) -> None:
        """From now on, solve without these constraints and with all the others."""

    def minimise(self, costs: Floats, seconds: float) -> tuple[Floats, Floats] | None:
        """The optimal α and the constraints' multipliers, or None if the solve fails."""

    def infeasibility_ray(self, seconds: float) -> Floats | None:
        """Multipliers, of either sign, that may prove the program empty. None if it seems to have a point."""


class Session:
    """The default `LpSolver`. Only the objective changes, so each solve starts from the last one's basis."""

    def __init__(self, program: Program) -> None:
        self._ends = ends = program.rows
        count = program.matrix.shape[1]
        self._columns = np.arange(count, dtype=np.int32)
        self._highs: Any = highspy.Highs()
        options = {
            "output_flag": False,
            "presolve": "off",
            "simplex_scale_strategy": _UNSCALED,  # the constraints are scaled already
            "solver": "simplex",
            "simplex_iteration_limit": _PIVOTS_PER_DIMENSION * (count + len(ends)),
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(count, np.zeros(count), np.ones(count))
        starts, columns, values = _by_rows(program.matrix)
        self._highs.addRows(len(ends), ends.lo, ends.hi, len(values), starts, columns, values)
        # HiGHS refuses all the constraints if one has a huge coefficient.
        self._loaded = self._highs.getNumRow() == len(ends)

    def ignore(self, constraints: NDArray[np.bool_]) -> None:
        if self._loaded:
            lower, upper = np.where(constraints, [[-np.inf], [np.inf]], [self._ends.lo, self._ends.hi])
            self._highs.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)

    def minimise(self, costs: Floats, seconds: float) -> tuple[Floats, Floats] | None:
        scale = np.abs(costs).max() or 1.0
        for scaling in (_UNSCALED, _EQUILIBRATED):  # from the last basis, and then afresh
            self._highs.setOptionValue("simplex_scale_strategy", scaling)
            status = self._run(costs / scale, seconds)
            if status == highspy.HighsModelStatus.kOptimal:
                found = self._highs.getSolution()
                return np.array(found.col_value), np.array(found.row_dual) * scale
            self._highs.clearSolver()
            if status == highspy.HighsModelStatus.kTimeLimit:
                break
        return None

    def infeasibility_ray(self, seconds: float) -> Floats | None:
        if self._run(np.zeros(len(self._columns)), seconds) != highspy.HighsModelStatus.kInfeasible:
            return None
        _, found, ray = self._highs.getDualRay()
        return np.array(ray) if found else None

    def _run(self, costs: Floats, seconds: float) -> Any:
        if not (self._loaded and np.isfinite(costs).all()):
            return highspy.HighsModelStatus.kModelError
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))  # it counts all runs
        highs.changeColsCost(len(costs), self._columns, costs)
        highs.run()
        return highs.getModelStatus()


def _by_rows(matrix: Any) -> tuple[Any, Any, Floats]:
    """Where each row starts, and the column and value of each coefficient that is not zero."""
    if not isinstance(matrix, np.ndarray):
        matrix = matrix.tocsr()
        return matrix.indptr[:-1], matrix.indices, matrix.data
    rows, columns = np.nonzero(matrix)
    return np.searchsorted(rows, np.arange(len(matrix))), columns, matrix[rows, columns]
